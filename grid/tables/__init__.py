"""One reader for dispatch, history and state tables, as operators export them."""

from .names import name_key
from .settings import TableSettings
from .sources import Sources
from .states import read_states, write_csv

__all__ = ["Sources", "TableSettings", "name_key", "read_states", "write_csv"]
