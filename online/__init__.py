"""Turns measurements into Ω, with the model versions that the nightly flow has published.

This is the package that programs use. It may import the packages below it in docs/architecture.md,
but never Prefect, Ray or Great Expectations, so that a control room's machine need not run them.

>>> assessor = Assessor("gridmargin-store")
>>> [now] = assessor.assess("states.csv", latest=True)
>>> now.omega, now.most_at_risk, now.warnings
"""

from ..common.errors import GridmarginError, InputError
from .answer import Action, Advice, Alternative, Assessment, MarginForecast, Move
from .assessor import Assessor

__all__ = [
    "Action",
    "Advice",
    "Alternative",
    "Assessment",
    "Assessor",
    "GridmarginError",
    "InputError",
    "MarginForecast",
    "Move",
]
