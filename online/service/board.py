"""Each study's status and alarms, which all replicas share and update in one transaction."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import Any

from sqlalchemy import Connection

from ..record.database import DatabaseAwayError
from ..record.shared_state import SharedState, Values
from . import status as statuses
from .alarms import ALARMS, Alarm, Alarms, Message, read_alarm, read_unacknowledged, write_alarms
from .status import STATUS, AnswerStatus, DashboardSettings, Refusal, StandingAnswer

Write = Callable[[Connection, int], None]  # gets the study's revision


def shown_advice(advice: dict[str, Any]) -> dict[str, Any]:
    """The advice without its whole assessments, which are large and not shown."""
    shown = {key: value for key, value in advice.items() if key not in ("before", "after")}
    return shown | {"later": shown_advice(advice["later"])} if "later" in advice else shown


class StatusBoard:
    """Reads and changes the status and the alarms. `sends` says whether there is a webhook."""

    def __init__(self, shared: SharedState, settings: DashboardSettings, sends: bool) -> None:
        self.shared, self.settings, self._sends = shared, settings, sends

    def read(self, study: str, max_age: float = 0.0) -> tuple[AnswerStatus, Alarms]:
        values = self.shared.read(study, [STATUS, ALARMS], max_age)
        return values[STATUS], values[ALARMS]

    def show(self, study: str, answers: list[StandingAnswer], write: Write, size: int) -> None:
        """Applies these answers in order, and runs `write` in the same transaction."""
        now = statuses.clock()

        def with_answers(status: AnswerStatus) -> AnswerStatus:
            for answer in answers:
                if self.settings.demo:  # its day begins again and again
                    status = AnswerStatus(current=answer)
                else:
                    status = status.with_answer(answer, now, self.settings.stale_after)
            return status

        self._change(study, with_answers, write=write, size=size)

    def refuse(self, study: str, reason: str) -> None:
        """Marks the shown answer as not trusted, until a later state has been answered."""
        _, sequence = self.shared.change(study, [], lambda _: {})
        update = {"refusal": Refusal(sequence=sequence, reason=reason)}
        self._change(study, lambda status: status.model_copy(update=update))

    def advise(self, study: str, answer: str, advice: dict[str, Any], write: Write) -> None:
        shown = shown_advice(advice)
        self._change(study, lambda status: status.with_advice(answer, shown), write=write)

    def check_alarms(self, study: str, max_age: float = 0.0) -> Alarms:
        """Updates the alarms that depend only on elapsed time, such as the one for missing data."""
        status, alarms = self.read(study, max_age)
        if alarms.updated(study, status, statuses.clock(), self.settings, self._sends) == alarms:
            return alarms
        return self._change(study)

    def alarms_to_show(self, study: str) -> list[Alarm]:
        """The alarms that are open or have not been acknowledged, newest first."""
        found: list[Alarm] = []
        if not self.settings.demo:  # which raises the same alarms on each round of its day
            with suppress(DatabaseAwayError):
                found = self.shared.database.run(lambda each: read_unacknowledged(each, study))
        alarms = {alarm.id: alarm for alarm in [*found, *self.read(study)[1].last.values()]}
        shown = [alarm for alarm in alarms.values() if not (alarm.ended and alarm.acknowledged)]
        return sorted(shown, key=lambda alarm: alarm.raised, reverse=True)

    def acknowledge(self, studies: list[str], name: str, by: str | None) -> Alarm | None:
        """Acknowledges and returns the alarm whose ID is `name`, or None if there is none."""
        last = [alarm for study in studies for alarm in self.read(study)[1].last.values()]
        alarm = next((each for each in last if each.id == name), None)
        if not (alarm := alarm or self.shared.database.run(lambda c: read_alarm(c, name))):
            return None
        if alarm.acknowledged:
            return alarm
        second = self.read(alarm.study)[0].alarm_time(statuses.clock(), self.settings)
        moment = datetime.fromtimestamp(second, alarm.raised.tzinfo)
        seen = alarm.model_copy(update={"acknowledged": moment, "acknowledged_by": by})
        if alarm in last:
            self._change(seen.study, alarms=lambda each: each.acknowledged(seen, self._sends))
        else:
            with suppress(DatabaseAwayError):
                self.shared.database.run(lambda connection: write_alarms(connection, [seen]), 0)
        return seen

    def claim_message(self, study: str, seconds: float) -> Message | None:
        """Returns the next webhook message, and reserves it for this replica for `seconds`."""
        now, messages = statuses.clock(), self.read(study)[1].messages
        if not messages or messages[0].claimed_until > now:
            return None
        first = messages[0]
        times = {"first_try": first.first_try or now, "claimed_until": now + seconds}
        claimed = first.model_copy(update=times)
        after = self._change_messages(study, lambda m: claimed if m == first else m)
        return claimed if claimed in after else None

    def release_message(self, study: str, message: Message, is_done: bool) -> None:
        again = None if is_done else message.model_copy(update={"claimed_until": 0.0})
        self._change_messages(study, lambda each: again if each.id == message.id else each)

    def _change_messages(
        self, study: str, change: Callable[[Message], Message | None]
    ) -> list[Message]:
        def changed(values: Values) -> Values:
            messages = list(filter(None, map(change, values[ALARMS].messages)))
            return {ALARMS: values[ALARMS].model_copy(update={"messages": messages})}

        return list(self.shared.change(study, [ALARMS], changed)[0][ALARMS].messages)

    def _change(
        self,
        study: str,
        status: Callable[[AnswerStatus], AnswerStatus] = lambda each: each,
        alarms: Callable[[Alarms], Alarms] = lambda each: each,
        write: Write | None = None,
        size: int = 0,
    ) -> Alarms:
        now = statuses.clock()

        def change(before: Values) -> Values:
            after: Values = {STATUS: status(before[STATUS])}
            after[ALARMS] = alarms(before[ALARMS]).updated(
                study, after[STATUS], now, self.settings, self._sends
            )
            return {key: value for key, value in after.items() if value != before[key]}

        def also(connection: Connection, revision: int, before: Values, after: Values) -> None:
            known = before[ALARMS].last.values()
            write_alarms(connection, [a for a in after[ALARMS].last.values() if a not in known])
            if write:
                write(connection, revision)

        found: Alarms = self.shared.change(study, [STATUS, ALARMS], change, also, size)[0][ALARMS]
        return found
