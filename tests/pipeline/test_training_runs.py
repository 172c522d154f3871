"""When trainers start, wait and start again. Threads stand in for Ray Train."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial

import pytest

from gridmargin.common.errors import GridmarginError
from gridmargin.evaluation.in_trainers import train_and_score
from gridmargin.evaluation.promotion import Evaluation, evaluate
from gridmargin.infra.placement import Placement, Worker
from gridmargin.models.forecaster import load_forecaster
from gridmargin.models.job import PROGRESS, RESULT, TrainingJob
from gridmargin.models.training_runs import TrainingRuns
from support.processes import wait_for


@pytest.fixture
def started(monkeypatch):
    """The workers of each run so far."""
    sizes, one_seed_at_a_time = [], threading.Lock()

    def alone(train):
        with one_seed_at_a_time:
            train(Worker())

    def run_training(train, placement, store, folder, each_second):
        sizes.append(placement.workers)
        with ThreadPoolExecutor() as pool:
            list(pool.map(alone, [train] if callable(train) else train))

    monkeypatch.setattr("gridmargin.models.training_runs.run_training", run_training)
    monkeypatch.setattr("gridmargin.models.training_runs.node_resources", lambda: [{"CPU": 2}])
    return sizes


@pytest.fixture
def runs(small_inputs, started):
    with closing(TrainingRuns(partial(train_and_score, small_inputs.study.gammas))) as runs:
        yield runs


@pytest.fixture
def job(small_inputs, dataset):
    settings = small_inputs.study.model.model_copy(update={"epochs": 1})
    return TrainingJob(dataset, ["fg3"], settings, 0, Placement(1, 1, 0), "checkpoints")


def finish(runs, job):
    return runs.finish("east", job, lambda share, detail: None)


def test_an_early_trainer_waits_for_the_data_and_then_scores_as_publishing_would(
    runs, job, started, small_inputs, monkeypatch
):
    naps = []
    monkeypatch.setattr("gridmargin.models.job.sleep", lambda _: naps.append(job.read(RESULT)))
    runs.start([job], held=True)
    wait_for(lambda: len(naps) > 3, "the trainer to wait")
    trained = finish(runs, job)
    assert (started, set(naps), trained.training["reused"]) == ([1], {None}, False)
    train, _, test = map(job.dataset.load, job.dataset.split())
    model = load_forecaster(trained.description, trained.weights)
    expected = evaluate(model, small_inputs.study.gammas, train, test, job.dataset.leads)
    assert Evaluation.from_record(trained.scored) == expected


def test_a_trainer_that_waits_too_long_frees_its_core_and_is_started_again(
    runs, job, started, monkeypatch
):
    monkeypatch.setattr("gridmargin.models.job.MOST_HELD_SECONDS", 0)
    runs.start([job], held=True)
    runs._runs[job.prefix].result()
    assert job.read(RESULT) is None
    assert finish(runs, job).scored
    assert started == [1, 1]


def test_crowded_trainers_share_a_run_and_a_reused_model_brings_no_old_scores(runs, job, started):
    jobs = [replace(job, placement=Placement(1, 0.5, 0), seed=seed) for seed in (0, 1, 0)]
    runs.start(jobs)
    trained = [finish(runs, job) for job in jobs]
    assert started == [2]
    assert [own.training["reused"] for own in trained] == [False, False, True]
    assert [bool(own.scored) for own in trained] == [True, True, False]
    assert job.read(PROGRESS) is None


def test_nothing_starts_once_the_night_is_ending(runs, job, started):
    runs.close()
    with pytest.raises(GridmarginError, match="cancelled"):
        finish(runs, job)
    assert started == []
