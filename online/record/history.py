"""The record of the service's answers: writing them, finding them again, and deleting old ones."""

import gzip
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection, bindparam, delete, select, update

from ...common.errors import InputError
from ...common.pausing import pause_point
from ...estimation.measurements.states import StateTable
from ...estimation.snapshots import Snapshots
from ..recorded_inputs import RecordedInputs, SnapshotFile, files_named, inputs_of_answer
from ..version import TOLERANCE_SECONDS
from . import tables

MOST_ANSWERS = 20_000  # in one query
VALUES_PREFIX = "values/"  # of the keys that hold the feed's readings
VALUES_KEPT_SECONDS = 2 * 86_400  # longer than any analogue value can be held
SUMMARY = ("for_time", "omega", "margins", "most_at_risk", "trusted", "warning_codes")
_UPDATE_STUDY = update(tables.studies).filter_by(study=bindparam("name"))


@dataclass(frozen=True)
class AnswerRow:
    """One answer, as it is recorded. `tables.answers` describes the fields."""

    id: str
    study: str
    second: float
    sequence: int
    received: float
    inputs: str
    next_version: str | None
    answer: dict[str, Any]

    @property
    def summary(self) -> dict[str, Any]:
        present = {name: now["margin"] for name, now in self.answer["now"].items()}
        return {key: self.answer[key] for key in SUMMARY} | {"now": present}


def packed(content: bytes) -> bytes:
    return gzip.compress(content, compresslevel=1, mtime=0)


def write_inputs(
    connection: Connection, name: str, received: float, content: bytes, files: Sequence[str]
) -> None:
    """Stores a post's gzipped inputs, and keeps the snapshot `files` for as long as them."""
    tables.add(connection, tables.inputs, [{"id": name, "received": received, "content": content}])
    if files:
        used = update(tables.files).where(tables.files.c.sha256.in_(files))
        connection.execute(used.values(received=received))


def store_snapshot_file(
    connection: Connection, sha256: str, received: float, content: bytes
) -> None:
    """Stores a snapshot's gzipped file, unless it is stored already."""
    tables.add(
        connection, tables.files, [{"sha256": sha256, "received": received, "content": content}]
    )


def read_file(connection: Connection, name: str, sha256: str) -> SnapshotFile | None:
    content = connection.scalar(select(tables.files.c.content).filter_by(sha256=sha256))
    return SnapshotFile(name, gzip.decompress(content)) if content else None


def write_answers(
    connection: Connection, revision: int, timezone: str, entries: Sequence[AnswerRow]
) -> None:
    rows = [
        vars(entry)
        | {"revision": revision, "version": entry.answer["version"], "summary": entry.summary}
        for entry in entries
    ]
    tables.add(connection, tables.answers, rows)
    connection.execute(_UPDATE_STUDY, {"name": entries[0].study, "timezone": timezone})


def write_advice(connection: Connection, answer: str, advice: dict[str, Any]) -> None:
    connection.execute(update(tables.answers).filter_by(id=answer).values(advice=advice))


def read_inputs(connection: Connection, answer: str, only_its_row: bool = False) -> bytes | None:
    """An answer's inputs, as a file that `assess` can read. None if they have been deleted."""
    answers, inputs = tables.answers.c, tables.inputs.c
    query = select(answers.second, answers.version, answers.next_version, inputs.content)
    row = connection.execute(query.where(answers.id == answer, inputs.id == answers.inputs)).first()
    if row is None:
        return None
    content, files = gzip.decompress(row.content), {}
    for sha256 in files_named(content):
        if not (file := read_file(connection, "", sha256)):
            return None
        files[sha256] = file.content
    versions = {"version": row.version, "next_version": row.next_version}
    return inputs_of_answer(content, row.second * only_its_row, row.second, files, **versions)


def states_near(
    connection: Connection, study: str, instants: np.ndarray
) -> list[StateTable | Snapshots]:
    """The recorded state nearest to each instant, as a table of one row, where there is one."""
    given = summaries(connection, study, instants[0], instants[-1] + TOLERANCE_SECONDS)
    last = {row.second: row.id for row in given}
    seconds, states = np.array([*last, np.inf]), []
    for instant in instants:
        second = seconds[np.abs(seconds - instant).argmin()]
        is_near = abs(second - instant) <= TOLERANCE_SECONDS
        if is_near and (content := read_inputs(connection, last[second], only_its_row=True)):
            states.append(RecordedInputs.from_bytes(content, "the record").states)
    return states


def summaries(
    connection: Connection, study: str, start: float, end: float, after_revision: int = 0
) -> Sequence[Any]:
    """The answers for states from `start` to `end`, both included, in order of time."""
    answers = tables.answers.c
    query = select(answers.id, answers.second, answers.sequence, answers.revision, answers.summary)
    query = query.where(answers.study == study, answers.revision > after_revision)
    query = query.where(answers.second.between(start, end))
    return connection.execute(query.order_by(answers.second, answers.sequence)).all()


def periods(
    connection: Connection, study: str | None, start: str | None, end: str | None
) -> Iterator[tuple[str, ZoneInfo, float, float]]:
    """For the study, or for each: its name and zone, and the period in seconds since 1970."""
    studies = tables.studies.c
    query = select(studies.study, studies.timezone).where(studies.timezone.is_not(None))
    zones = {name: ZoneInfo(zone) for name, zone in connection.execute(query.order_by("study"))}
    if study and zones and study not in zones:
        raise InputError(f"The record has no study {study}, only {', '.join(zones)}.")
    for name, zone in (zones or {"": ZoneInfo("UTC")}).items():
        first, last = second_of(start, zone), second_of(end, zone, time.max)
        if last < first:
            raise InputError(f"The period ends at {end}, before it begins at {start}.")
        if study in (None, name):
            yield name, zone, first, last


def second_of(text: str | None, zone: ZoneInfo, clock: time = time.min) -> float:
    """A time with no offset is in the study's zone. A date alone has the time `clock`."""
    if not text:
        return 0.0 if clock == time.min else 1e11
    try:
        if len(text) <= len("2026-12-25"):
            return datetime.combine(date.fromisoformat(text), clock, zone).timestamp()
        # A plus sign that was not escaped in a URL arrives as a space.
        moment = datetime.fromisoformat(re.sub(r"(?<=:\d\d) (?=\d\d:?\d\d$)", "+", text))
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
    except (ValueError, OverflowError):
        raise InputError(
            f"{text!r} is not a time. Write it like 2026-12-25T10:15, with or without an offset."
        ) from None


def read_history(
    connection: Connection, study: str | None, start: str | None, end: str | None
) -> dict[str, list[dict[str, Any]]]:
    """The answers for the states of a period, as the command and the service give them in JSON.

    Returns:
        `assessments`, as they were given, in order of time and then of arrival. And `records`, with
        one entry for each: its `id`, when it was `received`, its `advice` and its `outcomes`.
    """
    answers, found = tables.answers.c, list[tuple[Any, dict[str, Any]]]()
    for name, zone, first, last in periods(connection, study, start, end):
        query = select(tables.answers).where(answers.study == name, answers.second >= first)
        query = query.where(answers.second <= last).order_by(answers.second, answers.sequence)
        rows = []
        for row in connection.execute(query.limit(MOST_ANSWERS + 1)):
            pause_point()
            rows.append(row)
        if len(found) + len(rows) > MOST_ANSWERS:
            raise InputError(f"That period has over {MOST_ANSWERS:,} answers. Give a shorter one.")
        reach = max((h["minutes"] for row in rows for h in row.answer["horizons"]), default=0)
        later = summaries(connection, name, first, last + 60 * reach + TOLERANCE_SECONDS)
        margins = {row.second: row.summary["now"] for row in later if row.summary["now"]}
        seconds = np.array(list(margins))
        for row in rows:
            pause_point()
            record = {
                "id": row.id,
                "received": datetime.fromtimestamp(row.received, zone).isoformat("T", "seconds"),
                "advice": row.advice,
                "outcomes": list(_outcomes(row, seconds, margins)),
            }
            found.append((row, record))
    found.sort(key=lambda each: each[0].second)
    return {"assessments": [row.answer for row, _ in found], "records": [r for _, r in found]}


def _outcomes(
    row: Any, seconds: np.ndarray, margins: dict[float, dict[str, float]]
) -> Iterator[dict[str, Any]]:
    """For each horizon that has passed, the margins of the state that is nearest to it."""
    for horizon in row.answer["horizons"]:
        due = row.second + 60 * horizon["minutes"]
        after = int(seconds.searchsorted(due))
        near = seconds[max(after - 1, 0) : after + 1].tolist()
        nearest = min(near, key=lambda second: abs(second - due), default=0.0)
        present, forecast = margins.get(nearest, {}), horizon["margins"]
        if abs(nearest - due) <= TOLERANCE_SECONDS and forecast.keys() <= present.keys():
            secure = all(present[name] >= each["threshold"] for name, each in forecast.items())
            yield {"minutes": horizon["minutes"], "margins": present, "secure": secure}


def forget(connection: Connection, now: float, keep_days: float) -> None:
    """Deletes what was received more than `keep_days` ago, and readings that no answer needs."""
    oldest, state = now - 86_400 * keep_days, tables.state.c
    for table in (tables.answers, tables.inputs, tables.files):
        connection.execute(delete(table).where(table.c.received < oldest))
    connection.execute(delete(tables.alarms).where(tables.alarms.c.ended < oldest))
    is_old = state.key.startswith(VALUES_PREFIX) & (state.written < now - VALUES_KEPT_SECONDS)
    # The study's revision is raised, so that each replica checks its cached values. That comes
    # first, because every other change also locks the study's row before its values. The opposite
    # order could deadlock.
    for study in connection.scalars(
        select(state.study).where(is_old).distinct().order_by("study")
    ).all():
        revision = tables.studies.c.revision + 1
        connection.execute(_UPDATE_STUDY.values(revision=revision), {"name": study})
        connection.execute(delete(tables.state).where(is_old, state.study == study))
