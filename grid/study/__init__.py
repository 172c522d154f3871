"""The study file: its keys, and reading it."""

from .loading import BUILT_IN_FOLDER, load_study
from .schema import Dispatch, Flowgate, Region, Study, Table

__all__ = ["BUILT_IN_FOLDER", "Dispatch", "Flowgate", "Region", "Study", "Table", "load_study"]
