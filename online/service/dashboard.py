"""What the operator's page shows: each study's current day of assessments."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from typing import Any

from ...common.clock import day_start
from ...common.errors import GridmarginError
from ..answer import Advice, Assessment, as_json
from ..catalog import Catalog

LIVE_WITHIN = timedelta(minutes=30)
CLOCK_LEAD = timedelta(minutes=2)  # short, since a live state keeps earlier ones off the dashboard
ADVICE_SECONDS = 1.0  # a large grid's takes longer, and its Ω must not wait for that


@dataclass(frozen=True)
class DashboardSettings:
    secure_from: float = 0.95
    insecure_below: float = 0.5
    stale_after: float = 1200.0  # seconds
    demo: bool = False


@dataclass(frozen=True)
class Feed:
    latest: Assessment
    day: dict[int, Assessment]  # by minute, so that a fast feed cannot fill the memory
    arrived: float  # when `latest.time` last changed: a sender that repeats itself has stopped
    # For `latest`. It is run once, and only if a page is open.
    advise: Callable[[], Future[Advice]] | None

    def silent_seconds(self) -> float:
        return time.monotonic() - self.arrived


class Dashboard:
    """Written from one thread. Each write replaces `feeds`, so any thread may read."""

    def __init__(self, catalog: Catalog, settings: DashboardSettings) -> None:
        self.settings = settings
        self.feeds: dict[str, Feed] = {}
        self._catalog, self._adviser = catalog, ThreadPoolExecutor(1)

    def show(
        self, assessments: list[Assessment], advise: Callable[[float], Advice] | None = None
    ) -> None:
        """Shows the last of the assessments, unless that would displace a later live state."""
        latest = assessments[-1]
        feed = self.feeds.get(latest.study)
        if feed and not self.settings.demo and _would_displace(latest, feed.latest):
            return
        # A table's first rows have short windows, so what is on the dashboard already is better.
        rows = [*assessments, *(feed.day.values() if feed else ()), latest]
        date, now = latest.time.date(), _minute(latest)
        day = {_minute(row): row for row in rows if row.time.date() == date and _minute(row) <= now}
        arrived = feed.arrived if feed and feed.latest.time == latest.time else time.monotonic()
        once = advise and cache(partial(self._adviser.submit, self._advise, latest, advise))
        self.feeds = self.feeds | {latest.study: Feed(latest, day, arrived, once)}

    def view(self, study: str | None) -> dict[str, Any]:
        """The page's data: for the study named, or else the first that has sent a state."""
        feeds = self.feeds
        feed = feeds.get(study or next(iter(feeds), ""))
        view: dict[str, Any] = {"settings": asdict(self.settings), "latest": None}
        if feed is None:
            return view
        latest = feed.latest
        zone = str(latest.time.tzinfo)
        version = self._catalog.loaded(latest.version)
        return view | {
            "latest": latest.to_dict(),
            "day": [_for_the_charts(feed.day[minute]) for minute in sorted(feed.day)],
            "advice": self._advice(feed),
            "timezone": zone,
            "start": day_start(latest.time.date(), zone).isoformat(),
            "end": day_start(latest.time.date() + timedelta(days=1), zone).isoformat(),
            "live": _is_live(latest),
            "silent_seconds": feed.silent_seconds(),
            "model": version
            and {
                "operating_day": str(version.manifest.operating_day),
                "age_seconds": (datetime.now(UTC) - version.manifest.created).total_seconds(),
            },
        }

    def _advise(self, latest: Assessment, advise: Callable[[float], Advice]) -> Advice:
        if self.feeds[latest.study].latest is not latest:  # or a fast feed would build a queue
            raise GridmarginError("a later state has arrived")
        return advise(self.settings.secure_from)

    def _advice(self, feed: Feed) -> dict[str, Any] | None:
        lowest = min(feed.latest.omega.values(), default=1.0)
        if not feed.advise or lowest >= self.settings.secure_from:
            return None
        try:
            advice = feed.advise().result(ADVICE_SECONDS)
        except TimeoutError:
            return {"reason": "The advice is being worked out.", "moves": []}
        except GridmarginError as error:  # its version may have been rolled back since
            return {"reason": f"No advice: {error}", "moves": []}
        return {"reason": advice.reason, "moves": as_json(advice.moves)}


def _for_the_charts(row: Assessment) -> dict[str, Any]:
    return {
        key: as_json(getattr(row, key)) for key in ("for_time", "omega", "margins", "most_at_risk")
    }


def _would_displace(new: Assessment, shown: Assessment) -> bool:
    return _is_live(shown) and (_minute(new) < _minute(shown) or not _is_live(new))


def _is_live(assessment: Assessment) -> bool:
    return -CLOCK_LEAD <= datetime.now(UTC) - assessment.time <= LIVE_WITHIN


def _minute(assessment: Assessment) -> int:
    return int(assessment.time.timestamp()) // 60
