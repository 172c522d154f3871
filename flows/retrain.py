"""The nightly flow: from tomorrow's dispatch to a published version."""

import datetime
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from prefect import flow
from pydantic import Field

from ..common.built_in import BUILT_IN_STUDY
from ..evaluation.in_trainers import train_and_score
from ..infra.autoscaling import GpuRequest, Placements, requesting_gpus
from ..infra.embedded import ray_cluster
from ..infra.runs.reporting import tell_of_wait
from ..infra.runs.run import Run, Stopwatch, begin_run, explaining_failure, require_day_not_over
from ..infra.runs.supervision import flow_options, supervised
from ..infra.store.dataset import Dataset
from ..models.job import TrainingJob
from ..models.training_runs import TrainingRuns
from ..study import Study
from ..study.dispatch.waiting import deadline_for
from ..tasks.dispatch import pull_dispatch
from ..tasks.outlook import make_outlook
from ..tasks.publish import publish_version
from ..tasks.scenarios import simulate_scenarios
from ..tasks.train import report_training, train_submodels
from ..tasks.validate import validate_scenarios
from .study import read_study

__all__ = ["retrain"]


@flow(name="retrain", **flow_options())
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
        gate: Promote the version only if it passes the promotion checks. Turn this off only for
            trial runs.
    """
    with supervised():
        watch = Stopwatch()
        settings = read_study(study, has_deadline=deadline is not None)
        run = begin_run(settings.name, settings.timezone, date, store)
        with explaining_failure(run):
            require_day_not_over(run, settings.timezone)
            inputs = pull_dispatch(run, study, deadline_for(run.day, deadline, settings.timezone))
            settings = inputs.study  # it may have been edited during the wait
            run = replace(run, study=settings.name)
            watch.lap("dispatch")
            runs = TrainingRuns(partial(train_and_score, settings.gammas))
            with ray_cluster(), closing(runs):
                watch.lap("start_ray")
                size = samples or settings.scenarios.samples
                jobs = partial(_training_jobs, run, settings, seed)
                with requesting_gpus(size, settings.submodels, workers, gpus) as request:
                    start_early = partial(_start_early, runs, request, jobs)
                    plan, dataset = simulate_scenarios(run, inputs, samples, seed, start_early)
                    watch.lap("scenarios")
                    validate_scenarios(run, dataset)
                    watch.lap("validate")
                    outlook = make_outlook(run, inputs, plan, dataset)
                    watch.lap("outlook")
                    placements, fallback = request.wait(partial(tell_of_wait, "GPUs"))
                trained = train_submodels(run, jobs(dataset, placements), runs)
            fallback = report_training(run, trained, fallback)
            watch.lap("train")
            result = publish_version(run, inputs, plan, dataset, trained, outlook, gate)
            watch.lap("publish")
        start_ray_train = max(submodel.start_seconds for submodel in trained.values())
        return result | {
            "seconds": watch.read() | {"start_ray_train": start_ray_train},
            "warnings": [*inputs.warnings, *plan.warnings, *fallback, *result["warnings"]],
        }


def _training_jobs(
    run: Run, study: Study, seed: int, dataset: Dataset, placements: Placements
) -> dict[str, TrainingJob]:
    folder = run.folder("checkpoints")
    return {
        name: TrainingJob(dataset, flowgates, study.model, seed, placements[name], folder)
        for name, flowgates in study.submodels.items()
    }


def _start_early(
    runs: TrainingRuns,
    request: GpuRequest,
    jobs: Callable[[Dataset, Placements], dict[str, TrainingJob]],
    dataset: Dataset,
) -> None:
    """Starts the single-worker training jobs before the data is complete.

    Ray Train is slow to start, so this saves time. Jobs with several workers are not started early,
    since one worker might give up waiting for the data just as the others begin.
    """
    if placements := request.without_waiting():
        lone = [job for job in jobs(dataset, placements).values() if job.placement.workers == 1]
        runs.start(lone, held=True)
