"""What the operator's page shows: the standing answer, and its day so far."""

import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from datetime import UTC, date, datetime, timedelta
from typing import Any

from ...common.clock import day_start
from ..catalog import Catalog
from ..record import history
from ..record.database import DatabaseAwayError
from . import status as statuses
from .board import Board
from .status import DashboardSettings, Standing

ADVICE_SECONDS = 1.0  # a large grid's takes longer, and its Ω must not wait for that
CHARTED = ("for_time", "omega", "margins", "most_at_risk")


@dataclass
class DayCurve:
    """The best answer of each minute of one day, so that a fast feed cannot fill the memory."""

    day: date
    start: datetime
    end: datetime
    revision: int = 0  # up to which the record has been read
    minutes: dict[int, tuple[tuple[bool, float, int], dict[str, Any]]] = field(default_factory=dict)

    def add(self, answers: Iterable[Any]) -> None:
        """Each has a `second`, a `sequence` and a `summary`, as in the record."""
        start, end = self.start.timestamp(), self.end.timestamp()
        for each in (each for each in answers if start <= each.second < end):
            # A table's first rows have short windows, so an earlier answer for them is better.
            summary, minute = each.summary, int(each.second // 60)
            rank = "short_window" not in summary["warning_codes"], each.second, each.sequence
            if minute not in self.minutes or rank > self.minutes[minute][0]:
                self.minutes[minute] = rank, {key: summary[key] for key in CHARTED}

    def up_to(self, shown: Standing) -> list[dict[str, Any]]:
        earlier = sorted(minute for minute in self.minutes if minute < shown.second // 60)
        return [*(self.minutes[m][1] for m in earlier), {k: shown.answer[k] for k in CHARTED}]


class Dashboard:
    """Builds the page's data. Threads may share it."""

    def __init__(self, catalog: Catalog, board: Board) -> None:
        self._catalog, self._board = catalog, board
        self._settings: DashboardSettings = board.settings
        self._curves: dict[str, DayCurve] = {}
        self._lock = threading.Lock()

    def add(self, study: str, entries: list[history.Entry]) -> None:
        """Takes this replica's own answers, so that the curves go on while the database is away."""
        with self._lock:
            if curve := self._curves.get(study):
                curve.add(entries)

    def view(self, study: str | None) -> dict[str, Any]:
        """The page's data: for the study named, or else the first that has sent a state."""
        settings, studies = self._settings, list(self._catalog.version_states)
        names = [name for name in studies if study in (None, "", name)]
        deadline = time.monotonic() + ADVICE_SECONDS
        for name in names:
            while view := self._view_of(name):
                if not view.pop("awaits_advice") or time.monotonic() > deadline:
                    return view
                time.sleep(0.1)
        return {"settings": asdict(settings), "latest": None}

    def _view_of(self, study: str) -> dict[str, Any] | None:
        (status, alarms), settings = self._board.read(study), self._settings
        if not (shown := status.shown(now := statuses.clock(), settings.stale_after)):
            return None
        version = self._catalog.loaded(shown.answer["version"])
        awaits = not shown.advice and shown.omega is not None and shown.omega < settings.secure_from
        pending = {"reason": "The advice is being worked out.", "moves": []}
        curve = self._curve(study, shown)
        with self._lock:
            day = curve.up_to(shown)
        return {
            "settings": asdict(settings),
            "latest": shown.answer,
            "day": day,
            "advice": pending if awaits else shown.advice,
            "awaits_advice": awaits,
            "timezone": shown.timezone,
            "start": curve.start.isoformat(),
            "end": curve.end.isoformat(),
            "live": shown.is_live(now),
            "silent_seconds": now - shown.arrived,
            "refusal": status.refusal and status.refusal.reason,
            "alarms": [alarm.model_dump(mode="json") for alarm in alarms.open],
            "recording": self._board.shared.database.error is None,
            "model": version
            and {
                "operating_day": str(version.manifest.operating_day),
                "age_seconds": (datetime.now(UTC) - version.manifest.created).total_seconds(),
            },
        }

    def _curve(self, study: str, shown: Standing) -> DayCurve:
        day, curve = shown.time.date(), self._curves.get(study)
        if not curve or curve.day != day:
            start, end = (day_start(day + timedelta(days), shown.timezone) for days in (0, 1))
            curve = self._curves[study] = DayCurve(day, start, end)
        database = self._board.shared.database
        if not database.error:
            with suppress(DatabaseAwayError), database.transaction() as connection:
                span = curve.start.timestamp(), curve.end.timestamp()
                new = history.summaries(connection, study, *span, curve.revision)
                with self._lock:  # but not during the query, which may hang
                    curve.add(new)
                    curve.revision = max([curve.revision, *(each.revision for each in new)])
        return curve
