"""Ends the runs whose machine was lost, and gives a night that crashed a second run.

Prefect leaves such a run Running for ever, and with it its deployment's only slot taken.
"""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Any

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import FlowRun, SetStateStatus, StateType
from prefect.client.schemas.filters import FlowFilter, FlowRunFilter
from prefect.client.schemas.sorting import FlowRunSort
from prefect.events.filters import EventFilter
from prefect.states import Cancelled, Crashed, Scheduled

from ..deployments import DEPLOYMENTS
from ..settings import MachineSettings
from .reporting import run_logger
from .webhook import send_alarm

SILENCE = timedelta(minutes=10)  # a run sends a heartbeat every three
SECOND_RUN_WITHIN = timedelta(hours=20)  # after that, the next night is about to start
UNFINISHED = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]


def recover_runs(is_gone: Callable[[FlowRun], bool] = lambda run: False) -> None:
    """Ends the lost runs of gridmargin's deployments.

    A run is lost if its heartbeats have stopped, or if `is_gone` says so. A failure here is only
    logged, and the next call tries again.
    """
    flows = {deployment.entrypoint.replace(":", "."): deployment.name for deployment in DEPLOYMENTS}
    try:
        with get_client(sync_client=True) as client:
            ours = FlowFilter.model_validate({"name": {"any_": list(flows.values())}})
            for deployment in client.read_deployments(flow_filter=ours):
                if flow := flows.get((deployment.entrypoint or "").replace(":", ".")):
                    unfinished = {"type": {"any_": UNFINISHED}}
                    for run in _newest_runs(client, deployment.id, state=unfinished):
                        if is_gone(run) or _is_silent(client, run):
                            _end(client, flow, run)
                    if flow == "retrain":
                        _run_again_if_crashed(client, deployment.id)
    except Exception as error:
        run_logger().warning("Could not look for lost runs: %s", type(error).__name__)


def _newest_runs(client: SyncPrefectClient, deployment: Any, **filters: Any) -> list[FlowRun]:
    wanted = FlowRunFilter.model_validate({"deployment_id": {"any_": [deployment]}, **filters})
    newest_first = FlowRunSort.EXPECTED_START_TIME_DESC
    return client.read_flow_runs(flow_run_filter=wanted, sort=newest_first, limit=10)


def _is_silent(client: SyncPrefectClient, run: FlowRun) -> bool:
    now = datetime.now(UTC)
    if not run.state or now - run.state.timestamp < SILENCE:
        return False
    heartbeats = {
        "event": {"name": ["prefect.flow-run.heartbeat"]},
        "resource": {"id": [f"prefect.flow-run.{run.id}"]},
    }
    if newest := client.read_events(EventFilter.model_validate(heartbeats), limit=1).events:
        return now - newest[0].occurred > SILENCE
    # Heartbeats may be turned off, and then only its time limit shows that a run is gone.
    limit = timedelta(hours=MachineSettings().time_limit_hours)
    return not run.state.is_running() or now - run.state.timestamp > limit + SILENCE


def _end(client: SyncPrefectClient, flow: str, run: FlowRun) -> None:
    cause = "Its process ended without reporting: its worker or machine was lost."
    cancelling = run.state and run.state.is_cancelling()
    event, state = ("cancelled", Cancelled) if cancelling else ("crashed", Crashed)
    # Not forced, so the server refuses it if the run, or another worker, has come first.
    if client.set_flow_run_state(run.id, state(message=cause)).status == SetStateStatus.ACCEPT:
        run_logger().warning("Run %s of %s is %s. %s", run.name, flow, event, cause)
        send_alarm(event, flow, run, cause)


def _run_again_if_crashed(client: SyncPrefectClient, deployment: Any) -> None:
    """Repeats a scheduled run that crashed, once, unless another has been started since."""
    now = datetime.now(UTC)
    due = {"after_": now - SECOND_RUN_WITHIN, "before_": now}
    for run in _newest_runs(client, deployment, expected_start_time=due)[:1]:
        if run.auto_scheduled and run.state and run.state.is_crashed():
            client.create_flow_run_from_deployment(
                deployment,
                parameters=run.parameters,
                state=Scheduled(scheduled_time=run.expected_start_time),  # which decides its day
                idempotency_key=f"after-{run.id}",
            )
