"""The study file: its keys, and reading it."""

from .loading import BUILT_IN_FOLDER, load_study
from .schema import Dispatch, Flowgate, Region, Study, Table, Transfer, Uncertain, Uncertainty

__all__ = [
    "BUILT_IN_FOLDER",
    "Dispatch",
    "Flowgate",
    "Region",
    "Study",
    "Table",
    "Transfer",
    "Uncertain",
    "Uncertainty",
    "load_study",
]
