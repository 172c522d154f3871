"""Storing a night's sub-models as a version, and promoting or rejecting it."""

import shlex
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import numpy as np

from ..common.clock import minutes_of
from ..common.days import Days
from ..common.errors import GridmarginError
from ..common.margins import threshold_of
from ..common.model_inputs import GUARDED, SMALLEST_SHARE
from ..infra.store.dataset import ENOUGH_SAMPLES, Dataset
from ..infra.store.layout import safe_name
from ..infra.store.manifest import GRID_FILE, OUTLOOK_FILE, REMEDIES_FILE, Manifest, sha256
from ..infra.store.registry import Registry
from ..models.job import Trained
from ..online.grid_file import GridFile
from ..scenarios.outlook.answer import Outlook
from ..scenarios.plan import ScenarioPlan
from ..scenarios.replay import demo_day
from ..study.inputs import DayInputs
from .starting_factors import starting_entry

LIBRARIES = (
    "gridmargin",
    "lightsim2grid",
    "numba",
    "numpy",
    "pandapower",
    "prefect",
    "ray",
    "torch",
)
# An Ω is trusted while each input in `GUARDED` is at most this multiple of its largest value in
# training, since real days depart further from the schedule than simulated ones. The value is a
# judgement.
HEADROOM = 1.3
# No such limit is set below this share, which meter errors alone can produce. The value is a
# judgement.
LEAST_LIMIT = 0.01


def store_version(
    registry: Registry,
    inputs: DayInputs,
    plan: ScenarioPlan,
    dataset: Dataset,
    train: Days,
    trained: Mapping[str, Trained],
    scores: Mapping[str, Any],
    outlook: Outlook,
) -> Manifest:
    """Writes the sub-models, the grid and the outlook as a new version, not yet in force."""
    study = inputs.study
    files = {_weights_file(name): submodel.weights for name, submodel in trained.items()}
    files[GRID_FILE] = grid_file(inputs, plan, train).to_bytes()
    files[OUTLOOK_FILE] = outlook.to_bytes()
    if inputs.remedies:
        files[REMEDIES_FILE] = inputs.remedies.to_bytes()
    fields = {
        "study": study.name,
        "timezone": study.timezone,
        "operating_day": inputs.day,
        "seed": plan.seed,
        "horizons": [minutes_of(lead) for lead in plan.leads],
        "samples": dataset.samples,
        "input_hashes": {location: sha256(content) for location, content in inputs.pulled.items()},
        "dataset": dataset.prefix,
        "gammas": study.gammas,
        "recalibration": starting_entry(registry.store, study, inputs.day),
        # Not the whole study, whose locations may hold credentials.
        "settings": study.model_dump(
            mode="json", include={"model", "scenarios", "transfer", "flowgates"}
        ),
        "libraries": {library: version(library) for library in LIBRARIES},
        "submodels": {
            name: {
                "flowgates": flowgates,
                "description": trained[name].description,
                "scores": scores[name],
                "weights": _weights_file(name),
            }
            for name, flowgates in study.submodels.items()
        },
    }
    return registry.publish(fields, files)


def grid_file(inputs: DayInputs, plan: ScenarioPlan, train: Days) -> GridFile:
    """Builds a version's grid file: the day's model, the trusted input range and the demo day."""
    shares = {name: np.exp(train.input(name).max()) - SMALLEST_SHARE for name in GUARDED}
    demo = demo_day(plan, threshold_of([inputs.study.gammas[name] for name in plan.flowgates]))
    return GridFile(
        plan.model,
        {name: max(HEADROOM * float(share), LEAST_LIMIT) for name, share in shares.items()},
        inputs.tags.to_json() if inputs.tags else None,
        dict(inputs.base_kv),
        list(demo.columns),
        demo.to_numpy(),
        inputs.study.measurements.quality,
    )


def promote_or_reject(
    registry: Registry, manifest: Manifest, failures: list[str], enforced: bool, report: str
) -> str:
    """Promotes the version and returns the reason, or records its rejection and raises an error.

    `failures` are the promotion checks that it failed. They lead to rejection only if `enforced` is
    true. `report` is the URL of the run's report.
    """
    if failures and enforced:
        registry.reject(manifest.study, manifest.version, failures)
        raise GridmarginError(_rejection(manifest, failures, registry.store.url, report))
    reason = "passed the promotion checks"
    if failures:
        reason = f"failed {len(failures)} of the promotion checks, which were not enforced"
    registry.promote(manifest.study, manifest.version, reason)
    return reason


def _rejection(manifest: Manifest, failures: list[str], store: str, report: str) -> str:
    cure = "More samples usually cure this."
    if manifest.samples < ENOUGH_SAMPLES:
        cure = f"{manifest.samples:,} samples are few: about {ENOUGH_SAMPLES:,} are needed to pass."
    lines = [
        f"Version {manifest.version} is kept, but it failed the promotion checks:",
        *(f"  {failure}" for failure in failures),
        f"Report: {report}",
        f"{cure} To try this version all the same:",
        f"  gridmargin models promote {manifest.version} --force --store {shlex.quote(store)}",
    ]
    return "\n".join(lines)


def _weights_file(name: str) -> str:
    # Two sub-models may differ only in letter case, which some file systems ignore.
    return f"weights-{safe_name(name)}-{sha256(name.encode())[:4]}.safetensors"
