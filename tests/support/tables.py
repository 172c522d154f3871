"""Small tables, written as a user would."""

from datetime import date

import pandas as pd

from gridmargin.tables import TableSettings
from gridmargin.tables.intervals import operating_day
from gridmargin.tables.reader import TableReader

DAY = date(2021, 7, 18)
ZONE = "Europe/Berlin"
SPRING, AUTUMN = date(2021, 3, 28), date(2021, 10, 31)


def read_table(content, zone=ZONE, **settings):
    """Every series that holds numbers, under its name in lower case."""
    content = content.encode() if isinstance(content, str) else content
    reader = TableReader(content, "table.csv", TableSettings(**settings))
    return reader.read({name: name.lower() for name in reader.numeric_names()}, zone)


def read_day(content, day=DAY, zone=ZONE, warnings=None, **settings):
    table = read_table(content, zone, **settings)
    return operating_day(table, day, zone, [] if warnings is None else warnings)


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def local_times(day, step="h"):
    start = pd.Timestamp(day, tz=ZONE)
    return pd.date_range(start, start + pd.DateOffset(days=1), freq=step, inclusive="left")
