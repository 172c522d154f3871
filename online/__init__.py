"""Ω from measurements, with the versions that the nightly flow has published.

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
