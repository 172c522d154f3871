"""Bringing a table's values to MW, from the power or energy that it says they are."""

import re

import numpy as np

from ...common.errors import InputError
from ...tables.intervals import lengths_of
from ...tables.names import listing
from ...tables.reader import TimeTable

PREFIXES = {"k": 0.001, "m": 1.0, "g": 1000.0}
_UNIT = re.compile(r"(?i:(?<![a-z/])(?<!per )([kmg]wh?)(?![a-z/]))|(?<=[a-z])(MWh?|GWh|KWh)$")


def to_mw(
    table: TimeTable, said: list[list[str]], unit: str | None, scale: float, notes: list[str]
) -> None:
    """`said` holds, for each column, the texts that may name its unit, the likeliest first.

    A stated `unit` goes before them. Without one, a `scale` is taken to hold the prefix already,
    and the step too if it is exactly the conversion.
    """
    units = [unit or _unit_in(texts, table.name) for texts in said]
    for found in dict.fromkeys(units):
        columns = [column for column, own in enumerate(units) if own == found]
        prefix = PREFIXES[found[0].lower()]
        factor = np.full((len(table.starts), 1), prefix if unit or abs(scale) == 1 else 1.0)
        if found.lower().endswith("h"):
            per_hour = 3600 / lengths_of(table)[:, None]
            if unit or not np.isclose(np.median(per_hour) * prefix, abs(scale)):
                factor *= per_hour
        if (factor != 1).any():
            table.values[:, columns] *= factor
            notes.append(
                f"{found} in {listing([table.columns[column] for column in columns], 3)}: "
                f"multiplied by {np.median(factor):g} to give MW"
            )
    table.values *= scale


def _unit_in(texts: list[str], name: str) -> str:
    for text in texts:
        found = {(a or b).lower(): a or b for a, b in _UNIT.findall(text)}
        if len(found) > 1:
            raise InputError(
                f"{name}: its values may be in {' or '.join(found.values())}. Set `unit` for this "
                "table to one of them."
            )
        if found:
            return str(found.popitem()[1])
    return "MW"
