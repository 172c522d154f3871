"""Decides when an alarm is raised and when it ends.

An alarm is raised at once. It ends only when its cause has been absent from every state for
`alarm_delay` seconds, so a cause that comes and goes gives a single alarm.
"""

import hashlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict
from sqlalchemy import Connection, select

from ..answer import CAUSES, Effect
from ..record import tables
from .status import AnswerStatus, DashboardSettings, StandingAnswer, model_key

AlarmKind = Literal["low_omega", "untrusted", "no_data", "not_live", "recalibrated"]
ENDINGS: dict[AlarmKind, str] = {
    "low_omega": "Ω is back at its limit or above.",
    "untrusted": "Ω is trusted again.",
    "no_data": "States are arriving again.",
    "not_live": "The states are live again.",
    "recalibrated": "The forecasts no longer need a large correction.",
}
# At most this many messages wait for the webhook, and the oldest are dropped first. The value is a
# judgement.
MOST_MESSAGES = 200
DOUBTING_CODES = {code for code, effect in CAUSES.values() if effect != Effect.NONE}


class Alarm(BaseModel):
    """One alarm, from when it is raised until it ends. Its times have the study's offset."""

    model_config = ConfigDict(frozen=True)

    id: str
    study: str
    kind: AlarmKind
    cause: str
    severe: bool = False  # for `low_omega`: Ω has been below `insecure_below`
    raised: datetime
    ended: datetime | None = None
    acknowledged: datetime | None = None
    acknowledged_by: str | None = None


class Message(BaseModel):
    """A change of an alarm, which waits to be sent to the webhook."""

    id: str
    body: dict[str, Any]
    first_try: float | None = None
    claimed_until: float = 0.0  # no other replica sends it before then


class Finding(NamedTuple):
    """The result of testing for one kind of alarm. `cause` is None if all is well.

    If the test cannot be made, there is no Finding, and an open alarm stays open.
    """

    kind: AlarmKind
    cause: str | None
    severe: bool = False


class Alarms(BaseModel):
    """One study's alarms."""

    last: dict[AlarmKind, Alarm] = {}  # the latest alarm of each kind, whether open or ended
    # The time of the first state that was free of the cause.
    absent_since: dict[AlarmKind, float] = {}
    not_live_since: float | None = None  # on the service's clock
    messages: list[Message] = []

    @property
    def open(self) -> list[Alarm]:
        return [alarm for alarm in self.last.values() if not alarm.ended]

    def updated(
        self, study: str, status: AnswerStatus, now: float, settings: DashboardSettings, sends: bool
    ) -> "Alarms":
        """The alarms that `status` gives. `sends` says whether there is a webhook."""
        shown, after = status.shown(now, settings.stale_after), self._copy()
        is_live = shown and (shown.is_live(now) or settings.demo)
        after.not_live_since = None if is_live else self.not_live_since or now
        zone = ZoneInfo(shown.timezone if shown else "UTC")
        moment = datetime.fromtimestamp(status.alarm_time(now, settings), zone)
        second = shown.second if shown else 0.0
        findings = {each.kind: each for each in after._findings(status, shown, now, settings)}
        after.absent_since = {
            kind: min(self.absent_since.get(kind, second), second)
            for kind, finding in findings.items()
            if not finding.cause and any(alarm.kind == kind for alarm in self.open)
        }
        for kind, cause, severe in findings.values():
            alarm = next((each for each in self.open if each.kind == kind), None)
            if cause and not alarm:
                name = hashlib.sha256(f"{study} {kind} {now}".encode()).hexdigest()[:16]
                alarm = Alarm(
                    id=name, study=study, kind=kind, cause=cause, severe=severe, raised=moment
                )
                after._note(alarm, "raised", cause, sends)
            elif cause and alarm and severe and not alarm.severe:
                unseen = {"acknowledged": None, "acknowledged_by": None}
                alarm = alarm.model_copy(update={"cause": cause, "severe": True} | unseen)
                after._note(alarm, "worsened", cause, sends)
            elif alarm and not cause:
                absent = second - after.absent_since[kind]
                if kind == "no_data" or absent >= settings.alarm_delay:
                    del after.absent_since[kind]
                    ended = alarm.model_copy(update={"ended": moment})
                    after._note(ended, "ended", ENDINGS[kind], sends)
        return after

    def _findings(
        self,
        status: AnswerStatus,
        shown: StandingAnswer | None,
        now: float,
        settings: DashboardSettings,
    ) -> Iterator[Finding]:
        refused = f"A state was refused. {status.refusal.reason}" if status.refusal else None
        if not shown:
            if refused:
                yield Finding("untrusted", refused)
            if now - (self.not_live_since or now) > max(settings.stale_after, settings.alarm_delay):
                yield Finding("no_data", "No state has been answered since the service started.")
            return
        answer, when = shown.answer, f"{shown.time:%Y-%m-%d %H:%M}"
        if now - shown.arrived > settings.stale_after and not settings.demo:
            yield Finding("no_data", f"Data has stopped. The last state is that of {when}.")
            return
        yield Finding("no_data", None)

        if (omega := shown.omega) is not None and omega < settings.secure_from:
            due = datetime.fromisoformat(answer["for_time"])
            cause = (  # Ω is rounded down, as on the page
                f"Ω has fallen to {int(1000 * omega) / 10}% for {due:%Y-%m-%d %H:%M}, below "
                f"{100 * settings.secure_from:g}%. Most at risk is {answer['most_at_risk']}."
            )
            yield Finding("low_omega", cause, omega < settings.insecure_below)
        elif answer["trusted"] and not status.refusal:
            yield Finding("low_omega", None)

        if refused:
            yield Finding("untrusted", refused)
        elif not answer["trusted"]:
            warnings = zip(answer["warning_codes"], answer["warnings"], strict=True)
            why = " ".join(text for code, text in warnings if code in DOUBTING_CODES)
            yield Finding("untrusted", f"The state of {when} has no trusted Ω. {why}")
        else:
            yield Finding("untrusted", None)

        if shown.omega is not None:
            by_code = dict(zip(answer["warning_codes"], answer["warnings"], strict=True))
            yield Finding("recalibrated", by_code.get("recalibrated"))

        if self.not_live_since is None:
            yield Finding("not_live", None)
        elif now - self.not_live_since >= settings.alarm_delay:
            side = "ahead of" if shown.is_ahead(now) else "behind"
            minutes = abs(shown.second - now) / 60
            cause = f"The states are not live. That of {when} is {minutes:.0f} minutes {side}"
            yield Finding("not_live", f"{cause} the service's clock.")

    def acknowledged(self, alarm: Alarm, sends: bool) -> "Alarms":
        """Returns a copy with `alarm`'s acknowledgement, unless that alarm already has one."""
        last, after = self.last.get(alarm.kind), self._copy()
        if last and last.id == alarm.id and not last.acknowledged:
            fields = alarm.model_dump(include={"acknowledged", "acknowledged_by"})
            by = f" by {alarm.acknowledged_by}" if alarm.acknowledged_by else ""
            after._note(last.model_copy(update=fields), "acknowledged", f"It was seen{by}.", sends)
        return after

    def _copy(self) -> "Alarms":
        """Returns a copy in which `_note` can record an alarm without changing the original."""
        return self.model_copy(update={"last": dict(self.last)})

    def _note(self, alarm: Alarm, change: str, text: str, sends: bool) -> None:
        self.last[alarm.kind] = alarm
        body = {
            "event": alarm.kind,
            "state": change,
            "text": f"gridmargin {alarm.study}: {alarm.kind} {change}. {text}",
            "study": alarm.study,
            "cause": alarm.cause,
            "alarm": alarm.model_dump(mode="json"),
        }
        if sends:
            message = Message(id=f"{alarm.id} {change} {alarm.severe}", body=body)
            self.messages = [*self.messages, message][-MOST_MESSAGES:]


ALARMS = model_key("alarms", Alarms)


def write_alarms(connection: Connection, alarms: list[Alarm]) -> None:
    rows = [
        {
            "id": alarm.id,
            "study": alarm.study,
            "raised": alarm.raised.timestamp(),
            "ended": alarm.ended and alarm.ended.timestamp(),
            "alarm": alarm.model_dump(mode="json"),
        }
        for alarm in alarms
    ]
    tables.upsert(connection, tables.alarms, rows)


def read_alarms(connection: Connection, study: str, start: float, end: float) -> list[Alarm]:
    """Reads the alarms that were open at any time from `start` to `end`."""
    columns = tables.alarms.c
    query = select(columns.alarm).where(columns.study == study, columns.raised <= end)
    query = query.where(columns.ended.is_(None) | (columns.ended >= start))
    return list(map(Alarm.model_validate, connection.scalars(query.order_by(columns.raised))))


def read_unacknowledged(connection: Connection, study: str) -> list[Alarm]:
    columns = tables.alarms.c
    unseen = columns.alarm["acknowledged"].as_string().is_(None)
    query = select(columns.alarm).where(columns.study == study, unseen)
    return list(map(Alarm.model_validate, connection.scalars(query)))


def read_alarm(connection: Connection, name: str) -> Alarm | None:
    found = connection.scalar(select(tables.alarms.c.alarm).filter_by(id=name))
    return Alarm.model_validate(found) if found else None
