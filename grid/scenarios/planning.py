"""From a day's inputs to its scenario plan."""

import math

from ...common.clock import STEP
from ..inputs import DayInputs
from .error_model import build_error_model
from .plan import ScenarioPlan
from .sources import find_sources, through_midnight


def plan_scenarios(
    inputs: DayInputs, samples: int | None = None, seed: int = 0, strong_wind: bool = False
) -> ScenarioPlan:
    """Uses no actuals of the operating day or after it."""
    study, intervals = inputs.study, len(inputs.times)
    models = [build_error_model(inputs, source, strong_wind) for source in find_sources(inputs)]
    sources = [(model.source, model.groups) for model in models]
    schedule = inputs.points[through_midnight(intervals)]
    days = math.ceil((samples or study.scenarios.samples) / intervals)
    return ScenarioPlan(
        days=days,
        seed=seed,
        times=inputs.times.insert(intervals, inputs.times[-1] + STEP),
        schedule=schedule,
        sources=sources,
        simulator=inputs.simulator,
        settings=study.scenarios.model_copy(update={"samples": days * intervals}),
        error_report=[row for model in models for row in model.report],
        warnings=[warning for model in models for warning in model.warnings],
    )
