"""Format 1: the first tables."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, LargeBinary, Text

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "gridmargin_studies",
        Column("study", Text, primary_key=True),
        Column("revision", BigInteger, nullable=False),
        Column("timezone", Text),
    )
    op.create_table(
        "gridmargin_state",
        Column("study", Text, primary_key=True),
        Column("key", Text, primary_key=True),
        Column("revision", BigInteger, nullable=False),
        Column("written", Double, nullable=False),
        Column("content", LargeBinary, nullable=False),
    )
    for table, key in (("gridmargin_inputs", "id"), ("gridmargin_files", "sha256")):
        op.create_table(
            table,
            Column(key, Text, primary_key=True),
            Column("received", Double, nullable=False, index=True),
            Column("content", LargeBinary, nullable=False),
        )
    op.create_table(
        "gridmargin_answers",
        Column("id", Text, primary_key=True),
        Column("study", Text, nullable=False),
        Column("second", Double, nullable=False),
        Column("sequence", BigInteger, nullable=False),
        Column("revision", BigInteger, nullable=False),
        Column("received", Double, nullable=False, index=True),
        Column("inputs", Text, nullable=False),
        Column("version", Text),
        Column("next_version", Text),
        Column("answer", JSON, nullable=False),
        Column("summary", JSON, nullable=False),
        Column("advice", JSON),
    )
    op.create_index("gridmargin_answers_by_time", "gridmargin_answers", ["study", "second"])
    op.create_index("gridmargin_answers_by_revision", "gridmargin_answers", ["study", "revision"])
    op.create_table(
        "gridmargin_alarms",
        Column("id", Text, primary_key=True),
        Column("study", Text, nullable=False),
        Column("raised", Double, nullable=False),
        Column("ended", Double),
        Column("alarm", JSON, nullable=False),
    )
