"""The tables that a study names, read for one operating day."""

from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from ...common.clock import day_intervals
from ...tables.intervals import operating_day
from ...tables.reader import TableReader, TimeTable
from ...tables.sources import DATE_IN_PATH, Sources, shown
from ...tables.summary import TableSummary, summarize
from ..study import Table, TableFile
from .columns import choose_columns
from .targets import Targets


@dataclass
class StudyTables:
    day: date
    timezone: str
    sources: Sources
    warnings: list[str]
    summaries: dict[str, TableSummary] = field(default_factory=dict)  # by key in the study

    @property
    def times(self) -> pd.DatetimeIndex:
        return day_intervals(self.day, self.timezone)

    def name(self, table: TableFile) -> str:
        return shown(self.locate(table.file))

    def content(self, table: TableFile) -> bytes:
        return self.sources.read(self.locate(table.file))

    def named_day(self, table: TableFile) -> date | None:
        return self.day if DATE_IN_PATH.search(table.file) else None

    def targets_in(self, table: Table, targets: Targets) -> list[str]:
        return list(choose_columns(self._open(table), table, targets, (), []).values())

    def read(
        self,
        key: str,
        table: Table,
        targets: Targets,
        expected: Collection[str] = (),
        switches: bool = False,
    ) -> TimeTable:
        """The whole table, scaled, with its columns named after their targets."""
        reader = self._open(table)
        chosen = choose_columns(reader, table, targets, expected, self.warnings)
        read = reader.read(
            chosen,
            self.timezone,
            switches=chosen if switches else (),
            named_day=self.named_day(table),
        )
        read.values *= table.scale
        self.summaries[key] = summarize(reader, read, self.timezone)
        return read

    def the_day(self, table: TimeTable, hold: bool = False) -> pd.DataFrame:
        return operating_day(table, self.day, self.timezone, self.warnings, hold)

    def locate(self, location: str) -> str:
        return DATE_IN_PATH.sub(lambda found: format(self.day, found[1] or ""), location)

    def _open(self, table: Table) -> TableReader:
        return TableReader(self.content(table), self.name(table), table)
