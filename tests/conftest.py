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


@pytest.fixture
def gridmargin():
    """Runs the command in this process. An exception that would be a traceback fails the test."""
    return lambda *words: CliRunner().invoke(main, [str(w) for w in words], catch_exceptions=False)
