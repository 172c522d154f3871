"""Which answer is shown as the present one. The page, metrics and alarms all use it."""

import time
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, Field

from ..record.shared_state import Key
from ..version import TOLERANCE_SECONDS

# A state is live if its time stamp is at most `LIVE_SECONDS` behind the service's clock, and at
# most `CLOCK_LEAD_SECONDS` ahead of it. The values are judgements.
LIVE_SECONDS = 1800
CLOCK_LEAD_SECONDS = 120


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


class StandingAnswer(BaseModel):
    """An answer that is shown as the present one, or is a candidate for that.

    Attributes:
        id, answer: The answer's ID and its JSON, as in the database.
        timezone: The study's time zone.
        second, end: The state's time, and the last time stamp that it includes.
        sequence: The feed's revision. The answer with the higher one is based on more values.
        arrived: When a state with this time stamp first arrived. A repeat does not update it, so
            a sender that only repeats itself counts as having stopped.
        digest: A hash of the state's values, to detect a change in them. Empty for a snapshot.
        advice: The advice that the page shows, or None until it has been computed.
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
        """The lowest Ω of any sub-model, or None if the answer has no Ω."""
        return min(self.answer["omega"].values(), default=None)

    def horizons_to_advise(self, settings: DashboardSettings) -> list[int]:
        """The horizons, in minutes ahead, for which advice is needed.

        One is the first horizon whose Ω is below `secure_from`. The horizon with the lowest Ω is
        added if it is below `insecure_below` and the first is not. Advice for the first alone could
        miss a deep fall, and advice for the lowest alone could come too late for the first.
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

    def is_worse_than(self, other: "StandingAnswer") -> bool:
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


class AnswerStatus(BaseModel):
    """The answers from which one study's present answer is chosen.

    Attributes:
        current: The answer for the latest state whose time stamp can be believed.
        suspect_stamp: One that arrived later, but is stamped ahead of the clock, or just before
            `current`. It is shown whenever it is the worse of the two.
        refusal: The last refused state. It is cleared when a later state is answered.
    """

    model_config = ConfigDict(frozen=True, populate_by_name=True)

    current: StandingAnswer | None = None
    # The database stores this field under its alias, which must never change.
    suspect_stamp: StandingAnswer | None = Field(
        default=None, validation_alias="doubtful", serialization_alias="doubtful"
    )
    refusal: Refusal | None = None

    def alarm_time(self, now: float, settings: DashboardSettings) -> int:
        """The time that an alarm is stamped with. A demo's alarms follow its simulated day."""
        return int(self.current.second if settings.demo and self.current else now)

    def shown(self, now: float, stale_after: float) -> StandingAnswer | None:
        current, suspect_stamp = self._caught_up(now)
        if not (current and suspect_stamp):
            return current or suspect_stamp
        fresh = [each for each in (current, suspect_stamp) if now - each.arrived <= stale_after]
        if len(fresh) < 2 and suspect_stamp.second > current.second:
            return max(current, suspect_stamp, key=lambda each: each.arrived)
        replaces = suspect_stamp.second > current.second and not current.is_live(now)
        return suspect_stamp if replaces or suspect_stamp.is_worse_than(current) else current

    def is_trusted(self, now: float, stale_after: float) -> bool:
        """Whether the shown Ω can be acted on."""
        if not (shown := self.shown(now, stale_after)) or self.refusal:
            return False
        is_fresh = now - shown.arrived <= stale_after
        return bool(shown.answer["trusted"] and is_fresh and shown.is_live(now))

    def with_answer(self, new: StandingAnswer, now: float, stale_after: float) -> "AnswerStatus":
        """Returns the status after a new answer. One for old data sent late changes nothing."""
        current, suspect_stamp = self._caught_up(now)
        is_news = True  # a state that is answered again says nothing about what came after it
        for old in (current, suspect_stamp):
            if old and old.second == new.second:
                if old.sequence > new.sequence:
                    return self
                new, is_news = new.model_copy(update={"arrived": old.arrived}), False
        if new.is_ahead(now):
            if suspect_stamp and _is_backfill(new, suspect_stamp, now, stale_after):
                return self
            suspect_stamp = new
        elif not (current and _is_backfill(new, current, now, stale_after)):
            current = new
            if suspect_stamp and is_news and _is_superseded(suspect_stamp, new, now):
                suspect_stamp = None
        elif current.second - new.second <= TOLERANCE_SECONDS and new.sequence > current.sequence:
            suspect_stamp, is_news = new, False
        else:
            return self
        is_answered = is_news and self.refusal and self.refusal.sequence < new.sequence
        refusal = None if is_answered else self.refusal
        return AnswerStatus(current=current, suspect_stamp=suspect_stamp, refusal=refusal)

    def with_advice(self, answer: str, advice: dict[str, Any]) -> "AnswerStatus":
        advised = {
            name: standing.model_copy(update={"advice": advice})
            for name, standing in (("current", self.current), ("suspect_stamp", self.suspect_stamp))
            if standing and standing.id == answer
        }
        return self.model_copy(update=advised)

    def _caught_up(self, now: float) -> tuple[StandingAnswer | None, StandingAnswer | None]:
        """A state that was ahead of the clock becomes the current one when its time has come."""
        current, suspect_stamp = self.current, self.suspect_stamp
        is_later = suspect_stamp and (not current or suspect_stamp.second > current.second)
        if suspect_stamp and is_later and not suspect_stamp.is_ahead(now):
            return suspect_stamp, None
        return current, suspect_stamp


def _is_superseded(suspect_stamp: StandingAnswer, new: StandingAnswer, now: float) -> bool:
    """Whether `new` replaces `suspect_stamp`.

    A state from a slightly fast clock may really be the newer one, so it is kept.
    """
    if not suspect_stamp.is_ahead(now):
        return True
    return new.is_live(now) and is_far_ahead(suspect_stamp.second, now)


def _is_backfill(new: StandingAnswer, old: StandingAnswer, now: float, stale_after: float) -> bool:
    """Whether `new` is old data sent late, which must not replace `old` on the page.

    A state that was live when it arrived is never replaced by an earlier one. Any other state is
    part of a replay, or has a wrong time stamp. It is replaced by a state of another day, or once
    its sender has stopped, or by a worse answer if it is ahead of the clock.
    """
    if new.second >= old.second:
        return False
    if old.is_ahead(now) and new.is_worse_than(old):
        return False
    goes_on = new.time.date() == old.time.date() and now - old.arrived <= stale_after
    return goes_on or old.is_live(old.arrived) or old.is_live(now)


def model_key(name: str, model: type[BaseModel]) -> Key:
    return Key(
        name,
        model(),
        lambda v: v.model_dump_json(by_alias=True).encode(),
        model.model_validate_json,
    )


STATUS = model_key("status", AnswerStatus)
