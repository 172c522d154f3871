"""The table of remedial actions that advice may use, and what each of them costs.

The table is kept as the user wrote it, with its names and patterns. They are looked up in the grid
each time that advice is asked for, since a snapshot may bring equipment of its own.
"""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np

from ...common.columns import TAP
from ...common.errors import InputError
from ...common.wording import listed
from ...tables.names import name_key, quote, suggest
from ...tables.records import Records
from ...tables.settings import TableSettings
from .names import Names
from .network import Network
from .settings import Setting, find_operations, find_setting

FORMAT_VERSION = 1
FIELDS = {
    "action": "(?:remedial )?actions?|remed(?:y|ies)",
    "cost": "costs?|price",
    "minutes": "minutes?|lead time|notice",
}
MOVES = {"move": (0, 1), "raise": (0,), "lower": (1,)}  # the rows of `Remedies.unit_costs`
SWITCHING = ("open", "close")
VERBS = (*MOVES, "start", "tap", *SWITCHING)
MOST_PROBLEMS = 10  # that one message lists


class RemedyRow(NamedTuple):
    """One row of the table.

    Attributes:
        operations: Each is one of VERBS with a name or a pattern. Only switching can have several,
            which are then carried out together.
        cost: For each MW of a move and for each step of a tap. Otherwise it is paid once.
        minutes: The time that the action needs, if the row gives it.
        place: Where the row stands in its file, for messages.
    """

    operations: tuple[tuple[str, str], ...]
    cost: float
    minutes: float | None = None
    place: str = ""


@dataclass(frozen=True, eq=False)
class Remedy:
    """One action other than redispatch, found in the grid, with its row's cost and minutes."""

    kind: Literal["tap", "switching", "start"]
    cost: float
    minutes: float | None
    settings: dict[Setting, float] = field(default_factory=dict)  # a tap's value is NaN
    unit: int = -1  # the row of the unit that is started

    @property
    def equipment(self) -> set[tuple[str, int]]:
        """What it operates. Two remedies that share any of this cannot be combined."""
        operated = {(each.prefix, row) for each in self.settings for row in each.rows}
        return operated or {("unit", self.unit)}


@dataclass(frozen=True)
class Remedies:
    """All that a table allows in one grid.

    Attributes:
        unit_costs: (2, units), the cost of a MW up and of a MW down. It is NaN if not allowed.
        unit_minutes: (2, units), the notice that a unit needs before it begins to move.
        actions: The taps, the switching and the starts.
        notes: Sentences about what was left out.
    """

    unit_costs: np.ndarray
    unit_minutes: np.ndarray
    actions: list[Remedy]
    notes: list[str]


@dataclass(frozen=True)
class RemedyTable:
    """The rows of a table of remedies.

    Attributes:
        entries: The rows, in the file's order.
        is_catalogue: It is a list that another program made for one day's network. An element that
            this grid lacks is then left out with a note, and is no error.
    """

    entries: tuple[RemedyRow, ...]
    is_catalogue: bool = False

    def to_bytes(self) -> bytes:
        rows = [entry._asdict() for entry in self.entries]
        record = {"format_version": FORMAT_VERSION, "is_catalogue": self.is_catalogue}
        return json.dumps(record | {"entries": rows}).encode()

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "RemedyTable":
        """Builds the table from the JSON that `to_bytes` wrote."""
        entries = (
            RemedyRow(**row | {"operations": tuple(map(tuple, row["operations"]))})
            for row in record["entries"]
        )
        return cls(tuple(entries), record["is_catalogue"])

    def find(self, names: Names, network: Network | None, dispatchable: np.ndarray) -> Remedies:
        """Looks the rows up in a grid.

        Where several rows fit one element, a row with its name takes precedence over a row with a
        pattern. Otherwise the last row applies.

        Raises:
            InputError: It lists the rows whose element the grid lacks.
        """
        costs, minutes = np.full((2, len(dispatchable)), np.nan), np.zeros((2, len(dispatchable)))
        actions: dict[object, Remedy] = {}
        problems: dict[str, str] = {}
        for entry in sorted(self.entries, key=lambda each: not _is_pattern(each.operations[0][1])):
            verb, text = entry.operations[0]
            try:
                if verb in MOVES:
                    cells = np.ix_(MOVES[verb], _units(names, text, dispatchable))
                    costs[cells], minutes[cells] = entry.cost, entry.minutes or 0.0
                elif verb == "start":
                    for unit in _units(names, text, dispatchable):
                        actions[unit] = Remedy("start", entry.cost, entry.minutes, unit=unit)
                else:
                    for settings in _settings(network, entry.operations):
                        key = frozenset((s.prefix, s.rows, v == 1) for s, v in settings.items())
                        kind: Any = "tap" if verb == "tap" else "switching"
                        actions[key] = Remedy(kind, entry.cost, entry.minutes, settings)
            except InputError as error:
                problems[f"{entry.place}: {error}"] = text
        if problems and not (self.is_catalogue and actions):
            lines = list(problems)[:MOST_PROBLEMS]
            if len(problems) > MOST_PROBLEMS:
                lines.append(f"{len(problems) - MOST_PROBLEMS:,} more rows have such problems.")
            raise InputError("\n".join(lines))
        note = f"The remedies for {listed(problems.values())} are left out: the grid lacks them."
        return Remedies(costs, minutes, list(actions.values()), [note] if problems else [])


# With no table, every dispatchable unit may move, and each MW costs the same.
REDISPATCH_ALONE = RemedyTable((RemedyRow((("move", "*"),), 1.0),))


def read_remedies(content: bytes, name: str, settings: TableSettings | None = None) -> RemedyTable:
    """Reads a table of `action`, `cost` and optionally `minutes`, or a catalogue in JSON.

    Raises:
        InputError: An action is of no known form, or a number is missing or below zero.
    """
    if catalogue := _read_catalogue(content, name):
        return catalogue
    settings = settings or TableSettings()
    records = Records(content, name, settings, FIELDS, ["action", "cost"])
    costs, minutes = (_non_negative_numbers(records, column) for column in ("cost", "minutes"))
    entries = []
    for row in records.rows:
        place = records.place(row, "action")
        operations = _operations(records.text(row, "action"), place)
        if math.isnan(costs[row]):
            raise InputError(f"{records.place(row, 'cost')}: has no cost. Write 0 if it is free.")
        notice = None if math.isnan(minutes[row]) else float(minutes[row])
        entries.append(RemedyRow(operations, float(costs[row]), notice, place))
    if not entries:
        raise InputError(f"{name}: lists no action. Add a row such as `move *,1`.")
    return RemedyTable(tuple(entries))


def _operations(text: str, place: str) -> tuple[tuple[str, str], ...]:
    """Splits an action such as `open A; close B` into verbs and names."""
    operations = []
    for part in re.split(r"(?i);\s*(?=(?:open|close)\s)", text):
        verb, _, element = re.sub(r"\s", " ", part.strip(), count=1).partition(" ")
        if verb.lower() not in VERBS or not element.strip():
            raise InputError(
                f"{place}: {quote(part)} is no action. Write one of the words {', '.join(VERBS)}, "
                "and then an element's name, as in `open 2-3`."
            )
        operations.append((verb.lower(), element.strip()))
    if len(operations) > 1 and operations[0][0] not in SWITCHING:
        raise InputError(f"{place}: only `open` and `close` can be joined by a semicolon.")
    return tuple(operations)


def _non_negative_numbers(records: Records, column: str) -> np.ndarray:
    values = records.numbers(column)
    if negative := [row for row in records.rows if values[row] < 0]:
        raise InputError(
            f"{records.place(negative[0], column)}: is {values[negative[0]]:g}, but must be 0 "
            "or more."
        )
    return values


def _read_catalogue(content: bytes, name: str) -> RemedyTable | None:
    """Reads RTE's list of switching actions, or returns None if the file is not one.

    That is a JSON object with one entry for each action. It has the `lines` to open, or `switches`
    with true for each that is opened and false for each that is closed. All of them are free.
    """
    try:
        actions = json.loads(content)
    except (ValueError, RecursionError):
        return None
    if not isinstance(actions, dict) or not any(
        isinstance(each, dict) and each.keys() & {"lines", "switches"} for each in actions.values()
    ):
        return None
    entries = []
    for title, action in actions.items():
        place = f"{name}, action {quote(title)}"
        action = action if isinstance(action, dict) else {}
        lines, switches = action.get("lines") or [], action.get("switches") or {}
        if not (
            (lines or switches)
            and isinstance(lines, list)
            and isinstance(switches, dict)
            and all(isinstance(is_open, bool) for is_open in switches.values())
        ):
            raise InputError(
                f"{place}: needs `lines`, as a list of names, or `switches`, with true for each "
                "that is opened and false for each that is closed."
            )
        operations = [("open", str(line)) for line in lines]
        operations += [("open" if opens else "close", each) for each, opens in switches.items()]
        entries.append(RemedyRow(tuple(operations), 0.0, None, place))
    return RemedyTable(tuple(entries), is_catalogue=True)


def _is_pattern(text: str) -> bool:
    return "*" in text or "?" in text


def _fitting(pattern: str, names: list[str]) -> list[str]:
    key = name_key(pattern)
    return [name for name in names if name and fnmatchcase(name_key(name), key)]


def _units(names: Names, text: str, dispatchable: np.ndarray) -> list[int]:
    """The units of a name or a pattern. If it fits dispatchable units, it means those alone."""
    if names.spelling("unit", text):
        return [names.row("unit", text)]
    rows = sorted({names.rows["unit"][name] for name in _fitting(text, list(names.rows["unit"]))})
    if not rows:
        hint = suggest(text, names.labels["unit"])
        raise InputError(f"{names.file} has no unit {text}{hint}. `gridmargin names` lists them.")
    return [row for row in rows if dispatchable[row]] or rows


def _settings(
    network: Network | None, operations: tuple[tuple[str, str], ...]
) -> Iterator[dict[Setting, float]]:
    """Yields the settings of one row, or of each element that its pattern fits."""
    if network is None:
        raise InputError(
            "this version is of format 2, which has no switches or taps, so its remedies can only "
            "move and start units. Retrain the day."
        )
    verb, text = operations[0]
    each = [operations]
    if len(operations) == 1 and _is_pattern(text):
        columns, names = network.grid.columns, network.names
        is_tap, branches = verb == "tap", np.flatnonzero(~columns["branches"]["internal"])
        breakers = compress(names.labels["switch"], columns["switches"]["breaker"] & (not is_tap))
        rows = columns["tap_changers"]["branch"] if is_tap else branches
        labels, ids = names.labels["branch"], columns["branches"]["id"]
        known = [*breakers, *(labels[k] if labels[k] in names.circuits else ids[k] for k in rows)]
        each = [((verb, str(name)),) for name in _fitting(text, known)] or each
    for chosen in each:
        if verb == "tap":
            yield {find_setting(network, TAP + chosen[0][1]): math.nan}
        else:
            opened, closed = ([name for v, name in chosen if v == wanted] for wanted in SWITCHING)
            yield find_operations(network, opened, closed, {})
