"""The database's tables. A change to them needs a migration, which raises the format's version.

Times are seconds since 1970, so that SQLite and PostgreSQL treat them alike. Every name has a
prefix, so that the tables can share a database with another program's.
"""

from functools import cache
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Connection,
    Double,
    Index,
    LargeBinary,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.dialects import postgresql, sqlite

metadata = MetaData()

# A writer locks its study's row first, so the replicas take turns.
studies = Table(
    "gridmargin_studies",
    metadata,
    Column("study", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("timezone", Text),
)
# The feed's last values, the state on the page, and the alarms that are open.
state = Table(
    "gridmargin_state",
    metadata,
    Column("study", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("revision", BigInteger, nullable=False),
    Column("written", Double, nullable=False),
    Column("content", LargeBinary, nullable=False),
)
# The states of each post that was answered, as gzipped `RecordedInputs`.
inputs = Table(
    "gridmargin_inputs",
    metadata,
    Column("id", Text, primary_key=True),
    Column("received", Double, nullable=False, index=True),
    Column("content", LargeBinary, nullable=False),
)
# Snapshots as they were sent, gzipped. `received` is the last time that an answer read one.
files = Table(
    "gridmargin_files",
    metadata,
    Column("sha256", Text, primary_key=True),
    Column("received", Double, nullable=False, index=True),
    Column("content", LargeBinary, nullable=False),
)
answers = Table(
    "gridmargin_answers",
    metadata,
    Column("id", Text, primary_key=True),
    Column("study", Text, nullable=False),
    Column("second", Double, nullable=False),  # The time of the state.
    # The order of its post. A later post for the same time had more values.
    Column("sequence", BigInteger, nullable=False),
    # The study's revision when the answer was written.
    Column("revision", BigInteger, nullable=False),
    Column("received", Double, nullable=False, index=True),
    Column("inputs", Text, nullable=False),
    Column("version", Text),
    Column("next_version", Text),
    Column("answer", JSON, nullable=False),
    Column("summary", JSON, nullable=False),  # what the page's charts and the outcomes need
    Column("advice", JSON(none_as_null=True)),
    Index("gridmargin_answers_by_time", "study", "second"),
    Index("gridmargin_answers_by_revision", "study", "revision"),
)
alarms = Table(
    "gridmargin_alarms",
    metadata,
    Column("id", Text, primary_key=True),
    Column("study", Text, nullable=False),
    Column("raised", Double, nullable=False),
    Column("ended", Double),
    Column("alarm", JSON, nullable=False),
)


def insert_into(dialect: str, table: Table) -> Any:
    """An INSERT that can be given an ON CONFLICT clause."""
    return (sqlite if dialect == "sqlite" else postgresql).insert(table)


def upsert(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    """Writes whole rows, in place of any that have the same primary key."""
    if rows:
        connection.execute(_insert(connection.dialect.name, table, replaces=True), rows)


def add(connection: Connection, table: Table, rows: list[dict[str, Any]]) -> None:
    """Writes those rows whose primary key is new.

    A write is repeated if its commit was not confirmed, so the rows may be there already.
    """
    connection.execute(_insert(connection.dialect.name, table, replaces=False), rows)


@cache
def _insert(dialect: str, table: Table, replaces: bool) -> Any:
    """Building a statement takes longer than running it, so each is built once."""
    insert, keys = insert_into(dialect, table), table.primary_key.columns.keys()
    if not replaces:
        return insert.on_conflict_do_nothing()
    others = {name: value for name, value in insert.excluded.items() if name not in keys}
    return insert.on_conflict_do_update(index_elements=keys, set_=others)
