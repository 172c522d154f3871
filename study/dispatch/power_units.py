"""Bringing a table's values to MW, from the power or energy that it says they are."""

import re

import numpy as np

from ...common.errors import InputError
from ...tables.gathering import TimeTable
from ...tables.intervals import lengths_of
from ...tables.names import listing, quote

PREFIXES = {"k": 0.001, "m": 1.0, "g": 1000.0}
# Not a price per MWh, nor MWh per hour; and KW within a name or a title is seldom a unit.
_UNIT = re.compile(
    r"(?i)(?<!/)(?<!per )(?:"
    r"(?<![a-z])(mw(?![a-z]|[ ·*.-]h\b)|[kg]w(?= ?[\])]|$))"
    r"|([kmg]w)[ ·*.-]?h(?![a-z]| ?/ ?h))"
)
_ENERGY = re.compile(r"(?i)energ|arbeit")


def units_in_title(title: list[str]) -> str:
    """The units that it names. In '950 MWh', '$/MWh' or 'KW 29' they are not the table's."""
    pattern = (
        r"(?i)(?:\bin |[\[(])([kmg]w)\b(?![·*])"
        r"|(?<![\d/])(?<!\d )(?<!per )\b([kmg]w[·*]?h)\b(?!/h)"
    )
    return " ".join(
        f"({power or energy})" for power, energy in re.findall(pattern, " ".join(title))
    )


def to_mw(
    table: TimeTable, said: list[list[str]], unit: str | None, scale: float, notes: list[str]
) -> None:
    """`said` holds, for each column, the texts that may name its unit, the likeliest first.

    A stated `unit` goes before them. Without one, a `scale` is taken to hold the prefix already,
    and the step too if it is exactly the conversion.
    """
    units = [unit or _unit_in(texts, table.name) for texts in said]
    for texts, found in zip(said, units, strict=True):
        is_energy = not found and scale == 1 and _ENERGY.search(" ".join(texts))
        if is_energy and np.median(lengths_of(table)) != 3600:
            table.warnings.append(
                f"{table.name}: {quote(texts[0])} names no unit, and is read as MW. If it is the "
                "energy of each interval, set `unit: MWh` for this table."
            )
            break
    for found in filter(None, dict.fromkeys(units)):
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


def _unit_in(texts: list[str], name: str) -> str | None:
    for text in texts:
        found = {(a or f"{b}h").lower(): a or f"{b}h" for a, b in _UNIT.findall(text)}
        if len(found) > 1:
            raise InputError(
                f"{name}: its values may be in {' or '.join(found.values())}. Set `unit` for this "
                "table to one of them."
            )
        if found:
            return str(found.popitem()[1])
    return None
