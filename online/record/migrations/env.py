"""Alembic runs this file, with the connection that `database.migrate` gives it."""

from alembic import context

if __name__ == "env_py":  # Alembic's name for it. It does nothing where it is merely imported.
    context.configure(**context.config.attributes)
    context.run_migrations()
