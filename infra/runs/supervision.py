"""What every flow runs under: a time limit, a watchdog for stalls, and alarms if it fails."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from functools import partial
from typing import Any
from uuid import UUID

from prefect import Flow, State
from prefect.client.schemas import FlowRun

from ...common.errors import GridmarginError
from ..settings import MachineSettings
from .recovery import recover_runs
from .reporting import current_run, listening, outbox
from .webhook import send_alarm

_alarmed: set[UUID] = set()  # runs whose alarm was sent before Prefect called their hook
CHECK_SECONDS = 1.0
UNWIND_SECONDS = 120.0


def flow_options(failure: str = "failed") -> dict[str, Any]:
    """The keyword arguments of `@flow`. `failure` names the alarm's event, as in `supervised`."""

    def on_failure(flow: Flow, flow_run: FlowRun, state: State) -> None:
        if flow_run.id not in _alarmed:
            send_alarm(failure, flow.name, flow_run, state.message or "")
        _alarmed.discard(flow_run.id)

    def on_crashed(flow: Flow, flow_run: FlowRun, state: State) -> None:
        send_alarm("crashed", flow.name, flow_run, state.message or "")

    def on_cancellation(flow: Flow, flow_run: FlowRun, state: State) -> None:
        send_alarm("cancelled", flow.name, flow_run, state.message or "")

    return {
        "persist_result": False,
        "timeout_seconds": 3600 * MachineSettings().time_limit_hours,
        "on_failure": [on_failure],
        "on_crashed": [on_crashed],
        "on_cancellation": [on_cancellation],
    }


def raise_alarm(event: str, cause: str) -> None:
    """Sends an alarm about the current run."""
    send_alarm(event, *current_run(), cause)


@contextmanager
def supervised(failure: str = "failed") -> Iterator[None]:
    """Wraps a flow's body in the outbox and the watchdog.

    It sends a failure's alarm itself, since Prefect calls a hook only after its server answers.
    """
    _, flow_run = current_run()
    with outbox():
        try:
            with watchdog(MachineSettings().stall_minutes, partial(raise_alarm, failure)):
                if flow_run.deployment_id:  # under Prefect's own worker, nothing else does this
                    recover_runs()
                yield
        except Exception as error:
            raise_alarm(failure, f"{type(error).__name__}: {error}")
            _alarmed.add(flow_run.id)
            raise


class _Interrupt(BaseException):
    """Not derived from Exception, so that a retry loop around the stalled call cannot catch it."""


@contextmanager
def watchdog(minutes: float, before_exit: Callable[[str], None]) -> Iterator[None]:
    """Raises GridmarginError in the block once no stage has reported progress for `minutes`.

    Where the block cannot be interrupted, `before_exit` gets the message and the process ends.
    """
    told: dict[str, tuple[float, str]] = {}
    last_news, last_stage = time.monotonic(), "the start"
    stalled, ended = threading.Event(), threading.Event()
    interruptible = (
        hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread()
    )

    def hear(stage: str, share: float, detail: str) -> None:
        nonlocal last_news, last_stage
        if told.get(stage) != (share, detail):
            told[stage] = (share, detail)
            last_news, last_stage = time.monotonic(), f"{stage} ({detail or 'started'})"

    def message() -> str:
        return (
            f"The run made no progress for {minutes:g} minutes after {last_stage}, and was ended. "
            "If a step does take so long, raise GRIDMARGIN_STALL_MINUTES."
        )

    def interrupt(*_: object) -> None:
        if stalled.is_set() and not ended.is_set():
            raise _Interrupt

    def watch() -> None:
        while time.monotonic() - last_news < 60 * minutes:
            if ended.wait(CHECK_SECONDS):
                return
        stalled.set()
        if interruptible:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        if not ended.wait(UNWIND_SECONDS):
            before_exit(message())
            os._exit(1)

    with ExitStack() as stack:
        stack.enter_context(listening(hear))
        if interruptible:
            stack.callback(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, interrupt))
        watcher = threading.Thread(target=copy_context().run, args=[watch], daemon=True)
        watcher.start()
        try:
            yield
        except BaseException as error:
            if stalled.is_set():
                raise GridmarginError(message()) from error
            raise
        finally:
            ended.set()
            watcher.join()
