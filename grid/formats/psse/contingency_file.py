"""A PSS/E contingency file, `.con`, as the changes that each case makes to a network."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....common.errors import InputError
from ...model.network import Network
from ..files import decoded
from .text import Record, records

COMMENT = re.compile(r"\s*($|COM\b|[/!#]|@!)", re.IGNORECASE)
CASE = re.compile(r"\s*CONTINGENCY\b", re.IGNORECASE)


@dataclass(frozen=True)
class ListedContingency:
    """Attributes:
    branches: The bus-branch model's branches that are lost.
    units, loads: The positions in the Network's tables of those that are lost.
    power: By bus, the MW + jMvar that are injected besides: a change of load or generation,
        or a shunt's loss, each of the size that it has as saved.
    place: The file and line, for messages.
    """

    name: str
    branches: tuple[int, ...]
    units: tuple[int, ...]
    loads: tuple[int, ...]
    power: dict[int, complex]
    place: str


def read_contingencies(
    content: bytes, name: str, network: Network
) -> tuple[list[ListedContingency], list[str]]:
    """The cases that change anything, and a warning with its line for all that is not applied."""
    text = decoded(content)
    listing, _ = records(text, "psse-con", name)
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if not COMMENT.match(line)]
    starts = [place for place, (_, line) in enumerate(lines) if CASE.match(line)]
    cases, warnings = [], []
    for case, start in zip(listing.get("cases", []), starts, strict=False):
        changes, place = _Changes(network), f"{name}, line {lines[start][0]}"
        faults = list(_apply(case, lines[start + 1 :], changes))
        contingency = changes.contingency(case["name"], place)
        outcome = "keeps its other changes" if contingency else "is left out"
        warnings += [f"{name}, {fault}. Contingency {case['name']} {outcome}" for fault in faults]
        if contingency:
            cases.append(contingency)
        elif not faults:
            warnings.append(f"{place}: contingency {case['name']} changes nothing in service")
    warnings += [
        f"{name}, line {number}: `{line.strip()}` is left out, since subsystems are not read. "
        "`all` in the study takes every branch"
        for number, line in lines
        if listing.get("automatic") and re.match(r"\s*(SINGLE|DOUBLE)\b", line, re.IGNORECASE)
    ]
    warnings += [
        f"{name}, line {entry['line']}: `{entry['text'].strip()}` is not understood"
        for entry in listing.get("retained", [])
    ]
    if not cases:
        cause = f". {warnings[0]}" if warnings else ""
        raise InputError(f"{name}: has no contingency that applies to {network.name}{cause}")
    return cases, warnings


def _apply(case: Record, lines: list[tuple[int, str]], changes: "_Changes") -> Iterator[str]:
    """Yields each action that cannot be applied. `lines` begin with the case's first action."""
    place = 0
    for action in case.get("actions", []):
        number, line = lines[min(place, len(lines) - 1)]
        place += 1 + action.get("text", "").count("\n")
        try:
            changes.apply(action)
        except _UnknownElementError as error:
            yield f"line {number}: the network has no {error}"
        except NotImplementedError:
            yield f"line {number}: `{' '.join(line.split())}` is not supported"


class _UnknownElementError(LookupError):
    """Its text completes the sentence "the network has no ..."."""


class _Changes:
    """Collects the actions of one contingency."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._branches: set[int] = set()
        self._units: set[int] = set()
        self._loads: set[int] = set()
        self._power: dict[int, complex] = defaultdict(complex)

    def apply(self, action: Record) -> None:
        network, bus_branch = self._network, self._network.bus_branch
        kind, number, local_id = action["kind"], str(action.get("bus", 0)), action.get("id")
        if kind in ("open_branch", "open_three_winding"):
            buses = action.get("buses") or (action["from"], action["to"])
            if (circuit := network.names.between(buses, action["circuit"])) is None:
                route = "-".join(map(str, buses))
                raise _UnknownElementError(f"branch {route} with circuit ID {action['circuit']}")
            self._branches.update(circuit.branches)
        elif kind == "disconnect_bus":
            at_bus = bus_branch.end_node == bus_branch.bus_node[self._bus(number)]
            self._branches.update(
                np.flatnonzero(at_bus.reshape(2, -1).any(0) & bus_branch.connected).tolist()
            )
        elif kind == "remove_machine":
            self._units.update(_rows_at(network.units, "machine", number, local_id))
        elif kind == "remove_load":
            self._loads.update(_rows_at(network.loads, "load in service", number, local_id))
        elif kind in ("remove_shunt", "remove_switched_shunt"):
            shunts = network.shunts[network.shunts["switched"] == ("switched" in kind)]
            rows, bus = _rows_at(shunts, "shunt in service", number, local_id), self._bus(number)
            voltage = abs(bus_branch.by_bus(bus_branch.start)[bus])
            self._power[bus] += np.conj(shunts["admittance"].iloc[rows].sum()) * voltage**2
        elif kind == "change_load":
            loads = network.loads.iloc[_rows_at(network.loads, "load in service", number, None)]
            mw, mvar = loads["p_mw"].sum(), loads["q_mvar"].sum()
            more = _change(action["change"], mw) * complex(1, mvar / mw if mw else 0)
            self._power[self._bus(number)] -= more
        elif kind == "change_generation":
            units = network.units.iloc[_rows_at(network.units, "machine", number, None)]
            mw = units["p_mw"][units["in_service"]].sum()
            self._power[self._bus(number)] += _change(action["change"], mw)
        else:
            raise NotImplementedError

    def _bus(self, number: str) -> int:
        if self._network.names.spelling("bus", number) is None:
            raise _UnknownElementError(f"bus {number}")
        return self._network.names.row("bus", number)

    def contingency(self, name: str, place: str) -> ListedContingency | None:
        power = {bus: complex(mva) for bus, mva in self._power.items() if mva}
        branches, units, loads = (
            tuple(sorted(lost)) for lost in (self._branches, self._units, self._loads)
        )
        if branches or units or loads or power:
            return ListedContingency(name, branches, units, loads, power, place)
        return None


def _change(change: Record, mw: float) -> float:
    amount = change["amount"] * (mw / 100 if change["unit"] == "percent" else 1)
    return float({"increase": amount, "decrease": -amount, "set": amount - mw}[change["op"]])


def _rows_at(table: pd.DataFrame, kind: str, bus: str, local_id: str | None) -> list[int]:
    """The rows of a table's elements at this bus: all of them, or the one with this ID."""
    found = table["bus"] == bus
    if local_id is not None:
        found &= table["local_id"].str.upper() == local_id.strip().upper()
    if kind.endswith("in service"):
        found &= table["in_service"]
    if not found.any():
        raise _UnknownElementError(f"{kind} {local_id + ' ' if local_id else ''}at bus {bus}")
    return np.flatnonzero(found).tolist()
