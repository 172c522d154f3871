"""Reads tables of values against time, in the formats and layouts that operators export.

The package knows nothing about grids, and imports only `common`. A file passes through these steps:

- `sources` fetches its bytes, and `formats` turns them into a `Sheet` of uninterpreted cells.
- `reader.TableReader` finds the time columns and the names of the series, and reads the wanted
  series into a `TimeTable`.
- `intervals` resamples that to 15 minutes. `records` reads lists, such as outages, instead.

A *wide* table has one column for each series. A *long* table has one row for each time and series,
with a column of names and a column of values. A *local time* is a wall-clock reading, held as
seconds since 1970 as if it were UTC. An *instant* is seconds since 1970 in UTC.

The thresholds by which a layout is recognised were chosen by judgement, and not fitted to data.
Where a file can be read in two ways, the reader warns or raises an `InputError`, and names the
table setting that decides.
"""

from .names import name_key
from .settings import TableSettings, parse_table_settings
from .sources import Sources

__all__ = ["Sources", "TableSettings", "name_key", "parse_table_settings"]
