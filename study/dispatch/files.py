"""Reads the tables that a study names for one operating day, and converts their values to MW."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from datetime import date
from typing import Literal

import numpy as np
import pandas as pd

from ...common.clock import day_intervals
from ...common.errors import InputError, MissingInputError
from ...tables.formats import read_sheet
from ...tables.gathering import TimeTable
from ...tables.intervals import lengths_of, operating_day
from ...tables.names import listing, name_key, quote
from ...tables.reader import TableReader
from ...tables.selection import Purpose
from ...tables.settings import TableSettings
from ...tables.sheet import Sheet
from ...tables.sources import DATE_IN_PATH, Sources, redacted_location, resolve
from ...tables.summary import TableSummary, summarise_table
from .. import Table, TableFile
from .columns import Targets, choose_columns

ROW_TIMES_FILE = "snapshots.csv"  # PyPSA exports the times of its numbered rows under this name.
# Patterns that choose the rows to read, if a file holds several market runs or properties.
DAY_AHEAD = "da|dam|dah|day ?ahead(?: market| forecast)?|forecast"
ACTUAL = "actuals?|rt|rtm|real ?time|measured|metered|reali[sz]ed"
PROPERTIES = dict.fromkeys(("generation", "wind", "solar"), "generation|output|dispatch")
PROPERTIES |= {"load": "load|demand", "commitment": "commitment|units generating", "links": "flow"}

Quantity = Literal["MW", "Mvar", "voltage", "on or off"]


@dataclass
class StudyTables:
    """Reads a study's files for one day, and collects their warnings and summaries."""

    day: date
    timezone: str
    sources: Sources
    warnings: list[str]
    summaries: dict[str, TableSummary] = field(default_factory=dict)  # by key in the study

    @property
    def times(self) -> pd.DatetimeIndex:
        return day_intervals(self.day, self.timezone)

    def name(self, table: TableFile) -> str:
        return redacted_location(self.locate(table.file))

    def fetch(self, file: str) -> tuple[bytes, str]:
        """A file's content for the day, and its name for messages."""
        location = self.locate(file)
        return self.sources.read(location), redacted_location(location)

    def named_day(self, table: TableFile) -> date | None:
        return self.day if DATE_IN_PATH.search(table.file) else None

    def targets_in(self, key: str, table: Table, targets: Targets) -> list[str]:
        reader = self.open(key, table, targets.find)
        return list(choose_columns(reader, table, targets, (), []).values())

    def read(
        self,
        key: str,
        table: Table,
        targets: Targets,
        expected: Collection[str] = (),
        quantity: Quantity = "MW",
    ) -> TimeTable:
        """Reads a whole table, and names its columns after the elements that they stand for.

        Args:
            key: The table's key in the study, such as `dispatch.load`.
            table: Its file and its settings.
            targets: The elements that a column may stand for.
            expected: Those that should have a column.
            quantity: What the values are. Power is converted to MW or Mvar.
        """
        reader = self.open(key, table, targets.find)
        if table.unit and quantity in ("Mvar", "voltage"):
            raise InputError(f"{reader.name}: `unit` is for tables of MW. For {key}, use `scale`.")
        chosen = choose_columns(reader, table, targets, expected, self.warnings)
        unit_texts, title = reader.unit_texts(chosen), reader.sheet.title
        if quantity == "voltage" and len(set(chosen.values())) < len(chosen):
            raise InputError(f"{reader.name}: `columns` gives one unit several set-points")
        if quantity == "voltage" and not table.decimal:
            reader.settings = table.model_copy(update={"decimal": _decimal_mark_of_pu(reader)})
        worded = dict.fromkeys(chosen, int(quantity == "on or off"))
        read = reader.read(chosen, self.timezone, switches=worded, named_day=self.named_day(table))
        if quantity == "MW":
            unit_texts = [[*texts, units_in_title(title)] for texts in unit_texts]
            to_mw(read, unit_texts, table.unit, table.scale, reader.notes)
        else:
            read.values *= table.scale
        if quantity == "Mvar" and abs(table.scale) == 1:
            read.values *= [_mvar_per_unit([*texts, *title]) for texts in unit_texts]
        _add_up(read, reader.notes)
        self.summaries[key] = summarise_table(reader, read, self.timezone)
        return read

    def read_columns(
        self,
        key: str,
        table: Table,
        reader: TableReader,
        columns: Mapping[str, str],
        worded: Mapping[str, int],
    ) -> TimeTable:
        """Reads these columns with no conversion. Where `worded` is 1, CLOSED is 1 and OPEN is
        0."""
        read = reader.read(columns, self.timezone, switches=worded, named_day=self.named_day(table))
        self.summaries[key] = summarise_table(reader, read, self.timezone)
        return read

    def the_day(self, table: TimeTable, hold: bool = False) -> pd.DataFrame:
        return operating_day(table, self.day, self.timezone, self.warnings, hold)

    def locate(self, location: str, day: date | None = None) -> str:
        """Replaces {date} in a location by `day`, which is the operating day by default."""
        return DATE_IN_PATH.sub(lambda found: format(day or self.day, found[1] or ""), location)

    def open(self, key: str, table: Table, is_known: Callable[[str], object]) -> TableReader:
        """Opens a table. `is_known` says whether a text names one of the series that are wanted."""
        stated, is_forecast = set(map(name_key, table.columns or ())), not key.endswith(".actual")
        properties = [pattern for word, pattern in PROPERTIES.items() if word in key]
        purpose = Purpose(
            is_name=lambda name: name_key(name) in stated if stated else bool(is_known(name)),
            names_are_stated=bool(stated),
            prefers=(DAY_AHEAD if is_forecast else ACTUAL, *properties),
            is_forecast=is_forecast,
        )
        content, name = self.fetch(table.file)
        return TableReader(content, name, table, purpose, row_times=lambda: self._row_times(table))

    def _row_times(self, table: Table) -> Sheet | None:
        file = table.times or resolve(ROW_TIMES_FILE, table.file)
        try:
            return read_sheet(*self.fetch(file), TableSettings())
        except MissingInputError as error:
            raise MissingInputError(
                f"{self.name(table)}: numbers its rows, and has no times. `times` names the file "
                f"that lists them; {error}"
            ) from None


def _add_up(table: TimeTable, notes: list[str]) -> None:
    """Sums the columns that have the same target. A gap in any of them is a gap in the sum."""
    targets = list(dict.fromkeys(table.columns))
    if len(targets) < len(table.columns):
        notes.append(f"{len(table.columns)} columns add up to {listing(targets)}")
        members = np.array(table.columns)
        sums = [table.values[:, members == target].sum(axis=1) for target in targets]
        table.columns, table.values = targets, np.column_stack(sums)


# Converting a table's values to MW, from the unit of power or energy that it states.


PREFIXES = {"k": 0.001, "m": 1.0, "g": 1000.0}
# Matches a unit, but not in a price per MWh or in MWh per hour. kW and GW count only before a
# closing bracket or at the end, since elsewhere they are usually part of a name.
_UNIT = re.compile(
    r"(?i)(?<!/)(?<!per )(?:"
    r"(?<![a-z])(mw(?![a-z]|[ ·*.-]h\b)|[kg]w(?= ?[\])]|$))"
    r"|([kmg]w)[ ·*.-]?h(?![a-z]| ?/ ?h))"
)
_ENERGY = re.compile(r"(?i)energ|arbeit")


def units_in_title(title: list[str]) -> str:
    """Returns the units that a title states. '950 MWh', '$/MWh' and 'KW 29' do not count."""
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
    """Converts a table's values to MW, in place.

    Args:
        table: The values, as power or as the energy of each interval.
        said: For each column, the texts that may name its unit, the likeliest first.
        unit: The unit that the study states, which overrides those texts.
        scale: The study's multiplier. With no `unit`, it is taken to include the conversion from
            kW or GW, and also that from energy to power if it equals it exactly.
        notes: Is given a line for each conversion.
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
        columns = [column for column, named in enumerate(units) if named == found]
        prefix = PREFIXES[found[0].lower()]
        factor = np.full((len(table.starts), 1), prefix if unit or abs(scale) == 1 else 1.0)
        if found.lower().endswith("h"):
            per_hour = 3600 / lengths_of(table)[:, None] / table.rows_per_value[columns]
            if unit or not np.isclose(np.median(per_hour) * prefix, abs(scale)):
                factor = factor * per_hour
        if (factor != 1).any():
            table.values[:, columns] *= factor
            notes.append(
                f"{found} in {listing([table.columns[column] for column in columns], 3)}: "
                f"multiplied by {np.median(factor):g} to give MW"
            )
    table.values *= scale


def _decimal_mark_of_pu(reader: TableReader) -> str | None:
    """Returns the decimal mark shown by values such as 1.025, which as voltages are unambiguous."""
    cells = (cell.strip() for column in reader.sheet.samples for cell in column)
    marks = {cell[1] for cell in cells if re.fullmatch(r"1[.,]\d{3}", cell)}
    return marks.pop() if len(marks) == 1 else None


def _mvar_per_unit(texts: list[str]) -> float:
    found = re.search(r"(?i)(?<![a-z])([kmg])var(?![a-z])", " ".join(texts))
    return PREFIXES[found[1].lower()] if found else 1.0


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
