"""The assessor, which the Python API, the command and the service all use."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import TypeAlias
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..common.columns import MEASUREMENT_PREFIXES
from ..common.errors import InputError
from ..infra.store.objects import Store
from ..tables import Sources, parse_settings
from .answer import Assessment, Notice
from .catalog import Catalog, NoModelError
from .operating_day import assess_day, compose, history_seconds, opening_second
from .question import pose
from .table import StateTable

PATIENCE_SECONDS = 2.0  # an answer is wanted now, and the loaded versions can give it

States: TypeAlias = pd.DataFrame | bytes | str | os.PathLike[str]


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
    ) -> list[Assessment]:
        """One assessment for each row of a state table in order of time, or only the `latest`.

        `states` is a DataFrame with a time index or column, a path or URL, or a file's bytes.
        `gammas` replaces thresholds. With `flowgates`, Ω is that of these alone, from each
        sub-model that holds them all. `table_settings`, such as ["date_order=day-first"], settle
        what a table leaves open. A bad table or request raises InputError.
        """
        self.catalog.refresh_if_due()
        study, table = self._read(states, study, table_settings)
        zone = self.catalog.newest(study).zone
        assessments: list[Assessment] = []
        for day, start, end in _days_from_last(table.seconds, zone):
            choice = self.catalog.choose(study, day)
            notices = (*table.notices, *choice.notices)
            first = end - 1 if latest else start
            if version := choice.version:
                oldest = table.seconds[first] - history_seconds(version)
                start = int(table.seconds.searchsorted(oldest))
                assessments[:0] = assess_day(
                    version,
                    pose(version.manifest, gammas or {}, flowgates),
                    day,
                    table.seconds[start:end],
                    table.values(version.features, start, end),
                    first - start,
                    notices,
                )
            else:
                text = f"No Ω: there is no version for {day}, or for any earlier day."
                assessments[:0] = (
                    compose(study, None, zone, second, [*notices, Notice("no_model", text)])
                    for second in table.seconds[first:end]
                )
            if latest:
                break
        return assessments

    def _read(
        self, states: States, study: str | None, table_settings: Sequence[str]
    ) -> tuple[str, StateTable]:
        """The study decides the zone of times that carry none, so it is chosen first."""
        name = "the table"
        if isinstance(states, str | os.PathLike):
            location = os.fspath(states)
            # Only the file's name goes into messages: a URL may hold credentials.
            name, states = Path(urlsplit(location).path).name, Sources().read(location)
        settings = parse_settings(table_settings) if table_settings else None
        read = partial(StateTable.read, states, name, settings)
        studies = self.catalog.studies(study)
        study = studies[0] if len(studies) == 1 else self._match(read, studies)
        newest = self.catalog.newest(study)
        table = read(newest.manifest.timezone)
        table.require_any(newest.features, study)
        return study, table

    def _match(self, read: Callable[[str], StateTable], studies: list[str]) -> str:
        needed, zone = {}, "UTC"
        for study in studies:
            with suppress(NoModelError):
                newest = self.catalog.newest(study)
                needed[study], zone = newest.features, newest.manifest.timezone
        table = read(zone)
        given = sum(str(column).startswith(MEASUREMENT_PREFIXES) for column in table.columns)
        found = [(study, table.count_of(own), len(own)) for study, own in needed.items()]
        # Studies of one grid differ in a few meters, and a table may lack a few: do not guess.
        matching = [study for study, count, wanted in found if count == wanted == given] or [
            study for study, count, wanted in found if count >= 0.8 * wanted
        ]
        if len(matching) == 1:
            return matching[0]
        raise InputError(
            f"{table.name}: its columns fit {'several' if matching else 'none'} of the studies. "
            f"Give --study (or study=) one of: {', '.join(matching or studies)}."
        )


def _days_from_last(seconds: np.ndarray, zone: ZoneInfo) -> Iterator[tuple[date, int, int]]:
    """Each operating day that has rows, with the start and end of them."""
    end = len(seconds)
    while end:
        day = datetime.fromtimestamp(seconds[end - 1], zone).date()
        start = min(int(seconds.searchsorted(opening_second(day, zone))), end - 1)
        yield day, start, end
        end = start
