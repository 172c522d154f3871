"""The study file: its keys, and reading it."""

from .fields import Table
from .flowgate_keys import Flowgate, Region
from .loading import BUILT_IN_FOLDER, load_study
from .schema import Dispatch, Study

__all__ = ["BUILT_IN_FOLDER", "Dispatch", "Flowgate", "Region", "Study", "Table", "load_study"]
