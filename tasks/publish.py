"""Stage 5: store the sub-models as one version, and put it in force if it passes the gate."""

import shlex
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.errors import GridmarginError
from ..grid.inputs import DayInputs
from ..infra.layout import safe_name
from ..infra.manifest import MONITOR_FILE, sha256
from ..infra.registry import Registry, version_folder
from .artifacts import text
from .dataset import ENOUGH_SAMPLES, Dataset
from .job import Job
from .progress import Progress
from .report import report_outcome
from .train import Trained

LIBRARIES = ("gridmargin", "lightsim2grid", "numpy", "pandapower", "prefect", "ray", "torch")


@task(name="publish", cache_policy=NO_CACHE, persist_result=False)
def publish_version(
    job: Job, inputs: DayInputs, dataset: Dataset, trained: Mapping[str, Trained], gate: bool
) -> dict[str, Any]:
    """A version that fails the gate is kept, with the reasons, and fails the run."""
    progress = Progress("publish")
    # These load PyTorch and Matplotlib, which a run that waits for its dispatch does not need.
    from ..models.forecaster import load_forecaster
    from ..models.monitor import fit_monitor
    from .judging import find_incumbent, judge
    from .scorecard import report_pictures, report_scores

    registry, study, split = Registry(job.store), job.study, dataset.split()
    train, test = dataset.load(split.train), dataset.load(split.test)
    forecasters = {name: load_forecaster(t.description, t.weights) for name, t in trained.items()}
    incumbent = find_incumbent(registry, study.name, job.day)
    progress.update(0.2, "scoring")
    verdicts = judge(study, forecasters, incumbent, train, test)
    notes = [note for note in (incumbent.note, *(v.note for v in verdicts.values())) if note]
    progress.update(0.6, "drawing the report")
    report_scores(job, verdicts, incumbent, notes)
    report_pictures(job, forecasters, verdicts, test)

    scores = {name: verdict.scores for name, verdict in verdicts.items()}
    files = {_weights_file(name): submodel.weights for name, submodel in trained.items()}
    files[MONITOR_FILE] = fit_monitor(train).to_bytes()
    published = registry.publish(_manifest(job, inputs, dataset, trained, scores), files).version

    failures = [f"{name}: {c}" for name, v in verdicts.items() for c in v.checks if not c.passed]
    if failures and gate:
        registry.reject(study.name, published, failures)
        raise GridmarginError(_rejection(job, published, dataset.samples, failures))
    reason = f"failed {len(failures)} checks, with the gate off" if failures else "passed the gate"
    registry.promote(study.name, published, reason)

    location = f"{job.store.url}/{version_folder(study.name, published)}"
    report_outcome(job, f"Published version {published} for {job.day}: it {reason}", text(location))
    progress.finish(f"version {published}")
    return {
        "version": published,
        "study": study.name,
        "date": job.day.isoformat(),
        "samples": dataset.samples,
        "store": job.store.url,
        "location": location,
        "report": f"{job.store.url}/{job.report_folder}",
        "dataset": dataset.prefix,
        "previous_version": incumbent.version,
        "submodels": {
            name: {"flowgates": study.submodels[name], "training": trained[name].training}
            | {key: value for key, value in scores[name].items() if key != "reliability_curves"}
            for name in trained
        },
        "warnings": [*notes, *(f"With the gate off: {failure}" for failure in failures)],
    }


def _rejection(job: Job, published: str, samples: int, failures: list[str]) -> str:
    cure = "More samples usually cure this."
    if samples < ENOUGH_SAMPLES:
        cure = f"{samples:,} samples are few: about {ENOUGH_SAMPLES:,} are needed to pass."
    lines = [
        f"Version {published} is kept, but the gate rejected it:",
        *(f"  {failure}" for failure in failures),
        f"Report: {job.store.url}/{job.report_folder}",
        f"{cure} To try this version all the same:",
        f"  gridmargin models promote {published} --force --store {shlex.quote(job.store.url)}",
    ]
    return "\n".join(lines)


def _weights_file(name: str) -> str:
    # Two sub-models may differ only in letter case, which some file systems ignore.
    return f"weights-{safe_name(name)}-{sha256(name.encode())[:4]}.safetensors"


def _manifest(
    job: Job,
    inputs: DayInputs,
    dataset: Dataset,
    trained: Mapping[str, Trained],
    scores: Mapping[str, Any],
) -> dict[str, Any]:
    study = job.study
    return {
        "study": study.name,
        "timezone": study.timezone,
        "operating_day": job.day,
        "seed": job.seed,
        "samples": dataset.samples,
        "input_hashes": {location: sha256(content) for location, content in inputs.pulled.items()},
        "dataset": dataset.prefix,
        "gammas": {name: flowgate.gamma for name, flowgate in study.flowgates.items()},
        # Not the whole study, whose locations may hold credentials.
        "settings": study.model_dump(
            mode="json", include={"model", "scenarios", "transfer", "flowgates"}
        ),
        "libraries": {library: version(library) for library in LIBRARIES},
        "submodels": {
            name: {
                "flowgates": gates,
                "description": trained[name].description,
                "scores": scores[name],
                "weights": _weights_file(name),
            }
            for name, gates in study.submodels.items()
        },
    }
