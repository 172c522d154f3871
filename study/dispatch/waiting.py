"""Waits for dispatch files that have not arrived yet."""

from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from typing import TypeVar
from zoneinfo import ZoneInfo

from tenacity import RetryCallState, Retrying, retry_if_exception_type, wait_exponential

from ...common.errors import MissingInputError

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2.0, 120.0
LONGEST_WAIT = timedelta(hours=24)

Loaded = TypeVar("Loaded")


def deadline_for(day: date, deadline: time | None, timezone: str) -> datetime | None:
    """Returns the time `deadline` on the day before the operating day."""
    if deadline is None:
        return None
    zone = deadline.tzinfo or ZoneInfo(timezone)
    return datetime.combine(day - timedelta(days=1), deadline, zone)


def wait_for(
    load: Callable[[], Loaded], until: datetime | None, on_late: Callable[[str], None]
) -> Loaded:
    """Calls `load` again until the deadline, for as long as it raises `MissingInputError`.

    Any other error is raised at once. A deadline more than LONGEST_WAIT away suggests a mistyped
    date, so `load` is then called only once. `on_late` gets the message of each failed attempt.
    """
    if until is None or until - datetime.now(UTC) > LONGEST_WAIT:
        return load()

    def seconds_left() -> float:
        return max((until - datetime.now(UTC)).total_seconds(), 0)

    def tell(attempt: RetryCallState) -> None:
        on_late(str(attempt.outcome and attempt.outcome.exception()))

    backoff = wait_exponential(FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS)
    try:
        return Retrying(
            retry=retry_if_exception_type(MissingInputError),
            stop=lambda _: not seconds_left(),
            wait=lambda attempt: min(backoff(attempt), seconds_left()),
            before_sleep=tell,
            reraise=True,
        )(load)
    except MissingInputError as error:
        raise MissingInputError(f"{error} (the deadline was {until:%Y-%m-%d %H:%M %Z})") from None
