"""Finds the branches, units and regions that a study names."""

import difflib
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...common.wording import listed
from .network import Connection, Network

if TYPE_CHECKING:
    from ...study.flowgate_keys import Region


class Lookup:
    def __init__(self, network: Network) -> None:
        self._network = network
        # Keyed by the whole text, since a bus's name may itself hold a hyphen.
        self._circuits: dict[str, list[tuple[Connection, int]]] = defaultdict(list)
        self._named: dict[str, list[Connection]] = defaultdict(list)
        for connection in network.connections:
            start, end = connection.buses
            self._circuits[f"{start}-{end}"].append((connection, 0))
            self._circuits[f"{end}-{start}"].append((connection, 1))
            for name in dict.fromkeys(connection.names):
                self._named[name].append(connection)

    def circuits(self, branch: str, place: str) -> list[tuple[Connection, int]]:
        """The circuits that FROM-TO, FROM-TO#ID or a name means, each with its side at FROM."""
        network = self._network.name
        if branch in self._circuits:
            return self._circuits[branch]
        if named := self._named.get(branch):
            if len(named) > 1:
                raise InputError(
                    f"{place}: {len(named)} branches of {network} are called {branch}. "
                    f"Their IDs are: {listed(connection.names[-1] for connection in named)}"
                )
            return [(named[0], 0)]
        pair, _, wanted = branch.rpartition("#")
        if parallel := self._circuits.get(pair):
            ids = [connection.circuit_id.upper() for connection, _ in parallel]
            if wanted.strip().upper() in ids:
                return [
                    c for c, id_ in zip(parallel, ids, strict=True) if id_ == wanted.strip().upper()
                ]
            in_order = ids == [str(number + 1) for number in range(len(ids))]
            known = f"numbered 1 to {len(ids)}" if in_order else listed(f"#{id_}" for id_ in ids)
            raise InputError(
                f"{place}: {network} has no {branch}: the circuits of {pair} are {known}"
            )
        raise InputError(f"{place}: {network} has no branch {branch}{self._hint(branch)}")

    def spelling(self, connection: Connection) -> str:
        """A text that means this circuit alone."""
        pair = "-".join(connection.buses)
        return pair if len(self._circuits[pair]) == 1 else f"{pair}#{connection.circuit_id}"

    def unit(self, text: str, place: str) -> int | None:
        """The position of the unit that `unit NAME` means. None if the text is no such thing."""
        word, _, name = text.partition(" ")
        is_branch = text in self._named or text.partition("#")[0] in self._circuits
        if word.lower() != "unit" or is_branch:
            return None
        units = self._network.units
        for names in (units.index, units["id"]):
            for spelling in (name.strip(), text):  # its own name may begin with the word
                if len(found := np.flatnonzero(names == spelling)) == 1:
                    return int(found[0])
        similar = difflib.get_close_matches(name, units.index, n=1)
        hint = f"Is it {similar[0]}?" if similar else f"Its units are: {listed(units.index)}"
        raise InputError(f"{place}: {self._network.name} has no unit {name}. {hint}")

    def _hint(self, branch: str) -> str:
        start, _, end = branch.partition("-")
        if {branch, f"{end}-{start}"} & set(self._network.links.index):
            return ". That is a DC link, whose flow is set by the dispatch"
        if neighbours := [name for name in self._circuits if name.startswith(f"{start}-")]:
            return f". From bus {start} there are: {listed(neighbours)}"
        if branch in self._network.units.index:
            return f". That is a unit, whose loss is written `unit {branch}`"
        similar = difflib.get_close_matches(branch, [*self._circuits, *self._named], 1, 0.8)
        nowhere = f", and no branch at a bus {start}" if end else ""
        return nowhere + "".join(f". Is it {name}?" for name in similar)

    def buses(self, region: "Region", place: str) -> pd.Series:
        """A mask over the network's buses."""
        buses, name = self._network.buses, self._network.name
        for kind, wanted in (("area", region.areas), ("zone", region.zones)):
            present = sorted(set(buses[kind]) - {""})
            for part in wanted:
                if part not in present:
                    known = f"Its {kind}s are: {listed(present)}" if present else "No bus has one"
                    raise InputError(f"{place}: {name} has no {kind} {part}. {known}")
        for bus in region.buses:
            if bus not in buses.index:
                raise InputError(
                    f"{place}: {name} has no bus {bus}. Its buses are: {listed(buses.index)}"
                )
        inside = buses["area"].isin(region.areas) | buses["zone"].isin(region.zones)
        return inside | np.isin(buses.index, region.buses)
