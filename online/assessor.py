"""The assessor, which the Python API, the command and the service all use."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from datetime import date, datetime, timedelta
from functools import cache, partial
from numbers import Real
from pathlib import Path
from typing import TypeAlias
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..common.clock import STEP_SECONDS
from ..common.columns import MEASUREMENT_PREFIXES, TAP
from ..common.errors import InputError
from ..estimation.measurements.states import StateTable, read_state_file
from ..estimation.measurements.tags import TagList, read_tags
from ..estimation.snapshots import Snapshots
from ..grid.formats.cases import holds_cases
from ..grid.model.matching import match_cases
from ..grid.model.network import Network
from ..grid.model.remedies import RemedyTable, read_remedies
from ..infra.store.objects import Store
from ..tables import Sources, TableSettings, parse_table_settings
from .advice.advising import advise_last_row
from .answer import Advice, Assessment, Notice
from .catalog import Catalog, NoModelError
from .day_rows import DayRows, opening_second
from .grid_version import GridVersion
from .question import WhatIf, pose_question
from .recalibration import Recalibration
from .recorded_inputs import RecordedInputs
from .version import EARLY_SECONDS, Version

PATIENCE_SECONDS = 2.0  # an answer is wanted now, and the loaded versions can give it

States: TypeAlias = pd.DataFrame | bytes | str | os.PathLike[str]
Tags: TypeAlias = bytes | str | os.PathLike[str]


class Assessor:
    """Turns measurements into Ω with the versions of a store, and follows changes to it.

    `store` is a folder or `s3://bucket/prefix`, by default GRIDMARGIN_STORE or ./gridmargin-store.
    With no `study`, each table goes to the study whose measurements it holds. Keep one assessor
    for as long as you like, and share it between threads. No answer depends on an earlier call.

    The forecasts are recalibrated from each table's earlier rows, unless `recalibrate` is False.
    """

    def __init__(
        self,
        store: str | os.PathLike[str] | None = None,
        study: str | None = None,
        *,
        recalibrate: bool = True,
    ):
        self.catalog = Catalog(Store(os.fspath(store or ""), PATIENCE_SECONDS), study)
        self._next_days: Catalog | None = self.catalog  # gives the version after midnight
        self.recalibrate = recalibrate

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
        closed: Sequence[str] = (),
        taps: Mapping[str, float] | None = None,
        settings: Mapping[str, float] | None = None,
        version: str | None = None,
    ) -> list[Assessment]:
        """Gives one assessment for each state, in order of time.

        Args:
            states: A state table: a DataFrame with a time index or column, a path or URL, or a
                file's bytes. Or solved snapshots: a network file, or a folder or zip of them. Or a
                file from `gridmargin history --inputs`, whose answer is then repeated.
            gammas: By flowgate, the largest share of its TTC that its flow may take, in place of
                the study's.
            flowgates: Gives Ω of these alone, from each sub-model that holds them all.
            latest: Assesses the last state only.
            study: The study to use, in place of the one that the assessor was given.
            table_settings: Settles what a table leaves open, such as ["date_order=day-first"].
            tags: A tag list, in place of the one that is stored with the version.
            moves: A what-if: by unit, the MW by which it is raised, or lowered if negative.
            opened: A what-if: the branches or switches that are opened.
            closed: A what-if: the branches or switches that are closed.
            taps: A what-if: by transformer, its tap position.
            settings: A what-if: the values of other settings, such as {"rating:2-3": 450}.
            version: Answers with this version, whichever is in force.

        Raises:
            InputError: The states or the request are at fault.
        """
        positions = {TAP + name: position for name, position in (taps or {}).items()}
        what_if = WhatIf(moves or {}, opened, closed, positions | dict(settings or {}))
        if recorded := RecordedInputs.find(states):
            assessor, last = self._as_for(recorded, version), len(recorded.states.seconds) - 1
            study, table, learnt = recorded.study, recorded.states, recorded.learnt
            return assessor.assess_table(
                study, table, last, gammas, flowgates, what_if, learnt=learnt
            )
        assessor = self._pinned(version) if version else self
        study, table = assessor.read(states, study, settings_of(table_settings), tags)
        first = len(table.seconds) - 1 if latest else 0
        return assessor.assess_table(study, table, first, gammas, flowgates, what_if)

    def advise(
        self,
        states: States,
        *,
        target: float = 0.95,
        gammas: Mapping[str, float] | None = None,
        study: str | None = None,
        table_settings: Sequence[str] = (),
        tags: Tags | None = None,
        horizon: int = 15,
        remedies: bytes | str | os.PathLike[str] | None = None,
    ) -> Advice:
        """Finds the cheapest remedies that lift the last state's lowest Ω to the target.

        It is advice only: nothing is sent to any equipment.

        Args:
            states: As for `assess`.
            target: The Ω that every sub-model should reach.
            gammas: As for `assess`.
            study: As for `assess`.
            table_settings: As for `assess`.
            tags: As for `assess`.
            horizon: How many minutes ahead the target should be reached. It is one of the study's
                horizons.
            remedies: A table of remedies in place of the version's: a path, a URL or the bytes.

        Raises:
            InputError: The states, the remedies or the request are at fault.
        """
        allowed = None if remedies is None else read_remedies(*_fetch(remedies, "the remedies"))
        if recorded := RecordedInputs.find(states):
            return self.advise_recorded(recorded, target, gammas, horizon=horizon, remedies=allowed)
        study, table = self.read(states, study, settings_of(table_settings), tags)
        return self.advise_table(study, table, target, gammas, horizon=horizon, remedies=allowed)

    # What follows is for the service and the backtest, and is not public.

    def advise_recorded(
        self,
        recorded: RecordedInputs,
        target: float,
        gammas: Mapping[str, float] | None = None,
        *,
        horizon: int = 15,
        remedies: RemedyTable | None = None,
    ) -> Advice:
        study, table, learnt = recorded.study, recorded.states, recorded.learnt
        return self._as_for(recorded).advise_table(
            study, table, target, gammas, learnt=learnt, horizon=horizon, remedies=remedies
        )

    def _pinned(self, version: str) -> "Assessor":
        """An assessor that answers with this version. The next day's is still the one in force."""
        assessor = copy(self)
        assessor.catalog = self.catalog.pinned(version)
        return assessor

    def _as_for(self, recorded: RecordedInputs, version: str | None = None) -> "Assessor":
        """An assessor with the versions that gave a recorded answer, or else with `version`."""
        self.catalog.refresh_if_due()
        assessor = self._pinned(name) if (name := version or recorded.version) else copy(self)
        following = recorded.next_version
        assessor._next_days = self.catalog.pinned(following) if following else None
        assessor.catalog.studies(recorded.study)
        assessor.recalibrate = self.recalibrate and recorded.learnt is not None
        return assessor

    def assess_table(
        self,
        study: str,
        table: StateTable | Snapshots,
        first: int,
        gammas: Mapping[str, float] | None = None,
        flowgates: Sequence[str] | None = None,
        what_if: WhatIf | None = None,
        *,
        learnt: Recalibration | None = None,
    ) -> list[Assessment]:
        """Assesses the rows from `first` on. It updates `learnt`, unless there is a what-if."""
        assessments: list[Assessment] = []
        if what_if and learnt:
            learnt = learnt.model_copy(deep=True)
        for rows in self.days(study, table, first, learnt):
            if isinstance(rows, list):
                assessments += rows
                continue
            question = pose_question(rows.version.manifest, gammas or {}, flowgates)
            assessments += rows.version.assess(rows, replace(question, what_if=what_if or WhatIf()))
        return assessments

    def advise_table(
        self,
        study: str,
        table: StateTable | Snapshots,
        target: float,
        gammas: Mapping[str, float] | None = None,
        *,
        learnt: Recalibration | None = None,
        horizon: int = 15,
        remedies: RemedyTable | None = None,
    ) -> Advice:
        """Advises on the last row. It does not change `learnt`."""
        if not (isinstance(target, Real) and 0 < target < 1):
            raise InputError(f"The target is an Ω, above 0 and below 1, not {target}.")
        learnt = learnt and learnt.model_copy(deep=True)
        [rows] = self.days(study, table, len(table.seconds) - 1, learnt)
        if isinstance(rows, list):
            return advise_last_row(None, None, rows[0], target, horizon, remedies)
        question = pose_question(rows.version.manifest, gammas or {}, None)
        [before] = rows.version.assess(rows, question)
        return advise_last_row(rows, question, before, target, horizon, remedies)

    def days(
        self,
        study: str,
        table: StateTable | Snapshots,
        first: int,
        learnt: Recalibration | None = None,
    ) -> Iterator[DayRows | list[Assessment]]:
        """Yields each operating day's rows from `first` on, or their answers if it has no version.

        A day's recalibration continues from that of the days before it. So assess each day before
        taking the next.
        """
        learnt = learnt or Recalibration()
        if learnt.second is not None and table.seconds[first] < learnt.second:
            # `learnt` holds outcomes from after these rows, so they are recalibrated without it.
            end = int(table.seconds.searchsorted(learnt.second))
            yield from self.days(study, table.rows(slice(end)), first)
            first = end
        for rows in self._days(study, table, first):
            if self.recalibrate and isinstance(rows, DayRows) and rows.version.recalibrates:
                end = int(table.seconds.searchsorted(rows.table.seconds[rows.first]))
                self._learn(study, table.rows(slice(end)), learnt)
                rows.learnt = learnt
            yield rows

    def _learn(self, study: str, table: StateTable | Snapshots, learnt: Recalibration) -> None:
        """Learns from the rows that `learnt` has not taken in yet."""
        for rows in self._days(study, table, int(np.sum(~learnt.is_new(table.seconds)))):
            if isinstance(rows, DayRows) and rows.version.recalibrates:
                assert isinstance(rows.version, GridVersion)
                rows.learnt = learnt
                rows.version.learn(rows)

    def _days(
        self, study: str, table: StateTable | Snapshots, first: int
    ) -> Iterator[DayRows | list[Assessment]]:
        zone = self.catalog.newest(study).zone
        for day, start, end in reversed(list(_days_from_last(table.seconds, zone))):
            if end <= first:
                continue
            choice, start = self.catalog.choose(study, day), max(start, first)
            notices = (*(Notice("inferred", text) for text in table.warnings), *choice.notices)
            if version := choice.version:
                if isinstance(table, Snapshots):
                    _require_equipment(version, table.name)
                oldest = int(
                    table.seconds.searchsorted(table.seconds[start] - version.history_seconds)
                )
                tomorrow = self.tomorrow(version, day, table.seconds[end - 1])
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
    ) -> tuple[str, StateTable | Snapshots]:
        """Reads the states, and returns them with the name of their study.

        The study is chosen first, since it gives the time zone of times that have none.
        """
        self.catalog.refresh_if_due()
        name = "the table"
        if isinstance(states, str | os.PathLike):
            name, states = _file_name(states), os.fspath(states)
        if not isinstance(states, pd.DataFrame) and holds_cases(states, name):
            return self.read_snapshots(
                states, name if isinstance(states, str) else "the snapshot", study
            )
        content = read_state_file(states) if isinstance(states, str) else states
        return self.read_table(content, name, study, settings, tags)

    def read_table(
        self,
        states: pd.DataFrame | bytes,
        name: str,
        study: str | None,
        settings: TableSettings | None,
        tags: Tags | None,
    ) -> tuple[str, StateTable]:
        """As `read`, for what is known to be a state table."""

        def read(version: Version) -> StateTable:
            chosen = version.tags if tags is None else _read_tags(tags, version)
            stated = version.table_settings(settings)
            zone, is_meant = version.manifest.timezone, version.may_name_equipment
            return StateTable.read(states, name, stated, zone, chosen, is_meant)

        studies = self.catalog.studies(study)
        study = studies[0] if len(studies) == 1 else self._match(read, name, studies)
        newest = self.catalog.newest(study)
        table = read(newest)
        newest.require_meters(table)
        return study, table

    def read_snapshots(
        self, source: str | bytes, name: str, study: str | None
    ) -> tuple[str, Snapshots]:
        """Reads snapshots, and returns them with the name of the study whose grid they show."""
        studies, read = self.catalog.studies(study), cache(partial(Snapshots.read, source, name))
        found, refusals = {}, []
        for study in studies:
            try:
                newest = self.catalog.newest(study)
                network, snapshots = (
                    _require_equipment(newest, name),
                    read(newest.manifest.timezone),
                )
                match_cases(network, snapshots.networks[-1:])
                found[study] = snapshots
            except InputError as error:
                refusals.append(error)
        if len(found) > 1:
            raise InputError(
                f"{name}: is of the grid of several studies. Give --study (or study=) one of: "
                f"{', '.join(found)}."
            )
        if not found:
            raise refusals[0]
        return found.popitem()

    def tomorrow(self, version: Version, day: date, last_second: float) -> Version | None:
        """The version that was made for the next day, if a horizon reaches into that day."""
        following = day + timedelta(days=1)
        reach = last_second + version.leads[-1] * STEP_SECONDS + EARLY_SECONDS
        if (
            not (version.has_grid and self._next_days)
            or version.manifest.operating_day != day
            or reach < opening_second(following, version.zone)
        ):
            return None
        found = self._next_days.choose(version.manifest.study, following).version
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
            count, wanted = newest.count_features(table), len(newest.features)
            if table.tagged:
                known = newest.known_meters(table)
                count, wanted = sum(name.startswith(MEASUREMENT_PREFIXES) for name in known), given
            found.append((study, count, wanted, given))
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
    return parse_table_settings(words) if words else None


def _require_equipment(version: Version, name: str) -> Network:
    if version.network is None:
        raise InputError(
            f"{name}: version {version.manifest.version} is of format "
            f"{version.manifest.format_version}, which has no equipment to match a snapshot to. "
            "Retrain the day."
        )
    return version.network


def _unanswered(study: str, zone: ZoneInfo, second: float, notices: Sequence[Notice]) -> Assessment:
    return Assessment(
        datetime.fromtimestamp(second, zone),
        datetime.fromtimestamp(second + STEP_SECONDS, zone),
        study,
        warnings=[notice.text for notice in notices],
        warning_codes=[notice.code for notice in notices],
    )


def _file_name(location: str | os.PathLike[str]) -> str:
    """Messages give only the file's name, since a URL may hold credentials."""
    return Path(urlsplit(os.fspath(location)).path).name


def _fetch(source: bytes | str | os.PathLike[str], name: str) -> tuple[bytes, str]:
    """A file's content and its name. `name` is what messages call it if it is given as bytes."""
    if isinstance(source, bytes):
        return source, name
    return Sources().read(os.fspath(source)), _file_name(source)


def _read_tags(tags: Tags, version: Version) -> TagList:
    return read_tags(*_fetch(tags, "the tag list"), base_kv=version.base_kv)


def _days_from_last(seconds: np.ndarray, zone: ZoneInfo) -> Iterator[tuple[date, int, int]]:
    """Yields each operating day that has rows, the last first, with the range of its rows."""
    end = len(seconds)
    while end:
        day = datetime.fromtimestamp(seconds[end - 1], zone).date()
        start = min(int(seconds.searchsorted(opening_second(day, zone))), end - 1)
        yield day, start, end
        end = start
