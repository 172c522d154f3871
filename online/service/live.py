"""Takes a live state, merges it with the earlier ones, answers it, and records the answer."""

import hashlib
import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from sqlalchemy import Connection

from ...common.clock import STEP_SECONDS
from ...common.errors import InputError
from ...common.pausing import pause_point
from ...common.wording import listed
from ...estimation.measurements.columns import PREFIXES
from ...estimation.measurements.recent import Post, meter_number
from ...estimation.measurements.states import StateTable
from ...estimation.measurements.tags import Tag
from ...estimation.snapshots import Snapshots
from ...tables import TableSettings
from ..answer import Assessment, Notice, with_notices
from ..assessor import Assessor
from ..catalog import NoModelError
from ..recalibration import Recalibration
from ..record import history
from ..record.shared_state import SINCE_OWN_CHANGE, Key, Values
from ..recorded_inputs import RecordedInputs, SnapshotFile
from ..version import TOLERANCE_SECONDS, Version
from . import status as statuses
from .board import StatusBoard
from .dashboard import Dashboard
from .feed import SnapshotFeed, ValueFeed, has_analogue_values
from .metrics import Metrics
from .repeats import RecentAssessments
from .status import StandingAnswer, model_key
from .turns import AbandonedError, note_length

NAME = "the table"
# At most this many answers are written in one transaction, so that a long table does not delay a
# live state. The value is a judgement.
ANSWERS_AT_ONCE = 25
# This much of a refused table is searched for the name of a measurement. The value is a judgement.
HEAD_BYTES = 2**16
MEASUREMENT = re.compile(rf"\b(?:{'|'.join(PREFIXES)})".encode(), re.IGNORECASE)
LEARNT = model_key("recalibration", Recalibration)
# States that are ahead of the clock have a recalibration of their own. A recalibration ignores any
# state that is earlier than its last, so one time stamp in the future would otherwise stop it.
LEARNT_AHEAD = model_key("recalibration/ahead", Recalibration)
NEVER_READ = Notice(
    "database_down",
    "The database has been unreachable since the service started, so any breaker state, tap or "
    "rating that was sent before then is missing from this state.",
)


@dataclass(frozen=True)
class StatesToAnswer:
    """States to answer, as the feed gives them.

    Attributes:
        version: The study's newest version, which was used to read them.
        states: The states to answer, and the earlier ones that their forecasts read.
        times: The times of the states to answer.
        end: The latest time stamp of any value in the last state.
        sequence: The feed's revision number, which rises with each change to its values.
        merged: The feed's stored values, if the states include values of earlier posts.
        files: For snapshots, the name and the SHA-256 of each file.
    """

    version: Version
    states: StateTable | Snapshots
    times: np.ndarray
    end: float
    sequence: int
    merged: Values | None = None
    files: Sequence[tuple[str, str]] = ()

    @cached_property
    def digest(self) -> str:
        return _digest(self.states) if isinstance(self.states, StateTable) else ""


@dataclass(frozen=True)
class AnsweredStates:
    asked: StatesToAnswer
    assessments: list[Assessment]
    inputs: RecordedInputs


class LiveAnswers:
    """Answers and records the live states. Threads may share it.

    Each `take_` method returns the answers as JSON. If it raises an error, its caller decides
    whether to `refuse` the state.

    Attributes:
        last_inputs: By study, the last answer's ID and inputs, for the advice.
    """

    def __init__(
        self, assessor: Assessor, board: StatusBoard, dashboard: Dashboard, metrics: Metrics
    ) -> None:
        self.values, self._snapshots = ValueFeed(board.shared), SnapshotFeed(board.shared)
        self._assessor, self._catalog = assessor, assessor.catalog
        self._board, self._dashboard, self._metrics = board, dashboard, metrics
        self._recent = RecentAssessments(assessor)
        self.last_inputs: dict[str, tuple[str, RecordedInputs]] = {}

    def take_table(
        self, content: bytes, study: str | None, settings: TableSettings | None, latest: bool
    ) -> list[dict[str, Any]]:
        """Answers a posted table.

        A table that is long enough to hold a forecast's earlier states is assessed by itself. A
        shorter one is first merged with the values of earlier posts.
        """
        try:
            study, table = self._assessor.read_table(content, NAME, study, settings, None)
        except NoModelError:
            raise
        except InputError:  # a few tags, or a change of settings alone, can still be merged
            study = self._only_study(study, content, settings)
            if not study or self.values.is_empty(study):
                raise
            return self._merge(study, content, NAME, settings, latest, as_table=True)
        version = self._catalog.newest(study)
        window = max(version.lags - 1, 2) * STEP_SECONDS - TOLERANCE_SECONDS
        if table.seconds[-1] - table.seconds[0] < window:
            return self._merge(study, content, NAME, settings, latest, as_table=True)
        pause_point()
        if table.tagged:  # the table has joined the tags of each branch's status
            post = _read_post(version, content, NAME, settings, as_table=True)
        else:
            post = Post.of_table(table)
        sequence = self.values.remember(version, post)
        times = table.seconds[-1:] if latest else table.seconds
        return self._answer(
            StatesToAnswer(version, table, times, post.ends[-1], sequence), settings
        )

    def take_values(
        self,
        content: bytes,
        study: str | None,
        settings: TableSettings | None,
        latest: bool,
        name: str = NAME,
        after: float = 0.0,
    ) -> list[dict[str, Any]]:
        """Merges new values with the earlier ones, and answers the resulting states.

        The post may hold any meters and any times. States up to the time `after` were answered
        before, and are skipped unless they are the post's last.
        """
        if not (chosen := self._only_study(study, content, settings)):
            raise InputError(
                f"{name}: its names do not show which study it is for. Give one of "
                f"{', '.join(self._catalog.studies())}, as `study=` or `--study`."
            )
        return self._merge(chosen, content, name, settings, latest, as_table=False, after=after)

    def take_snapshots(
        self, file: SnapshotFile, study: str | None, latest: bool
    ) -> list[dict[str, Any]]:
        study, posted = self._assessor.read_snapshots(file.content, file.name, study)
        version = self._catalog.newest(study)
        states, files, sequence = self._snapshots.add(version, file, posted, statuses.clock())
        times = posted.seconds[-1:] if latest else posted.seconds
        return self._answer(
            StatesToAnswer(version, states, times, times[-1], sequence, None, files)
        )

    def take_demo(self, study: str, table: StateTable, first: int) -> None:
        _, sequence = self._board.shared.change(study, [], lambda _: {})
        version, times = self._catalog.newest(study), table.seconds[first:]
        self._answer(StatesToAnswer(version, table, times, times[-1], sequence))

    def refuse(self, study: str | None, reason: str) -> None:
        """Records that a state could not be assessed. With no `study`, it applies to all."""
        for name in list(self._catalog.version_states):
            if study in (None, name):
                self._board.refuse(name, reason)

    def looks_like_a_state(self, table: bytes) -> bool:
        """Whether a refused body names any measurement or tag.

        If it does not, it says nothing about the grid, so the answer on the page remains trusted.
        """
        head = table[:HEAD_BYTES]
        versions = filter(None, map(self._catalog.newest_if_any, self._catalog.version_states))
        tags = (tag for version in versions if version.tags for tag in version.tags.tags)
        return bool(MEASUREMENT.search(head)) or any(tag.name.encode() in head for tag in tags)

    def _only_study(
        self, study: str | None, content: bytes, settings: TableSettings | None
    ) -> str | None:
        """The study that is named, or the only one, or the one whose measurements these are."""
        only, *others = self._catalog.studies(study)
        if not others:
            return only
        with suppress(InputError):
            return self._assessor.read_table(content, NAME, None, settings, None)[0]
        return None

    def _merge(
        self,
        study: str,
        content: bytes,
        name: str,
        settings: TableSettings | None,
        latest: bool,
        as_table: bool,
        after: float = 0.0,
    ) -> list[dict[str, Any]]:
        version = self._catalog.newest(study)
        post = _read_post(version, content, name, settings, as_table)
        if not len(post.times):
            raise InputError(f"{name}: has no values")
        if not len(post.settings) and self.values.is_empty(study):
            columns = tuple(tag.measurement for tag in post.readings.meters)
            version.require_meters(StateTable(name, post.times[:0], columns, np.empty(0)))
        first = int(post.times[:-1].searchsorted(np.inf if latest else after, "right"))
        post = replace(post, times=post.times[first:], ends=post.ends[first:])
        note_length(len(post.times))
        table, stored, sequence = self.values.add(
            version, post, settings.hold_minutes if settings else None
        )
        table, times = replace(table, warnings=post.warnings), np.trunc(post.times)
        only_settings = len(post.settings) == len(post.stored)
        if only_settings and not as_table and not has_analogue_values(table)[-1]:
            times = times[:0]  # they are kept for the states that follow
        return self._answer(
            StatesToAnswer(version, table, times, post.ends[-1], sequence, stored), settings
        )

    def _answer(
        self, asked: StatesToAnswer, settings: TableSettings | None = None
    ) -> list[dict[str, Any]]:
        study = asked.version.manifest.study
        note_length(len(asked.times))
        try:
            own = [asked] if len(asked.times) else []
            answered = list(map(self._assess, [*own, *self._outdated(asked, settings)]))
            answers = self._record(study, answered)[0] if answered else []
            # Another post may have been merged while this one was assessed.
            for again in self._outdated(asked, settings, with_own=True):
                self._record(study, [self._assess(again)])
            return answers
        except AbandonedError:
            shown = self._board.read(study)[0].current
            if shown and shown.second < asked.end <= statuses.clock() + STEP_SECONDS:
                self._board.refuse(study, "Its sender left before it was assessed.")
            raise

    def _outdated(
        self, asked: StatesToAnswer, settings: TableSettings | None, with_own: bool = False
    ) -> Iterator[StatesToAnswer]:
        """Yields the state on the page for reassessment, if a late post has changed its values."""
        if not asked.merged:
            return
        study = asked.version.manifest.study
        status, now = self._board.read(study, SINCE_OWN_CHANGE)[0], statuses.clock()
        shown = status.shown(now, self._board.settings.stale_after)
        if not (shown and shown.digest):
            return
        if shown.end < asked.end or (shown.end == asked.end and not with_own):
            return
        if shown.second - asked.end > TOLERANCE_SECONDS and shown.is_ahead(now):
            return  # its time stamp is wrong, and this post takes its place
        is_own = shown.end == asked.end and shown.second in asked.times[-1:]
        if (
            is_own
            and shown.digest == asked.digest
            and self.values.is_unchanged(study, asked.merged)
        ):
            return
        minutes = settings.hold_minutes if settings else None
        table = self.values.state(asked.version, shown.second, shown.end, minutes)
        if _digest(table) != shown.digest:
            times, sequence = table.seconds[-1:], max(asked.sequence, shown.sequence)
            yield replace(asked, states=table, times=times, end=shown.end, sequence=sequence)

    def _assess(self, asked: StatesToAnswer) -> AnsweredStates:
        study, states = asked.version.manifest.study, asked.states
        first = int(states.seconds.searchsorted(asked.times[0]))
        key, stored = (
            _learnt_key(asked),
            self._board.shared.read(study, [LEARNT, LEARNT_AHEAD], SINCE_OWN_CHANGE),
        )
        # A clock that is a few minutes fast feeds both recalibrations, so use the more recent.
        earlier = [each for each in stored.values() if (each.second or 0) <= asked.times[-1]]
        before = max(earlier, key=lambda each: each.second or 0, default=stored[key])
        told, learnt = self._recent.assess(study, states, first, before)
        if learnt.second != before.second:
            self._board.shared.change(study, list(stored), partial(_later_of, key, learnt))
        assessments = []
        for row in states.seconds.searchsorted(asked.times).tolist():
            notices = [] if self._board.settings.demo else about_the_clock(told[row - first])
            if asked.merged and isinstance(states, StateTable):
                version = self._catalog.loaded(told[row - first].version)
                notices += _about_held_settings(version, states, row)
                notices += [] if self.values.is_known(study) else [NEVER_READ]
            assessments.append(with_notices(told[row - first], notices))
        # The inputs are the rows that were answered or learnt from, and their windows.
        start = asked.times[0]
        if learnt.second is not None:
            start = before.second if before.second and before.second <= start else 0.0
        oldest = int(states.seconds.searchsorted(start - asked.version.history_seconds))
        inputs = RecordedInputs(
            study,
            asked.version.manifest.timezone,
            states.rows(slice(oldest, None)),
            asked.files,
            before if self._assessor.recalibrate else None,
        )
        return AnsweredStates(asked, assessments, inputs)

    def _record(self, study: str, answered: list[AnsweredStates]) -> list[list[dict[str, Any]]]:
        """Records the answers, and shows the last of each group. Returns them as JSON."""
        now, timezone = statuses.clock(), answered[0].inputs.timezone
        entries, standing, blobs = list[list[history.AnswerRow]](), [], []
        for each in answered:
            name = uuid.uuid4().hex
            blobs.append((name, history.packed(each.inputs.to_bytes()), each.asked.files))
            entries.append(list(self._entries(each, name, now)))
            last = entries[-1][-1]
            standing.append(_standing(each.asked, last))
            versions = {"version": last.answer["version"], "next_version": last.next_version}
            self.last_inputs[study] = last.id, replace(each.inputs, **versions)

        def write(part: list[history.AnswerRow], with_inputs: bool) -> Any:
            def in_transaction(connection: Connection, revision: int) -> None:
                for name, content, files in blobs if with_inputs else ():
                    history.write_inputs(connection, name, now, content, [f[1] for f in files])
                history.write_answers(connection, revision, timezone, part)

            return in_transaction

        # The newest answers are written first, so that the page need not wait for the rest.
        remaining, size = (
            [entry for part in entries for entry in part],
            sum(len(b[1]) for b in blobs),
        )
        while part := remaining[-ANSWERS_AT_ONCE:]:
            size += len(part) * 4 * len(str(part[-1].answer))  # about, as Python objects
            self._board.show(study, standing, write(part, bool(standing)), size)
            self._dashboard.add(study, part)
            remaining, standing, size = remaining[:-ANSWERS_AT_ONCE], [], 0
            pause_point()
        self._metrics.count(answered[0].assessments)
        return [[entry.answer for entry in part] for part in entries]

    def _entries(
        self, answered: AnsweredStates, inputs: str, now: float
    ) -> Iterator[history.AnswerRow]:
        for number, each in enumerate(answered.assessments):
            pause_point()
            second, version = each.time.timestamp(), self._catalog.loaded(each.version)
            following = version and self._assessor.tomorrow(version, each.time.date(), second)
            yield history.AnswerRow(
                f"{inputs[:16]}-{number}",
                each.study,
                second,
                answered.asked.sequence,
                now,
                inputs,
                following.manifest.version if following else None,
                each.to_dict(),
            )


def _learnt_key(asked: StatesToAnswer) -> Key:
    return LEARNT_AHEAD if statuses.is_ahead(asked.times[-1], statuses.clock()) else LEARNT


def _later_of(key: Key, learnt: Recalibration, values: Values) -> Values:
    """Stores `learnt`, unless another request or replica has since learnt from a later state."""
    if (values[key].second or 0) >= (learnt.second or 0):
        return {}
    return {LEARNT_AHEAD: Recalibration(), key: learnt}


def _read_post(
    version: Version, content: bytes, name: str, settings: TableSettings | None, as_table: bool
) -> Post:
    stated, zone = version.table_settings(settings), version.manifest.timezone
    return Post.read(
        content, name, zone, stated, version.tags, version.may_name_equipment, as_table
    )


def _standing(asked: StatesToAnswer, last: history.AnswerRow) -> StandingAnswer:
    return StandingAnswer(
        id=last.id,
        answer=last.answer,
        timezone=asked.version.manifest.timezone,
        second=last.second,
        end=asked.end,
        sequence=last.sequence,
        arrived=last.received,
        digest=asked.digest,
    )


def _digest(table: StateTable) -> str:
    """A hash of the last state's values, which does not depend on the order of the columns."""
    is_given = ~np.isnan(table.cells[-1])
    columns, values = _column_numbers(table.columns)[is_given], table.cells[-1, is_given]
    order = np.lexsort((values, columns))
    return hashlib.sha256(columns[order].tobytes() + values[order].tobytes()).hexdigest()


@lru_cache(maxsize=16)
def _column_numbers(columns: tuple[str, ...]) -> np.ndarray:
    return np.array([meter_number(Tag(column, column)) for column in columns], "<i8")


def about_the_clock(assessment: Assessment) -> list[Notice]:
    if not statuses.is_ahead(assessment.time.timestamp(), statuses.clock()):
        return []
    text = (
        "This state is stamped ahead of the service's clock, so it does not count as live. "
        "Check the sender's clock and its time zone."
    )
    return [Notice("clock", text)]


def _about_held_settings(version: Version | None, table: StateTable, row: int) -> list[Notice]:
    """Names the settings that an earlier post reported, where they differ from the plan."""
    if not version or table.age is None:
        return []
    held = []
    for place in version.unplanned_settings(table, row, np.flatnonzero(table.age[row])):
        since = datetime.fromtimestamp(table.seconds[row] - table.age[row, place], version.zone)
        held.append(
            f"{table.columns[place]} = {table.cells[row, place]:g} ({since:%Y-%m-%d %H:%M})"
        )
    text = (
        f"These values differ from the plan, and are held from the times shown: {listed(held)}. "
        "If one is wrong, send its right value, or clear it with DELETE /v1/held."
    )
    return [Notice("held", text)] if held else []
