"""The service's work that no request waits for. Each kind runs in a thread of its own."""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...common.errors import GridmarginError
from ...estimation.measurements.states import StateTable
from ...infra.settings import MachineSettings
from ...infra.webhook import TIMEOUT_SECONDS, deliver
from ..assessor import Assessor
from ..record import history
from ..record.database import DatabaseAwayError
from ..recorded_inputs import RecordedInputs
from ..version import Version
from . import status as statuses
from .board import StatusBoard
from .demo import sample_states
from .live import LEARNT, LEARNT_AHEAD, LiveAnswers
from .status import StandingAnswer
from .turns import ADVICE, AbandonedError, RequestTurns

# The pauses between rounds of background work, between attempts to send a webhook message, and
# between deletions of old answers. The values are judgements.
PAUSE_SECONDS = 0.5
RESEND_SECONDS = 5.0
FORGET_SECONDS = 3600.0
# The background threads reuse values that were read from the database less than this long ago. So
# they may see another replica's change this much later. The value is a judgement.
MAX_AGE_SECONDS = 0.4

log = logging.getLogger(__name__)


@contextmanager
def repeating(work: Callable[[threading.Event], None], seconds: float) -> Iterator[None]:
    """Calls `work` repeatedly in a thread, with a pause of `seconds` between calls.

    `work` is passed an event that is set when it should stop.
    """
    stop = threading.Event()

    def repeat() -> None:
        while True:
            try:
                work(stop)
            except AbandonedError:
                return
            except Exception:  # if the thread ended, no alarm or file would ever be seen again
                log.exception("%s failed", work.__name__)
            if stop.wait(seconds):
                return

    thread = threading.Thread(target=repeat, name=work.__name__, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join(2)


class Background:
    """Compiles the solver, sends alarms, finds advice, and deletes answers after `keep_days`."""

    def __init__(
        self,
        assessor: Assessor,
        board: StatusBoard,
        live: LiveAnswers,
        turns: RequestTurns,
        keep_days: float,
    ) -> None:
        self._assessor, self._catalog, self._board = assessor, assessor.catalog, board
        self._live, self._turns, self._keep_days = live, turns, keep_days
        self._machine = MachineSettings()
        self._compiled: set[str] = set()

    @contextmanager
    def running(self) -> Iterator[None]:
        with (
            repeating(self.compile_solver, PAUSE_SECONDS),
            repeating(self.check_alarms, PAUSE_SECONDS),
            repeating(self.read_ahead, 2 * PAUSE_SECONDS),
            repeating(self.send_alarms, PAUSE_SECONDS),
            repeating(self.find_advice, PAUSE_SECONDS / 2),
            repeating(self.forget_old_answers, FORGET_SECONDS),
        ):
            yield

    def is_compiled(self, study: str) -> bool:
        version = self._catalog.newest_if_any(study)
        return bool(version and (study in self._compiled or not version.has_grid))

    def compile_solver(self, stop: threading.Event) -> None:
        """Assesses a state of each study, which has numba compile or load the kernels."""
        for study in self._catalog.version_states.keys() - self._compiled:
            version = self._catalog.newest_if_any(study)
            if version and version.has_grid:
                try:
                    with self._turns.taken(ADVICE, stop):
                        self._assessor.assess_table(study, _trial_states(version), 1)
                finally:
                    self._compiled.add(study)

    def check_alarms(self, _: threading.Event) -> None:
        for study in list(self._catalog.version_states):
            self._board.check_alarms(study, MAX_AGE_SECONDS)

    def read_ahead(self, _: threading.Event) -> None:
        for study in list(self._catalog.version_states):
            status = self._board.read(study, MAX_AGE_SECONDS)[0]
            shown = status.shown(now := statuses.clock(), math.inf)
            if version := self._catalog.newest_if_any(study):
                self._live.values.read_ahead(version, shown.end if shown else now, MAX_AGE_SECONDS)
                self._board.shared.read(study, [LEARNT, LEARNT_AHEAD], MAX_AGE_SECONDS)

    def send_alarms(self, stop: threading.Event) -> None:
        """Sends the waiting messages in order. Each is retried for GRIDMARGIN_WEBHOOK_SECONDS."""
        if not (url := self._machine.webhook_url):
            return
        for study in list(self._catalog.version_states):
            while message := self._board.claim_message(study, 2 * TIMEOUT_SECONDS):
                failure = deliver(url.get_secret_value(), message.body, 0)
                tried = statuses.clock() - (message.first_try or 0)
                is_done = not failure or tried >= self._machine.webhook_seconds
                self._board.release_message(study, message, is_done)
                if failure and is_done:
                    log.error(
                        "The webhook was not delivered: %s. %s", failure, message.body["text"]
                    )
                if not is_done and stop.wait(RESEND_SECONDS):
                    return

    def find_advice(self, stop: threading.Event) -> None:
        """Computes advice for each shown answer whose Ω is too low.

        An answer that is replaced before this reaches it gets no advice.
        """
        for study in list(self._catalog.version_states):
            shown = self._shown(study)
            if shown and shown.awaits_advice(self._board.settings):
                with self._turns.taken(ADVICE, stop), suppress(DatabaseAwayError):
                    self._advise(study, shown)

    def _shown(self, study: str) -> StandingAnswer | None:
        status = self._board.read(study, MAX_AGE_SECONDS)[0]
        return status.shown(statuses.clock(), self._board.settings.stale_after)

    def _advise(self, study: str, shown: StandingAnswer) -> None:
        """The first horizon's advice is shown at once, and any later one's is added to it."""

        def show(advice: dict[str, Any]) -> None:
            self._board.advise(
                study, shown.id, advice, lambda c, _: history.write_advice(c, shown.id, advice)
            )

        first, *later = shown.horizons_to_advise(self._board.settings)
        show(advice := self._advice(study, shown.id, first))
        if later and (still := self._shown(study)) and still.id == shown.id:
            show(advice | {"later": self._advice(study, shown.id, *later)})

    def _advice(self, study: str, answer: str, minutes: int) -> dict[str, Any]:
        try:
            inputs, target = self._inputs(study, answer), self._board.settings.secure_from
            advice = self._assessor.advise_recorded(inputs, target, horizon=minutes).to_dict()
        except DatabaseAwayError:
            raise
        except GridmarginError as error:  # its version may have been deleted since
            return {"reason": f"No advice: {error}", "moves": [], "minutes": minutes}
        del advice["before"]  # which is the answer itself
        return advice

    def _inputs(self, study: str, answer: str) -> RecordedInputs:
        last, inputs = self._live.last_inputs.get(study, ("", None))
        if inputs and last == answer:
            return inputs
        content = self._board.shared.database.run(lambda each: history.read_inputs(each, answer))
        if not content:
            raise GridmarginError("the state's values are no longer kept.")
        return RecordedInputs.from_bytes(content, "the record")

    def forget_old_answers(self, _: threading.Event) -> None:
        database = self._board.shared.database
        with suppress(DatabaseAwayError):
            database.run(lambda each: history.forget(each, statuses.clock(), self._keep_days))


def _trial_states(version: Version) -> StateTable:
    """Two sample states. The second has an outage and a bad meter, so that all kernels run."""
    states = sample_states(version).iloc[[0, -1]].astype(float)
    states.iloc[1, states.iloc[1].abs().argmax()] *= 0.5
    return StateTable.read(states, "the sample day", None, version.manifest.timezone)
