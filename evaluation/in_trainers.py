"""The function that each Ray Train worker runs: it trains its sub-model, then scores it."""

from collections.abc import Mapping
from dataclasses import asdict

from ..infra.placement import Worker
from ..models.job import PROGRESS, RESULT, SCORES, TrainingJob


def train_and_score(gammas: Mapping[str, float], job: TrainingJob, worker: Worker) -> None:
    """Trains the job's sub-model. The first worker then writes its scores to the store."""
    # These load PyTorch, which Ray Train's controller does not need.
    from ..models.forecaster import load_forecaster
    from .promotion import evaluate

    job.train(worker)
    if worker.rank == 0 and job.read_record(RESULT):
        job.write_record(PROGRESS, share=1, detail="scoring")
        trained, dataset = job.result(", ".join(job.flowgates)), job.dataset
        # The model is loaded from the stored weights, so that the scores are those of what is
        # published.
        forecaster, split = load_forecaster(trained.description, trained.weights), dataset.split()
        train, test = job.load(split.train), job.load(split.test)
        job.write_record(SCORES, **asdict(evaluate(forecaster, gammas, train, test, dataset.leads)))
