"""A PSS/E contingency file, `.con`, as the changes that each case makes to a network."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....common.errors import InputError
from ...model.network import Network
from ..files import decoded
from .names import Elements, UnknownElementError
from .text import Record, records

COMMENT = re.compile(r"\s*($|COM\b|[/!#]|@!)", re.IGNORECASE)
CASE = re.compile(r"\s*CONTINGENCY\b", re.IGNORECASE)


@dataclass(frozen=True)
class ListedContingency:
    """Attributes:
    branches: The bus-branch model's branches that are lost.
    units, loads: The positions in the Network's tables of those that are lost.
    power: By node, the MW + jMvar that are injected besides: a change of load or generation,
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
    elements, cases, warnings = Elements(network), [], []
    for case, start in zip(listing.get("cases", []), starts, strict=False):
        changes, place = _Changes(network, elements), f"{name}, line {lines[start][0]}"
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
        except UnknownElementError as error:
            yield f"line {number}: the network has no {error}"
        except NotImplementedError:
            yield f"line {number}: `{' '.join(line.split())}` is not supported"


class _Changes:
    def __init__(self, network: Network, elements: Elements) -> None:
        self._network, self._elements = network, elements
        self._branches: set[int] = set()
        self._units: set[int] = set()
        self._loads: set[int] = set()
        self._power: dict[int, complex] = defaultdict(complex)

    def apply(self, action: Record) -> None:
        network, elements, bus_branch = self._network, self._elements, self._network.bus_branch
        kind, bus, own_id = action["kind"], action.get("bus", 0), action.get("id")
        if kind in ("open_branch", "open_three_winding"):
            buses = action.get("buses") or (action["from"], action["to"])
            for connection in elements.circuit(buses, action["circuit"]):
                self._branches.update(connection.branches)
        elif kind == "disconnect_bus":
            ends = np.flatnonzero(bus_branch.end_node == elements.node(bus))
            self._branches.update((ends % bus_branch.branch_count).tolist())
        elif kind == "remove_machine":
            self._units.update(elements.rows(network.units, "machine", bus, own_id))
        elif kind == "remove_load":
            self._loads.update(elements.rows(network.loads, "load in service", bus, own_id))
        elif kind in ("remove_shunt", "remove_switched_shunt") and network.shunts is not None:
            shunts = network.shunts[network.shunts["switched"] == ("switched" in kind)]
            rows, node = elements.rows(shunts, "shunt in service", bus, own_id), elements.node(bus)
            drawn = (
                np.conj(shunts["admittance"].iloc[rows].sum()) * abs(bus_branch.start[node]) ** 2
            )
            self._power[node] += drawn
        elif kind == "change_load":
            loads = network.loads.iloc[elements.rows(network.loads, "load in service", bus, None)]
            mw, mvar = loads["p_mw"].sum(), loads["q_mvar"].sum()
            more = _change(action["change"], mw) * complex(1, mvar / mw if mw else 0)
            self._power[elements.node(bus)] -= more
        elif kind == "change_generation":
            units = network.units.iloc[elements.rows(network.units, "machine", bus, None)]
            mw = units["p_mw"][units["in_service"]].sum()
            self._power[elements.node(bus)] += _change(action["change"], mw)
        else:
            raise NotImplementedError

    def contingency(self, name: str, place: str) -> ListedContingency | None:
        power = {node: complex(mva) for node, mva in self._power.items() if node >= 0 and mva}
        branches, units, loads = (
            tuple(sorted(lost)) for lost in (self._branches, self._units, self._loads)
        )
        if branches or units or loads or power:
            return ListedContingency(name, branches, units, loads, power, place)
        return None


def _change(change: Record, mw: float) -> float:
    amount = change["amount"] * (mw / 100 if change["unit"] == "percent" else 1)
    return float({"increase": amount, "decrease": -amount, "set": amount - mw}[change["op"]])
