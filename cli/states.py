"""The states that `assess` and `advise` read, and the choice of one of them with --at."""

import re
import sys
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np

from ..common.errors import InputError
from ..estimation.measurements.states import StateTable
from ..estimation.snapshots import Snapshots
from ..online.assessor import Assessor, States, Tags
from ..online.recorded_inputs import RecordedInputs
from ..tables import TableSettings


def open_states(
    argument: str, at: str | None, store: str | None, study: str | None, recalibrate: bool
) -> tuple[Assessor, States]:
    """Returns an assessor and the states to give it. With `at`, it ignores all later states."""
    states = sys.stdin.buffer.read() if argument == "-" else argument
    if at is None:
        return Assessor(store, study, recalibrate=recalibrate), states
    if RecordedInputs.find(states):
        raise InputError(
            "--at cannot be used with a file from `gridmargin history --inputs`, which repeats "
            "one answer. Choose the time with `history --from` and `--to`."
        )
    return _AssessorUpTo(_parse_time(at), store, study, recalibrate), states


class _AssessorUpTo(Assessor):
    """Reads the states only up to a given time, so that the state of that time is the last."""

    def __init__(
        self, at: datetime | time, store: str | None, study: str | None, recalibrate: bool
    ) -> None:
        super().__init__(store, study, recalibrate=recalibrate)
        self._at = at

    def read(
        self, states: States, study: str | None, settings: TableSettings | None, tags: Tags | None
    ) -> tuple[str, StateTable | Snapshots]:
        study, table = super().read(states, study, settings, tags)
        row = row_at(table.seconds, self.catalog.newest(study).zone, self._at)
        return study, table.rows(slice(row + 1))


def _parse_time(text: str) -> datetime | time:
    if re.fullmatch(r"(\d{4}-\d\d-\d\d[T ])?\d\d:\d\d(Z|[+-]\d\d:\d\d)?", text):
        try:
            return time.fromisoformat(text) if text[2] == ":" else datetime.fromisoformat(text)
        except ValueError:
            pass
    raise InputError(f"--at: {text!r} is not a time such as 09:45 or 2026-07-01T09:45.")


def row_at(seconds: np.ndarray, zone: ZoneInfo, at: datetime | time) -> int:
    """Returns the last row whose time stamp lies in the minute `at`.

    `at` is in `zone` unless it has a UTC offset. It is refused unless it fits exactly one minute.
    """
    last_row_of = {int(second // 60): row for row, second in enumerate(seconds)}

    def shown(minute: int) -> str:
        return datetime.fromtimestamp(60 * minute, zone).isoformat("T", "minutes")

    def fits(minute: int) -> bool:
        stamp = datetime.fromtimestamp(60 * minute, at.tzinfo or zone).replace(tzinfo=None)
        return at.replace(tzinfo=None) in (stamp, stamp.time())

    found = list(filter(fits, last_row_of))
    if not found:
        raise InputError(
            f"--at: no state has that time. The states run from {shown(min(last_row_of))} to "
            f"{shown(max(last_row_of))}."
        )
    if len(found) > 1:
        raise InputError(
            f"--at: {len(found)} states have that time. Give its date and UTC offset too, as in "
            f"{shown(found[-1])}."
        )
    return last_row_of[found[0]]
