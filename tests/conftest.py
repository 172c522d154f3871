import os

import pytest
from click.testing import CliRunner
from hypothesis import settings

from gridmargin.cli.main import main

# The models are tiny, and threads that wait for a busy core only slow them.
os.environ.setdefault("OMP_NUM_THREADS", "1")

pytest_plugins = ["support.engines"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")

# These folders start Ray or Prefect, so they share one process. The others go to either.
WITH_ENGINES = {"backtest", "faults", "models", "pipeline", "project", "soak"}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder = item.path.parent.name
        item.add_marker(pytest.mark.xdist_group("engines" if folder in WITH_ENGINES else folder))


@pytest.fixture
def gridmargin():
    """Runs the command in this process. An exception that would be a traceback fails the test."""
    return lambda *words: CliRunner().invoke(main, [str(w) for w in words], catch_exceptions=False)
