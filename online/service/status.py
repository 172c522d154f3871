"""Which answer is shown as the present one. The page, metrics and alarms all use it."""

import time
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict

from ..record.shared_state import Key
from ..version import TOLERANCE_SECONDS

LIVE_SECONDS = 1800  # a state that is further behind the clock is not live
CLOCK_LEAD_SECONDS = 120  # and neither is one that is further ahead of it


def clock() -> float:
    """Seconds since 1970. The service reads the time only here."""
    return time.time()


@dataclass(frozen=True)
class DashboardSettings:
    """The options of `gridmargin serve` that say what is secure, and what is an alarm."""

    secure_from: float = 0.95
    insecure_below: float = 0.5
    stale_after: float = 1200.0  # seconds
    demo: bool = False
    alarm_delay: float = 600.0  # seconds


class Standing(BaseModel):
    """An answer that is shown, or may be.

    Attributes:
        id, answer: As they are recorded.
        timezone: The study's.
        second, end: The state's time, and the last time stamp that it includes.
        sequence: The feed's revision. Of two answers, that with the higher knew more.
        arrived: When a state of this time first arrived. A sender that repeats itself has stopped.
        digest: Differs between two states of one time if their values do. Empty for a snapshot.
        advice: As the page shows it, once it is found.
    """

    model_config = ConfigDict(frozen=True)

    id: str
    answer: dict[str, Any]
    timezone: str
    second: float
    end: float
    sequence: int
    arrived: float
    digest: str = ""
    advice: dict[str, Any] | None = None

    @cached_property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.second, ZoneInfo(self.timezone))

    @property
    def omega(self) -> float | None:
        """The lowest sub-model's."""
        return min(self.answer["omega"].values(), default=None)

    def horizons_to_advise(self, settings: DashboardSettings) -> list[int]:
        """The minutes to the first Ω that is too low, and to the lowest if only that is insecure.

        Advice for the first alone could leave out a deep fall, and advice for the lowest alone
        could come too late for the first.
        """
        omegas = {each["minutes"]: min(each["omega"].values()) for each in self.answer["horizons"]}
        if not (low := [minutes for minutes in omegas if omegas[minutes] < settings.secure_from]):
            return []
        first, lowest = low[0], min(low, key=omegas.__getitem__)
        deepens = omegas[lowest] < settings.insecure_below <= omegas[first]
        return [first, lowest] if deepens else [first]

    def awaits_advice(self, settings: DashboardSettings) -> bool:
        return not self.advice and bool(self.horizons_to_advise(settings))

    def is_ahead(self, now: float) -> bool:
        return is_ahead(self.second, now)

    def is_live(self, now: float) -> bool:
        return not self.is_ahead(now) and now - self.second <= LIVE_SECONDS

    def is_worse_than(self, other: "Standing") -> bool:
        if other.answer["trusted"] and not self.answer["trusted"]:
            return True
        return (self.omega or 0.0) < (other.omega or 0.0)


def is_ahead(second: float, now: float) -> bool:
    return second - now > CLOCK_LEAD_SECONDS


def is_far_ahead(second: Any, now: float) -> Any:
    """Whether a time stamp, or each of an array, is wrong by more than a clock would drift."""
    return second - now > LIVE_SECONDS


class Refusal(BaseModel):
    """A live state that could not be assessed. The grid may have changed since the last answer."""

    sequence: int
    reason: str


class Status(BaseModel):
    """One study's present.

    Attributes:
        current: The answer for the latest state whose time stamp can be believed.
        doubtful: One that arrived later, but is stamped ahead of the clock, or just before
            `current`. It is shown whenever it is the worse of the two.
        refusal: Stands until a later state is answered.
    """

    model_config = ConfigDict(frozen=True)

    current: Standing | None = None
    doubtful: Standing | None = None
    refusal: Refusal | None = None

    def alarm_time(self, now: float, settings: DashboardSettings) -> int:
        """The time that an alarm is stamped with. A demo's alarms follow its simulated day."""
        return int(self.current.second if settings.demo and self.current else now)

    def shown(self, now: float, stale_after: float) -> Standing | None:
        current, doubtful = self._caught_up(now)
        if not (current and doubtful):
            return current or doubtful
        fresh = [each for each in (current, doubtful) if now - each.arrived <= stale_after]
        if len(fresh) < 2 and doubtful.second > current.second:
            return max(current, doubtful, key=lambda each: each.arrived)
        replaces = doubtful.second > current.second and not current.is_live(now)
        return doubtful if replaces or doubtful.is_worse_than(current) else current

    def is_trusted(self, now: float, stale_after: float) -> bool:
        """Whether the shown Ω can be acted on."""
        if not (shown := self.shown(now, stale_after)) or self.refusal:
            return False
        is_fresh = now - shown.arrived <= stale_after
        return bool(shown.answer["trusted"] and is_fresh and shown.is_live(now))

    def with_answer(self, new: Standing, now: float, stale_after: float) -> "Status":
        """The status once an answer has been given. That for a backfill changes nothing."""
        current, doubtful = self._caught_up(now)
        is_news = True  # a state that is answered again says nothing about what came after it
        for old in (current, doubtful):
            if old and old.second == new.second:
                if old.sequence > new.sequence:
                    return self
                new, is_news = new.model_copy(update={"arrived": old.arrived}), False
        if new.is_ahead(now):
            if doubtful and _is_backfill(new, doubtful, now, stale_after):
                return self
            doubtful = new
        elif not (current and _is_backfill(new, current, now, stale_after)):
            current = new
            if doubtful and is_news and _is_superseded(doubtful, new, now):
                doubtful = None
        elif current.second - new.second <= TOLERANCE_SECONDS and new.sequence > current.sequence:
            doubtful, is_news = new, False
        else:
            return self
        is_answered = is_news and self.refusal and self.refusal.sequence < new.sequence
        refusal = None if is_answered else self.refusal
        return Status(current=current, doubtful=doubtful, refusal=refusal)

    def with_advice(self, answer: str, advice: dict[str, Any]) -> "Status":
        advised = {
            name: standing.model_copy(update={"advice": advice})
            for name, standing in (("current", self.current), ("doubtful", self.doubtful))
            if standing and standing.id == answer
        }
        return self.model_copy(update=advised)

    def _caught_up(self, now: float) -> tuple[Standing | None, Standing | None]:
        """A state that was ahead of the clock becomes the current one when its time has come."""
        current, doubtful = self.current, self.doubtful
        is_later = doubtful and (not current or doubtful.second > current.second)
        if doubtful and is_later and not doubtful.is_ahead(now):
            return doubtful, None
        return current, doubtful


def _is_superseded(doubtful: Standing, new: Standing, now: float) -> bool:
    """Whether `new` replaces `doubtful`. One from a slightly fast clock may be newer, and stays."""
    if not doubtful.is_ahead(now):
        return True
    return new.is_live(now) and is_far_ahead(doubtful.second, now)


def _is_backfill(new: Standing, old: Standing, now: float, stale_after: float) -> bool:
    """Whether `new` is of an earlier time, and `old` is to stay.

    A state that was live when it came always stays. Any other is part of a replay, or has a wrong
    time stamp, so it gives way to another day, or once its sender has stopped.
    """
    if new.second >= old.second:
        return False
    if old.is_ahead(now) and new.is_worse_than(old):
        return False
    goes_on = new.time.date() == old.time.date() and now - old.arrived <= stale_after
    return goes_on or old.is_live(old.arrived) or old.is_live(now)


def model_key(name: str, model: type[BaseModel]) -> Key:
    return Key(name, model(), lambda v: v.model_dump_json().encode(), model.model_validate_json)


STATUS = model_key("status", Status)
