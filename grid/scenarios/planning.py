"""From a day's inputs to its scenario plan."""

import hashlib
import math
from dataclasses import is_dataclass
from importlib.metadata import version
from typing import Any

import numpy as np

from ...common.clock import STEP
from ..inputs import DayInputs
from .error_model import build_error_model
from .plan import ScenarioPlan
from .sources import find_sources, through_midnight


def plan_scenarios(
    inputs: DayInputs, samples: int | None = None, seed: int = 0, strong_wind: bool = False
) -> ScenarioPlan:
    """Uses no actuals of the operating day or after it."""
    study, spots = inputs.study, len(inputs.times)
    models = [build_error_model(inputs, source, strong_wind) for source in find_sources(inputs)]
    sources = [(model.source, model.groups) for model in models]
    schedule = inputs.points[through_midnight(spots)]
    days = math.ceil((samples or study.scenarios.samples) / spots)
    # What was learnt is hashed, not the files: a history that grows during the day changes nothing.
    decisive = [
        [version(package) for package in ("gridmargin", "lightsim2grid", "numpy")],
        inputs.network_file,
        study.transfer.model_dump_json(),
        [(name, gate.model_dump_json(exclude={"gamma"})) for name, gate in study.flowgates.items()],
        study.scenarios.model_dump_json(exclude={"samples"}),
        [inputs.roles.dispatchable, inputs.times[0].isoformat(), schedule, sources, days, seed],
    ]
    return ScenarioPlan(
        days=days,
        seed=seed,
        times=inputs.times.insert(spots, inputs.times[-1] + STEP),
        schedule=schedule,
        sources=sources,
        simulator=inputs.simulator,
        settings=study.scenarios,
        fingerprint=_digest(decisive).hex()[:16],
        error_report=[row for model in models for row in model.report],
        warnings=[warning for model in models for warning in model.warnings],
    )


def _digest(value: Any) -> bytes:
    if is_dataclass(value):
        value = list(vars(value).values())
    if isinstance(value, list | tuple):
        content = b"".join(map(_digest, value))
    elif isinstance(value, np.ndarray):
        content = value.tobytes()
    else:
        content = value if isinstance(value, bytes) else str(value).encode()
    return hashlib.sha256(content).digest()
