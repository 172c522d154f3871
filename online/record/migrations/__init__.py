"""Alembic's migrations. The number of each is the version of the format that it gives."""
