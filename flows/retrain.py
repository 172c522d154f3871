"""The nightly flow: from tomorrow's dispatch to a published version."""

import datetime
from dataclasses import replace
from typing import Annotated, Any

from prefect import flow
from pydantic import Field

from ..common.built_in import BUILT_IN_STUDY
from ..infra.cluster import node_resources
from ..infra.embedded import ray_cluster
from ..infra.placement import place
from ..tasks.dispatch import pull_dispatch
from ..tasks.job import begin_job
from ..tasks.publish import publish_version
from ..tasks.report import explaining_failure
from ..tasks.scenarios import simulate_scenarios
from ..tasks.stopwatch import Stopwatch
from ..tasks.train import train_submodels
from ..tasks.validate import validate_scenarios
from ..tasks.webhook import on_crashed, on_failure

__all__ = ["retrain"]


@flow(name="retrain", persist_result=False, on_failure=[on_failure], on_crashed=[on_crashed])
def retrain(
    study: str = BUILT_IN_STUDY,
    date: datetime.date | None = None,
    store: str | None = None,
    samples: Annotated[int, Field(ge=1)] | None = None,
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0,
    deadline: datetime.time | None = None,
    workers: Annotated[int, Field(ge=1)] | None = None,
    gpus: Annotated[float, Field(ge=0, le=1)] | None = None,
    gate: bool = True,
) -> dict[str, Any]:
    """Simulates an operating day's scenarios, trains its models, and publishes them.

    Args:
        study: The study file's path or URL, or new-england-39.
        date: The operating day. Default: tomorrow, in the study's time zone.
        store: A folder or s3://bucket/prefix. Default: the worker's GRIDMARGIN_STORE.
        samples: How many samples to simulate, rounded up to whole days. Default: the study's.
        seed: Seeds every random draw.
        deadline: Until when to wait for a late dispatch, on the eve of the operating day and in
            the study's time zone. Default: do not wait.
        workers: Data-parallel workers for each sub-model. Default: by its size.
        gpus: Each worker's share of a GPU, or 0 for none. Default: by what the cluster has.
        gate: Promote the version only if it passes the checks. Turn it off for trial runs alone.
    """
    watch = Stopwatch()
    job = begin_job(study, date, store, seed)
    with explaining_failure(job):
        inputs = pull_dispatch(job, study, deadline)
        job = replace(job, study=inputs.study)  # it may have been edited during the wait
        watch.lap("dispatch")
        with ray_cluster():
            watch.lap("start_ray")
            size = samples or job.study.scenarios.samples
            placements = place(node_resources(), size, job.study.submodels, workers, gpus)
            dataset, warnings = simulate_scenarios(job, inputs, samples)
            watch.lap("scenarios")
            validate_scenarios(job, dataset)
            watch.lap("validate")
            trained = train_submodels(job, dataset, placements)
        watch.lap("train")
        result = publish_version(job, inputs, dataset, trained, gate)
        watch.lap("publish")
    start_ray_train = max(submodel.start_seconds for submodel in trained.values())
    return result | {
        "seconds": watch.read() | {"start_ray_train": start_ray_train},
        "warnings": [*inputs.warnings, *warnings, *result["warnings"]],
    }
