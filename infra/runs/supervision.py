"""What every flow runs under: limits on its time, and an alarm for each way in which it can end."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from uuid import UUID

from prefect import Flow, State
from prefect.client.schemas import FlowRun

from ..settings import Settings
from .context import current_run
from .outbox import outbox
from .recovery import recover_runs
from .watchdog import watchdog
from .webhook import send_alarm

_alarmed: set[UUID] = set()  # runs whose failure was told before their hook could tell it


def flow_options(failure: str = "failed") -> dict[str, Any]:
    """For `@flow`. `failure` is the alarm's event, as in `supervised`."""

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
        "timeout_seconds": 3600 * Settings().time_limit_hours,
        "on_failure": [on_failure],
        "on_crashed": [on_crashed],
        "on_cancellation": [on_cancellation],
    }


def raise_alarm(event: str, cause: str) -> None:
    """About the current run."""
    send_alarm(event, *current_run(), cause)


@contextmanager
def supervised(failure: str = "failed") -> Iterator[None]:
    """Goes around a flow's body.

    It tells of a failure itself, since Prefect calls a hook only once its server has answered.
    """
    _, flow_run = current_run()
    with outbox():
        try:
            with watchdog(Settings().stall_minutes, partial(raise_alarm, failure)):
                if flow_run.deployment_id:  # under Prefect's own worker, nothing else does this
                    recover_runs()
                yield
        except Exception as error:
            raise_alarm(failure, f"{type(error).__name__}: {error}")
            _alarmed.add(flow_run.id)
            raise
