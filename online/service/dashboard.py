"""The data for the operator's page: the present or a past answer, and that day's curves."""

import threading
import time
from collections import OrderedDict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from sqlalchemy import Connection

from ...common.clock import day_start
from ..catalog import Catalog
from ..record import history
from ..record.database import DatabaseAwayError
from . import look_back
from . import status as statuses
from .board import StatusBoard, shown_advice
from .status import DashboardSettings, StandingAnswer

# The page waits this long for advice, and then shows Ω without it. Advice takes longer on a large
# grid, and must not delay Ω. The value is a judgement.
ADVICE_SECONDS = 1.0
CHARTED = ("for_time", "omega", "margins", "most_at_risk", "trusted")
# The curves of this many days are cached for each study. The value is a judgement.
DAYS_IN_MEMORY = 3


@dataclass
class DayCurve:
    """One day's answers for the charts. One is kept for each minute, which limits the memory."""

    start: datetime
    end: datetime
    revision: int = 0  # up to which the record has been read
    minutes: dict[int, tuple[tuple[bool, float, int], dict[str, Any]]] = field(default_factory=dict)

    def add(self, answers: Iterable[Any]) -> None:
        """Adds answers, each with the record's fields `second`, `sequence` and `summary`."""
        start, end = self.start.timestamp(), self.end.timestamp()
        for each in (each for each in answers if start <= each.second < end):
            summary, minute = each.summary, int(each.second // 60)
            rank = look_back.preference(summary["warning_codes"], each.second, each.sequence)
            if minute not in self.minutes or rank > self.minutes[minute][0]:
                self.minutes[minute] = rank, {key: summary[key] for key in CHARTED}

    def whole(self) -> list[dict[str, Any]]:
        return [self.minutes[minute][1] for minute in sorted(self.minutes)]

    def up_to(self, shown: StandingAnswer) -> list[dict[str, Any]]:
        earlier = sorted(minute for minute in self.minutes if minute < shown.second // 60)
        return [*(self.minutes[m][1] for m in earlier), {k: shown.answer[k] for k in CHARTED}]


class Dashboard:
    """Builds the page's data. Threads may share it."""

    def __init__(self, catalog: Catalog, board: StatusBoard) -> None:
        self._catalog, self._board = catalog, board
        self._settings: DashboardSettings = board.settings
        self._curves: dict[str, OrderedDict[date, DayCurve]] = {}  # least recently used first
        self._lock = threading.Lock()

    def add(self, study: str, entries: list[history.AnswerRow]) -> None:
        """Adds this replica's answers directly, so that the curves survive a database outage."""
        with self._lock:
            for curve in self._curves.get(study, {}).values():
                curve.add(entries)

    def view(self, study: str | None) -> dict[str, Any]:
        """The live view of the study named, or else of the first that has sent a state.

        `study` is None if there is no such study, and `latest` is None if there is no state.
        """
        studies = list(self._catalog.version_states)
        names = [name for name in studies if study in (None, "", name)]
        deadline, present = time.monotonic() + ADVICE_SECONDS, None
        for name in names:
            while (present := self._present(name)) and present["awaits_advice"]:
                if time.monotonic() > deadline:
                    break
                time.sleep(0.1)
            if present:
                break
        chosen = name if present else next(iter(names), None)
        alarms = {name: self._board.alarms_to_show(name) for name in studies}
        version = self._catalog.newest_if_any(chosen) if chosen else None
        return {
            "settings": asdict(self._settings),
            "study": chosen,
            "timezone": version.manifest.timezone if version else "UTC",
            "studies": [
                {"name": name, "unacknowledged": sum(not a.acknowledged for a in alarms[name])}
                for name in studies
            ],
            "alarms": [alarm.model_dump(mode="json") for alarm in alarms.get(chosen or "", ())],
            "clock": statuses.clock(),
            "recording": self._board.shared.database.error is None,
            "latest": None,
        } | (present or {})

    def past_view(
        self, connection: Connection, study: str, zone: ZoneInfo, second: float
    ) -> dict[str, Any]:
        """The recorded answer for the last state up to that time, with the whole of its day.

        `previous` and `next` are the times of the states on either side of it.
        """
        recorded = look_back.answer_at(connection, study, second)
        day = datetime.fromtimestamp(recorded.second if recorded else second, zone).date()
        curve = self._curve(study, day, zone.key)
        self._read_into(curve, connection, study)
        with self._lock:
            points = curve.whole()
        view = {
            "settings": asdict(self._settings),
            "study": study,
            "timezone": zone.key,
            "asked": second,
            "next": look_back.state_after(connection, study, second),
            "day": points,
            "start": curve.start.isoformat(),
            "end": curve.end.isoformat(),
            "latest": None,
        }
        if recorded:
            view |= {
                "id": recorded.id,
                "latest": recorded.answer,
                "advice": recorded.advice and shown_advice(recorded.advice),
                "previous": look_back.state_before(connection, study, recorded.second),
            }
        return view

    def _present(self, study: str) -> dict[str, Any] | None:
        status, settings = self._board.read(study)[0], self._settings
        if not (shown := status.shown(now := statuses.clock(), settings.stale_after)):
            return None
        version = self._catalog.loaded(shown.answer["version"])
        curve = self._curve(study, shown.time.date(), shown.timezone)
        database = self._board.shared.database
        if not database.error:
            with suppress(DatabaseAwayError), database.transaction() as connection:
                self._read_into(curve, connection, study)
        with self._lock:
            day = curve.up_to(shown)
        return {
            "id": shown.id,
            "latest": shown.answer,
            "day": day,
            "advice": shown.advice,
            "awaits_advice": shown.awaits_advice(settings),
            "timezone": shown.timezone,
            "start": curve.start.isoformat(),
            "end": curve.end.isoformat(),
            "live": shown.is_live(now),
            "ahead": shown.is_ahead(now),
            "silent_seconds": now - shown.arrived,
            "refusal": status.refusal and status.refusal.reason,
            "model": version
            and {
                "operating_day": str(version.manifest.operating_day),
                "age_seconds": (datetime.now(UTC) - version.manifest.created).total_seconds(),
            },
        }

    def _curve(self, study: str, day: date, timezone: str) -> DayCurve:
        with self._lock:
            curves = self._curves.setdefault(study, OrderedDict())
            if day not in curves:
                curves[day] = DayCurve(*(day_start(day + timedelta(n), timezone) for n in (0, 1)))
            curves.move_to_end(day)
            if len(curves) > DAYS_IN_MEMORY:
                curves.popitem(last=False)
            return curves[day]

    def _read_into(self, curve: DayCurve, connection: Connection, study: str) -> None:
        span = curve.start.timestamp(), curve.end.timestamp()
        new = history.summaries(connection, study, *span, curve.revision)
        with self._lock:  # but not during the query, which may hang
            curve.add(new)
            curve.revision = max([curve.revision, *(each.revision for each in new)])
