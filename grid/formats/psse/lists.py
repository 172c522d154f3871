"""PSS/E's contingency (.con) and monitored-element (.mon) files, applied to a network.

The powerio package parses the statements. The network may be of any format that numbers its buses.
"""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ....common.errors import InputError
from ....common.wording import listed
from ...model.names import Circuits
from ...model.network import Network
from ..files import decoded

ParsedStatement = dict[str, Any]

COMMENT = re.compile(r"\s*($|COM\b|[/!#]|@!)", re.IGNORECASE)
CASE = re.compile(r"\s*CONTINGENCY\b", re.IGNORECASE)
ONE_WINDING = re.compile(r"\s*\w+\s+THREEWINDING\b", re.IGNORECASE)
# A monitored branch that powerio does not read: two or three buses, and perhaps a circuit ID.
FILLERS = re.compile(r"/.*|[,'\"]|\b(MONITOR|BRANCH|LINE|FROM|TO|BUS|CKT|CIRCUIT)\b", re.IGNORECASE)
MONITORED_BRANCH = re.compile(r"(\d+\s+\d+(?:\s+\d+(?=\s))?)(?:\s+(\S+))?")


@dataclass(frozen=True)
class ListedContingency:
    """One case of a contingency file.

    Attributes:
        name: As the file gives it.
        branches: The rows of the branches that are lost.
        units: The rows of the units that are lost.
        loads: The rows of the loads that are lost.
        power: By bus, the change in injected MW + jMvar from a change of load or generation, or
            from the loss of a shunt. Each is computed from the saved state.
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
    """Reads a .con file.

    Args:
        content: The file.
        name: What messages call it.
        network: The network whose elements it names.

    Returns:
        The contingencies that change anything, and a warning with a line number for everything that
        is not applied.
    """
    text = decoded(content)
    listing, diagnostics = _parse(text, "psse-con", name)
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
    warnings += [_not_understood(name, entry) for entry in listing.get("retained", [])]
    warnings += _other_diagnostics(name, diagnostics, warnings)
    if not cases:
        cause = f". {warnings[0]}" if warnings else ""
        raise InputError(f"{name}: has no contingency that applies to {network.name}{cause}")
    return cases, warnings


def _apply(
    case: ParsedStatement, lines: list[tuple[int, str]], changes: "_Changes"
) -> Iterator[str]:
    """Applies a contingency's actions, and yields the reason for each that cannot be applied.

    `lines` are the file's lines from its first action on.
    """
    place = 0
    for action in case.get("actions", []):
        number, line = lines[min(place, len(lines) - 1)]
        place += 1 + action.get("text", "").count("\n")
        try:
            changes.apply(action, line)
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

    def apply(self, action: ParsedStatement, line: str) -> None:
        """Adds one action. Its `line` shows whether only one winding opens, which powerio omits."""
        network, bus_branch = self._network, self._network.bus_branch
        kind, number, local_id = action["kind"], str(action.get("bus", 0)), action.get("id")
        if kind in ("open_branch", "open_three_winding"):
            buses = action.get("buses") or (action["from"], action["to"])
            circuit = _circuit(network, buses, action["circuit"])
            if len(buses) == 3 and ONE_WINDING.match(line):
                self._branches.add(_winding_at(network, circuit, buses[0]))
            else:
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


def _change(change: ParsedStatement, mw: float) -> float:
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


@dataclass(frozen=True)
class Monitored:
    """What a monitored-element file lists. Each branch is named as a study would name it.

    Attributes:
        branches: Those of the MONITOR BRANCHES blocks.
        interfaces: By name, each interface's branches, which are metered at their first bus.
        unreadable: By interface, the message for its first line that cannot be read.
    """

    branches: list[str] = field(default_factory=list)
    interfaces: dict[str, list[str]] = field(default_factory=dict)
    unreadable: dict[str, str] = field(default_factory=dict)

    def select(self, interface: str | None, place: str) -> list[str]:
        """The branches of an interface.

        Args:
            interface: Its name. None stands for the only interface, or else for `branches`.
            place: Starts the message if there is no such interface, or it cannot be read.
        """
        for name, branches in self.interfaces.items():
            if name.upper() == interface.upper() if interface else len(self.interfaces) == 1:
                if name in self.unreadable:
                    raise InputError(f"{place}: {self.unreadable[name]}")
                return branches
        if not interface and self.branches:
            return self.branches
        wanted = f"has no interface {interface}" if interface else "name an interface after a #"
        raise InputError(f"{place}: {wanted}. It has: {listed(self.interfaces) or 'none'}")


def read_monitored(content: bytes, name: str, network: Network) -> tuple[Monitored, list[str]]:
    """Reads a .mon file.

    Args:
        content: The file.
        name: What messages call it.
        network: The network whose branches it names.

    Returns:
        What the file lists, and a warning for everything that is left out.
    """
    text = decoded(content)
    listing, diagnostics = _parse(text, "psse-mon", name)
    monitored, unused = Monitored(), []
    warnings = [_not_understood(name, entry) for entry in listing.get("retained", [])]
    for statement in listing.get("statements", []):
        is_interface, branches = statement["kind"] == "interface", []
        wanted = [([b["from"], b["to"]], b["circuit"]) for b in statement.get("branches", [])]
        for entry in statement.get("retained", []):
            diagnostics.pop(entry["line"], None)
            if found := MONITORED_BRANCH.fullmatch(FILLERS.sub(" ", entry["text"]).strip()):
                wanted.append(([int(bus) for bus in found[1].split()], found[2] or "1"))
                continue
            warnings.append(_not_understood(name, entry))
            if is_interface:
                problem = f"{warnings[-1]}, so the flow of {statement['name']} cannot be known"
                monitored.unreadable.setdefault(statement["name"], problem)
        for buses, circuit_id in wanted:
            try:
                branches.append(_metered_name(network, buses, circuit_id))
            except _UnknownElementError as error:
                found = re.search(rf"\b{buses[0]}\b[^\d\n]+{buses[1]}\b", text)
                line = f", line {text.count(chr(10), 0, found.start()) + 1}" if found else ""
                warnings.append(f"{name}{line}: the network has no {error}, so it is left out")
        if is_interface:
            if statement["name"] in monitored.interfaces:
                problem = f"{name} has two interfaces called {statement['name']}"
                monitored.unreadable.setdefault(statement["name"], problem)
            monitored.interfaces[statement["name"]] = branches
            unused += ["interfaces' ratings"] * bool(statement.get("rating_mw"))
        elif statement["kind"] == "branches":
            monitored.branches.extend(b for b in branches if b not in monitored.branches)
        else:
            unused.append(statement["kind"].replace("_", " "))
    warnings += _other_diagnostics(name, diagnostics, warnings)
    if unused:
        warnings.append(f"{name}: these are not used: {listed(dict.fromkeys(unused))}")
    if not monitored.branches and not any(monitored.interfaces.values()):
        cause = f". {warnings[0]}" if warnings else ""
        raise InputError(f"{name}: lists no branch of {network.name}{cause}")
    return monitored, warnings


def _metered_name(network: Network, buses: list[int], circuit_id: str) -> str:
    """Returns a name for this one circuit, metered at the first of its two or three buses."""
    names = network.names
    # Three numbers are two buses and a circuit ID, or else three buses without one.
    unknown = len(buses) == 2 and names.between(buses, circuit_id) is None
    if unknown and circuit_id.isdecimal() and names.between([*buses, circuit_id], "1"):
        buses, circuit_id = [*buses, int(circuit_id)], "1"
    circuit = _circuit(network, buses, circuit_id)
    for other in buses[1:]:
        if len(names.branch(name := f"{buses[0]}-{other}#{circuit_id}").ends) == 1:
            return name
    # A line and a three-winding transformer have the same buses and circuit ID.
    if len(buses) == 3:
        row = _winding_at(network, circuit, buses[0])
        terminal = circuit.branches.index(row) + 1
    else:
        row, terminal = circuit.branches[0], 1 if circuit.branches[0] in circuit.ends else 2
    return f"{network.grid.branches['id'].iat[row]}@{terminal}"


def _circuit(network: Network, buses: Sequence[int], circuit_id: str) -> Circuits:
    if (circuit := network.names.between(buses, circuit_id)) is None:
        route = "-".join(map(str, buses))
        raise _UnknownElementError(f"branch {route} with circuit ID {circuit_id}")
    return circuit


def _winding_at(network: Network, transformer: Circuits, bus: int) -> int:
    """The branch that is a three-winding transformer's winding at this bus."""
    grid = network.grid
    names = grid.columns["buses"]["name"][grid.named_row[grid.columns["branches"]["start"]]]
    return next(row for row in transformer.branches if names[row] == str(bus))


def _parse(text: str, kind: str, name: str) -> tuple[ParsedStatement, dict[int | str, str]]:
    """Returns what powerio reads from a file, and its warnings, keyed by line if possible."""
    import powerio

    try:
        document = json.loads(
            powerio.serialize(powerio.parse(text.encode(), format=kind)).text or ""
        )
    except powerio.PowerIOError as error:
        cause = re.sub(r"^[A-Z._]+: (.* read error: )?", "", str(error))
        raise InputError(f"{name}: {cause}") from None
    diagnostics: dict[int | str, str] = {}
    for diagnostic in document.get("diagnostics", []):
        if diagnostic["severity"] in ("warning", "error"):
            line = re.match(r"line (\d+)", diagnostic["message"])
            diagnostics.setdefault(
                int(line[1]) if line else diagnostic["message"], diagnostic["message"]
            )
    return document["value"]["data"], diagnostics


def _not_understood(name: str, entry: ParsedStatement) -> str:
    return f"{name}, line {entry['line']}: `{entry['text'].strip()}` is not understood"


def _other_diagnostics(
    name: str, diagnostics: dict[int | str, str], warnings: list[str]
) -> list[str]:
    """Returns powerio's warnings, except those for a line that already has a warning."""
    return [
        f"{name}, {message}"
        for line, message in diagnostics.items()
        if not any(warning.startswith(f"{name}, line {line}:") for warning in warnings)
    ]
