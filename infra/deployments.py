"""The deployments that `gridmargin up` registers.

prefect.yaml holds the same ones for `prefect deploy`, but is not in the installed package.
"""

import datetime
import re
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ..common.errors import InputError
from .store.objects import Store, StoreError

WORK_POOL = "gridmargin"
PROBE_SECONDS = 10


@dataclass(frozen=True)
class Deployment:
    name: str
    entrypoint: str
    time: datetime.time  # of day, and one that no zone's change of clocks skips
    parameters: dict[str, str] = field(default_factory=dict)

    @property
    def cron(self) -> str:
        return f"{self.time.minute} {self.time.hour} * * *"


DEPLOYMENTS = (
    Deployment(
        "retrain", "gridmargin.flows.retrain:retrain", datetime.time(19), {"deadline": "21:00"}
    ),
    Deployment("check-model", "gridmargin.flows.check_model:check_model", datetime.time(21, 45)),
    Deployment("backtest", "gridmargin.flows.backtest:backtest", datetime.time(6)),
    Deployment("prune", "gridmargin.flows.prune:prune", datetime.time(12)),
)


def require_no_credentials(study: str) -> None:
    """The study's location becomes a flow parameter, which Prefect stores and shows."""
    if re.match(r"\w+://.*[@?]", study):
        raise InputError(
            "The study's URL must hold no login or query, since Prefect records it. "
            "Put the login in ~/.netrc, or keep the study in a file or on S3."
        )


def writable_store(url: str | None) -> Store:
    """Tests that the store can be written to, so that a run does not fail at its first write."""
    store, probe = Store(url, PROBE_SECONDS), f"probe-{uuid.uuid4().hex}"
    store.write(probe, b"")
    with suppress(StoreError):  # a run may lack the permission to delete
        store.remove(probe)
    return store


def register_deployments(study: str, store: str, timezone: str) -> None:
    """Creates or updates the work pool and the deployments. Runs start in the worker's folder."""
    from prefect.client.orchestration import get_client
    from prefect.client.schemas.actions import WorkPoolCreate
    from prefect.flows import load_flow_from_entrypoint
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType
    from prefect.workers.process import ProcessWorker

    template = ProcessWorker.get_default_base_job_template()
    with get_client(sync_client=True) as client:
        pool = WorkPoolCreate(name=WORK_POOL, type="process", base_job_template=template)
        client.create_work_pool(pool, overwrite=True)
    for deployment in DEPLOYMENTS:
        flow: Any = load_flow_from_entrypoint(deployment.entrypoint)  # typed as maybe async
        flow.to_deployment(
            deployment.name,
            schedule=Cron(deployment.cron, timezone=timezone),
            parameters={"study": study, "store": store, **deployment.parameters},
            concurrency_limit=1,
            work_pool_name=WORK_POOL,
            job_variables={"working_dir": "."},
            entrypoint_type=EntrypointType.MODULE_PATH,
        ).apply()
