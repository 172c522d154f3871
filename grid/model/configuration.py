"""A grid's configuration: the state of everything that changes in discrete steps.

That means the positions of switches and tap changers, the steps of shunts, the ratings, and the
branch statuses. A configuration holds only the cells of the grid's tables that differ from the
network file. The configuration that the file saved, AS_SAVED, is therefore empty.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .grid import TERMINALS, Columns, Grid


@dataclass(frozen=True, eq=False)
class Configuration:
    """The changes from the network file. It is hashable, so that compiled models can be cached."""

    changes: dict[str, tuple[np.ndarray, np.ndarray]]  # by "table.column": the rows and values

    @classmethod
    def of(cls, grid: Grid, columns: Columns) -> "Configuration":
        """The configuration that gives the grid's tables these values."""
        changes = {}
        for table, saved in grid.columns.items():
            for column, values in columns[table].items():
                if values is not saved[column] and (mask := differs(values, saved[column])).any():
                    changes[f"{table}.{column}"] = np.flatnonzero(mask), values[mask]
        return cls(changes)

    def columns(self, grid: Grid) -> Columns:
        """The grid's tables in this configuration. Change them with `put` only."""
        columns = {table: dict(values) for table, values in grid.columns.items()}
        for key, (rows, values) in self.changes.items():
            table, column = key.split(".")
            put(columns, table, column, rows, values)
        return columns

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Configuration) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> bytes:
        parts = (
            key.encode() + rows.tobytes() + values.tobytes()
            for key, (rows, values) in sorted(self.changes.items())
        )
        return hashlib.sha256(b"".join(parts)).digest()


AS_SAVED = Configuration({})


def put(columns: Columns, table: str, column: str, rows: Any, values: Any) -> None:
    """Sets some cells in a copy of the column, since the grid shares its arrays."""
    columns[table][column] = columns[table][column].copy()
    columns[table][column][rows] = values


def differs(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Returns a mask of the cells that differ. NaN counts as equal to NaN."""
    return (one != other) & ((one == one) | (other == other))


def group_rows(keys: Iterable[Any]) -> dict[Any, np.ndarray]:
    """Returns, for each distinct key, the rows at which it occurs."""
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return {key: np.array(found) for key, found in rows.items()}


def after_planned_change(
    grid: Grid, present: Configuration, before: Configuration, after: Configuration
) -> Configuration:
    """Returns the expected configuration after the plan changes from `before` to `after`.

    Whatever the plan changes takes its new planned value, and everything else stays as in
    `present`. The exception is a rating that is at present below its planned value, which is never
    raised.

    For example, a line is planned at 400 MVA but has been derated to 350 MVA. If the plan goes to
    500 MVA, the line stays at 350. If the plan goes to 300 MVA, so does the line.
    """
    if before == after or present == before:
        return present if before == after else after
    columns, old, new = (each.columns(grid) for each in (present, before, after))
    for key in sorted(before.changes.keys() | after.changes.keys()):
        table, column = key.split(".")
        now, was, values = (each[table][column] for each in (columns, old, new))
        if column.endswith("_rating"):
            values = np.where(now < was, np.minimum(now, values), values)
        changed = differs(was, new[table][column])
        put(columns, table, column, changed, values[changed])
    # Different files may number the buses of a split station differently. So a station that the
    # plan rearranges is taken from the plan as a whole.
    level = grid.columns["buses"]["voltage_level"]
    rearranged = {
        name
        for table, column in TERMINALS
        for name in level[new[table][column][old[table][column] != new[table][column]]]
    } - {""}
    if rearranged:
        inside = np.array([name in rearranged for name in level])
        moved = [(table, column, column) for table, column in TERMINALS]
        moved += [("switches", "start", column) for column in ("closed", "modelled")]
        for table, terminal, column in moved:
            rows = inside[new[table][terminal]]
            put(columns, table, column, rows, new[table][column][rows])
    return Configuration.of(grid, columns)
