"""Prefect's server and worker, as far as the flows and the recovery of lost runs meet them."""

import uuid
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from types import SimpleNamespace
from typing import Any
from zoneinfo import ZoneInfo

import httpx
from prefect import Flow, State, states
from prefect.client.schemas import SetStateStatus

from gridmargin.common.errors import GridmarginError
from gridmargin.infra.deployments import DEPLOYMENTS
from gridmargin.infra.runs.recovery import recover_runs

from .clock import Clock

POLL = timedelta(minutes=5)


class MachineLost(BaseException):
    pass


class Terminated(BaseException):
    pass


class Cancelled(BaseException):
    pass


@dataclass
class FlowRun:
    flow: str
    expected_start_time: datetime
    parameters: dict[str, Any]
    auto_scheduled: bool
    state: State = field(default_factory=states.Scheduled)
    heartbeat: datetime | None = None
    name: str = "unnamed"
    id: uuid.UUID = field(default_factory=uuid.uuid4)

    @property
    def deployment_id(self) -> uuid.UUID:
        return deployment_id(self.flow)


class Scheduler(AbstractContextManager):
    """It is its own client. As in Prefect, a run that never ends keeps its deployment's slot."""

    def __init__(self, clock: Clock, flows: dict[str, Flow]) -> None:
        self.clock, self.flows = clock, flows
        self.runs: list[FlowRun] = []
        self.current: FlowRun | None = None
        self.server_away_until = self.worker_away_until = clock.now
        self._keys: set[str] = set()

    def __exit__(self, *_: object) -> None:
        pass

    def schedule(self, day: date, zone: ZoneInfo, parameters: dict[str, dict[str, Any]]) -> None:
        self.runs = [run for run in self.runs[:-50] if not run.state.is_final()] + self.runs[-50:]
        for deployment in DEPLOYMENTS:
            due = datetime.combine(day, deployment.time, zone)
            given = deployment.parameters | parameters[deployment.name]
            self.runs.append(FlowRun(deployment.name, due, given, auto_scheduled=True))

    def work_until(self, end: datetime) -> None:
        while self.clock.now < end:
            if self.clock.now >= self.worker_away_until:
                recover_runs()
            waiting = [run for run in self.runs if run.state.is_scheduled()]
            taken = {run.flow for run in self.runs if run.state.is_running()}
            free = [run for run in waiting if run.flow not in taken]
            run = min(free, key=lambda run: run.expected_start_time, default=None)
            away = max(self.worker_away_until, self.server_away_until)
            start = max(run.expected_start_time if run else end, away)
            if run and start <= self.clock.now:
                self._execute(run)
            else:
                look = max(self.clock.now + POLL, away) if taken else end
                self.clock.now = min(start, look, end).astimezone(self.clock.now.tzinfo)

    def _execute(self, run: FlowRun) -> None:
        flow, self.current = self.flows[run.flow], run
        self._enter(run, states.Running())
        try:
            flow.fn(**flow.validate_parameters(run.parameters))
            state, hooks = states.Completed(), []
        except GridmarginError as error:
            state, hooks = states.Failed(message=str(error)), flow.on_failure_hooks
        except Terminated:
            state, hooks = states.Crashed(), flow.on_crashed_hooks
        except Cancelled:
            state, hooks = states.Cancelled(), flow.on_cancellation_hooks
        except MachineLost:
            state, hooks = None, []
        self.current, run.heartbeat = None, self.clock.now
        if state and self.clock.now >= self.server_away_until:  # or else it is never heard of
            self._enter(run, state)
            for hook in hooks:
                hook(flow, run, state)

    def _enter(self, run: FlowRun, state: State) -> None:
        run.state = state.model_copy(update={"timestamp": self.clock.now})

    def context(self) -> SimpleNamespace | None:
        run = self.current
        return run and SimpleNamespace(flow=self.flows[run.flow], flow_run=run)

    def answer(self, *_: Any, **__: Any) -> "Scheduler":
        if self.clock.now < self.server_away_until:
            raise httpx.ConnectError("no answer")
        return self

    set_flow_run_name = answer

    def read_deployments(self, flow_filter: Any) -> list[SimpleNamespace]:
        return [
            SimpleNamespace(id=deployment_id(d.name), entrypoint=d.entrypoint) for d in DEPLOYMENTS
        ]

    def read_flow_runs(self, flow_run_filter: Any, sort: Any, limit: int) -> list[FlowRun]:
        wanted, due = flow_run_filter, flow_run_filter.expected_start_time
        runs = [
            run
            for run in self.runs
            if run.deployment_id in wanted.deployment_id.any_
            and (not wanted.state or run.state.type in wanted.state.type.any_)
            and (not due or due.after_ <= run.expected_start_time <= due.before_)
        ]
        return sorted(runs, key=lambda run: run.expected_start_time, reverse=True)[:limit]

    def read_events(self, wanted: Any, limit: int) -> SimpleNamespace:
        [run] = [run for run in self.runs if wanted.resource.id[0].endswith(str(run.id))]
        return SimpleNamespace(events=[SimpleNamespace(occurred=run.heartbeat or self.clock.now)])

    def set_flow_run_state(self, run_id: uuid.UUID, state: State) -> SimpleNamespace:
        self._enter(next(run for run in self.runs if run.id == run_id), state)
        return SimpleNamespace(status=SetStateStatus.ACCEPT)

    def create_flow_run_from_deployment(
        self, deployment: uuid.UUID, parameters: dict[str, Any], state: State, idempotency_key: str
    ) -> None:
        if idempotency_key not in self._keys:
            self._keys.add(idempotency_key)
            name = next(name for name in self.flows if deployment_id(name) == deployment)
            due = state.state_details.scheduled_time
            self.runs.append(FlowRun(name, due, parameters, auto_scheduled=False))


def deployment_id(name: str) -> uuid.UUID:
    return uuid.uuid5(uuid.NAMESPACE_OID, name)
