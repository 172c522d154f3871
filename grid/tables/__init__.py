"""One reader for dispatch, history and state tables, as operators export them."""

from .names import name_key
from .settings import TableSettings, parse_settings
from .sources import Sources
from .states import read_states, write_csv

__all__ = ["Sources", "TableSettings", "name_key", "parse_settings", "read_states", "write_csv"]
