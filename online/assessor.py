"""The assessor, which the Python API, the command and the service all use."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, datetime, timedelta
from numbers import Real
from pathlib import Path
from typing import TypeAlias
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..common.clock import STEP_SECONDS
from ..common.columns import MEASUREMENT_PREFIXES
from ..common.errors import InputError
from ..estimation.measurements.states import StateTable, read_state_file
from ..estimation.measurements.tags import TagList, read_tags
from ..infra.store.objects import Store
from ..tables import Sources, TableSettings, parse_settings
from . import anchored
from .advice import advise_last_row
from .answer import Advice, Assessment, Notice
from .catalog import Catalog, NoModelError
from .day_rows import DayRows, opening_second
from .legacy import format1
from .question import Question, pose
from .version import EARLY_SECONDS, Version

PATIENCE_SECONDS = 2.0  # an answer is wanted now, and the loaded versions can give it

States: TypeAlias = pd.DataFrame | bytes | str | os.PathLike[str]
Tags: TypeAlias = bytes | str | os.PathLike[str]


class Assessor:
    """Turns measurements into Ω with the versions of a store, and follows changes to it.

    `store` is a folder or `s3://bucket/prefix`, by default GRIDMARGIN_STORE or ./gridmargin-store.
    With no `study`, each table goes to the study whose measurements it holds. Keep one assessor
    for as long as you like, and share it between threads: it remembers no states.
    """

    def __init__(self, store: str | os.PathLike[str] | None = None, study: str | None = None):
        self.catalog = Catalog(Store(os.fspath(store or ""), PATIENCE_SECONDS), study)

    def assess(
        self,
        states: States,
        *,
        gammas: Mapping[str, float] | None = None,
        flowgates: Sequence[str] | None = None,
        latest: bool = False,
        study: str | None = None,
        table_settings: Sequence[str] = (),
        tags: Tags | None = None,
        moves: Mapping[str, float] | None = None,
        opened: Sequence[str] = (),
    ) -> list[Assessment]:
        """One assessment for each row of a state table in order of time, or only the `latest`.

        `states` is a DataFrame with a time index or column, a path or URL, or a file's bytes.
        `gammas` replaces thresholds. With `flowgates`, Ω is that of these alone, from each
        sub-model that holds them all. `table_settings`, such as ["date_order=day-first"], settle
        what a table leaves open. `tags` is a tag list, in place of the version's own. What if:
        `moves` adds MW to units and `opened` takes branches out, in every row.
        A bad table or request raises InputError.
        """
        study, table = self.read(states, study, settings_of(table_settings), tags)
        first = len(table.seconds) - 1 if latest else 0
        return self.assess_table(study, table, first, gammas, flowgates, moves, opened)

    def advise(
        self,
        states: States,
        *,
        target: float = 0.95,
        gammas: Mapping[str, float] | None = None,
        study: str | None = None,
        table_settings: Sequence[str] = (),
        tags: Tags | None = None,
    ) -> Advice:
        """The smallest balanced redispatch that lifts the last row's lowest Ω to the target.

        It is advice only: nothing is sent to any equipment. The rest is as for `assess`.
        """
        return self.advise_table(
            *self.read(states, study, settings_of(table_settings), tags), target, gammas
        )

    # What follows is for the service and the backtest, and is not public.

    def assess_table(
        self,
        study: str,
        table: StateTable,
        first: int,
        gammas: Mapping[str, float] | None = None,
        flowgates: Sequence[str] | None = None,
        moves: Mapping[str, float] | None = None,
        opened: Sequence[str] = (),
    ) -> list[Assessment]:
        assessments: list[Assessment] = []
        for rows in self.days(study, table, first):
            if isinstance(rows, list):
                assessments[:0] = rows
                continue
            question = pose(rows.version.manifest, gammas or {}, flowgates)
            assessments[:0] = answer(rows, replace(question, moves=moves or {}, opened=opened))
        return assessments

    def advise_table(
        self,
        study: str,
        table: StateTable,
        target: float,
        gammas: Mapping[str, float] | None = None,
    ) -> Advice:
        if not (isinstance(target, Real) and 0 < target < 1):
            raise InputError(f"The target is an Ω, above 0 and below 1, not {target}.")
        [rows] = self.days(study, table, len(table.seconds) - 1)
        if isinstance(rows, list):
            return advise_last_row(None, None, rows[0], target)
        question = pose(rows.version.manifest, gammas or {}, None)
        [before] = answer(rows, question)
        return advise_last_row(rows, question, before, target)

    def days(
        self, study: str, table: StateTable, first: int
    ) -> Iterator[DayRows | list[Assessment]]:
        """From the last day back: its rows from `first` on, or with no version their answers."""
        zone = self.catalog.newest(study).zone
        for day, start, end in _days_from_last(table.seconds, zone):
            if end <= first:
                return
            choice, start = self.catalog.choose(study, day), max(start, first)
            notices = (*(Notice("inferred", text) for text in table.warnings), *choice.notices)
            if version := choice.version:
                oldest = int(
                    table.seconds.searchsorted(table.seconds[start] - version.history_seconds)
                )
                tomorrow = self._tomorrow(version, day, table.seconds[end - 1])
                yield DayRows(
                    version, tomorrow, day, table.rows(slice(oldest, end)), start - oldest, notices
                )
            else:
                text = f"No Ω: there is no version for {day}, or for any earlier day."
                notices = (*notices, Notice("no_model", text))
                yield [
                    _unanswered(study, zone, second, notices) for second in table.seconds[start:end]
                ]

    def read(
        self, states: States, study: str | None, settings: TableSettings | None, tags: Tags | None
    ) -> tuple[str, StateTable]:
        """The study decides the zone of times that carry none, so it is chosen first."""
        self.catalog.refresh_if_due()
        name = "the table"
        if isinstance(states, str | os.PathLike):
            name, states = _file_name(states), read_state_file(os.fspath(states))

        def read(version: Version) -> StateTable:
            chosen = version.tags if tags is None else _read_tags(tags, version)
            return StateTable.read(states, name, settings, version.manifest.timezone, chosen)

        studies = self.catalog.studies(study)
        study = studies[0] if len(studies) == 1 else self._match(read, name, studies)
        newest = self.catalog.newest(study)
        table = read(newest)
        table.require_any(newest.features, study)
        return study, table

    def _tomorrow(self, version: Version, day: date, last_second: float) -> Version | None:
        """The next day's own version, if a horizon of these rows reaches that day."""
        following = day + timedelta(days=1)
        reach = last_second + version.leads[-1] * STEP_SECONDS + EARLY_SECONDS
        if (
            not version.grid
            or version.manifest.operating_day != day
            or reach < opening_second(following, version.zone)
        ):
            return None
        found = self.catalog.choose(version.manifest.study, following).version
        return found if found and found.manifest.operating_day == following else None

    def _match(self, read: Callable[[Version], StateTable], name: str, studies: list[str]) -> str:
        found, refusals = [], []
        for study in studies:
            try:
                newest = self.catalog.newest(study)
                table = read(newest)
            except NoModelError:
                continue
            except InputError as error:  # another study's tags may yet fit it
                refusals.append(error)
                continue
            given = sum(str(column).startswith(MEASUREMENT_PREFIXES) for column in table.columns)
            wanted = given if table.tagged else len(newest.features)
            found.append((study, table.count_of(newest.features), wanted, given))
        if refusals and not found:
            raise refusals[0]
        # Studies of one grid differ in a few meters, and a table may lack a few: do not guess.
        matching = [study for study, count, wanted, given in found if count == wanted == given] or [
            study for study, count, wanted, _ in found if count >= 0.8 * wanted
        ]
        if len(matching) == 1:
            return matching[0]
        raise InputError(
            f"{name}: its columns fit {'several' if matching else 'none'} of the studies. "
            f"Give --study (or study=) one of: {', '.join(matching or studies)}."
        )


def settings_of(words: Sequence[str]) -> TableSettings | None:
    return parse_settings(words) if words else None


def answer(rows: DayRows, question: Question) -> Iterator[Assessment]:
    if rows.version.grid:
        return anchored.assess_day(rows, question)
    if question.moves or question.opened:
        raise InputError(
            f"Version {rows.version.manifest.version} is of format 1 and carries no network, so it "
            "cannot move a unit or open a branch. Retrain the day."
        )
    return format1.assess_day(rows, question)


def _unanswered(study: str, zone: ZoneInfo, second: float, notices: Sequence[Notice]) -> Assessment:
    return Assessment(
        datetime.fromtimestamp(second, zone),
        datetime.fromtimestamp(second + STEP_SECONDS, zone),
        study,
        warnings=[notice.text for notice in notices],
        warning_codes=[notice.code for notice in notices],
    )


def _file_name(location: str | os.PathLike[str]) -> str:
    """Only this goes into messages: a URL may hold credentials."""
    return Path(urlsplit(os.fspath(location)).path).name


def _read_tags(tags: Tags, version: Version) -> TagList:
    name = "the tag list"
    if not isinstance(tags, bytes):
        name, tags = _file_name(tags), Sources().read(os.fspath(tags))
    return read_tags(tags, name, base_kv=version.grid.base_kv if version.grid else None)


def _days_from_last(seconds: np.ndarray, zone: ZoneInfo) -> Iterator[tuple[date, int, int]]:
    """Each operating day that has rows, with the start and end of them."""
    end = len(seconds)
    while end:
        day = datetime.fromtimestamp(seconds[end - 1], zone).date()
        start = min(int(seconds.searchsorted(opening_second(day, zone))), end - 1)
        yield day, start, end
        end = start
