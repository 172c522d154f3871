"""Finds the branches and regions that a study names."""

import difflib
import re
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...common.wording import listed
from ..network.network import Connection, Network

if TYPE_CHECKING:
    from ..study import Region


class Lookup:
    def __init__(self, network: Network) -> None:
        self._network = network
        # Keyed by the whole text, since a bus's name may itself hold a hyphen.
        self._circuits: dict[str, list[tuple[Connection, int]]] = defaultdict(list)
        for connection in network.connections:
            start, end = connection.buses
            self._circuits[f"{start}-{end}"].append((connection, 0))
            self._circuits[f"{end}-{start}"].append((connection, 1))

    def circuits(self, branch: str, place: str) -> list[tuple[Connection, int]]:
        """The circuits that FROM-TO or FROM-TO#2 means, each with its side that is at FROM."""
        if branch in self._circuits:
            return self._circuits[branch]
        numbered = re.fullmatch(r"(.+)#(\d+)", branch)
        if numbered and (parallel := self._circuits.get(numbered[1])):
            if not 1 <= int(numbered[2]) <= len(parallel):
                raise InputError(
                    f"{place}: {self._network.name} has no {branch}: the circuits of "
                    f"{numbered[1]} are numbered 1 to {len(parallel)}"
                )
            return [parallel[int(numbered[2]) - 1]]
        raise InputError(
            f"{place}: {self._network.name} has no branch {branch}{self._hint(branch)}"
        )

    def _hint(self, branch: str) -> str:
        start, _, end = branch.partition("-")
        if {branch, f"{end}-{start}"} & set(self._network.links.index):
            return ". That is a DC link, whose flow is set by the dispatch"
        if neighbours := [name for name in self._circuits if name.startswith(f"{start}-")]:
            return f". From bus {start} there are: {listed(neighbours)}"
        similar = difflib.get_close_matches(branch, self._circuits, n=1, cutoff=0.8)
        return f", and no branch at a bus {start}" + "".join(f". Is it {s}?" for s in similar)

    def buses(self, region: "Region", place: str) -> pd.Series:
        """A mask over the network's buses."""
        buses, name = self._network.buses, self._network.name
        areas = self._network.areas
        for area in region.areas:
            if area not in areas:
                known = f"Its areas are: {listed(areas)}" if areas else "No bus has a zone"
                raise InputError(f"{place}: {name} has no area {area}. {known}")
        for bus in region.buses:
            if bus not in buses.index:
                raise InputError(
                    f"{place}: {name} has no bus {bus}. Its buses are: {listed(buses.index)}"
                )
        return buses["area"].isin(region.areas) | np.isin(buses.index, region.buses)
