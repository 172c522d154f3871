"""The study file: its keys, and reading it."""

from .fields import Table, TableFile
from .flowgate_keys import Flowgate, Region
from .loading import BUILT_IN_FOLDER, load_study
from .schema import Dispatch, Study, Uncertainty

__all__ = [
    "BUILT_IN_FOLDER",
    "Dispatch",
    "Flowgate",
    "Region",
    "Study",
    "Table",
    "TableFile",
    "Uncertainty",
    "load_study",
]
