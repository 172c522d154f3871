"""One reader for tables of values against time, as operators export them. It knows no grid."""

from .names import name_key
from .settings import TableSettings, parse_settings
from .sources import Sources

__all__ = ["Sources", "TableSettings", "name_key", "parse_settings"]
