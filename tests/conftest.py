import os

import pytest
from click.testing import CliRunner
from hypothesis import settings

from gridmargin.cli.main import main
from support.public_data import SETTING as PUBLIC_DATA_SETTING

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


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _without_skips((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skips((yield))


def _without_skips(report):
    """In CI, a test that lacks a program, a package or public data fails, and does not skip.

    `.ci/run` sets the variable to "programs" where it is given no folder of public data at all.
    """
    required = os.environ.get("GRIDMARGIN_TESTS_REQUIRE")
    if required and report.skipped and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2]
        lacks_data = required == "programs" and PUBLIC_DATA_SETTING in reason
        if not (lacks_data or "does not apply" in reason):
            report.outcome, report.longrepr = "failed", f"CI allows no skips. {reason}"
    return report
