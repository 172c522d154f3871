"""The built-in grid with tap changers, a phase shifter, switched shunts and a coupler.

pandapower solved the states in equipped/. Each `margin:` column is the margin of that state, saved
as a network file of its own.
"""

from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from gridmargin.online import Assessor
from support.versions import publish, small_version

EQUIPPED = Path(__file__).parent / "equipped"


@pytest.fixture(scope="session")
def equipped():
    return EQUIPPED


@pytest.fixture(scope="session")
def equipped_store(tmp_path_factory):
    store = tmp_path_factory.mktemp("equipped") / "store"
    publish(store, *small_version(str(EQUIPPED / "study.yaml"), date(2026, 12, 25), days=24))
    return store


@pytest.fixture(scope="session")
def assessor(equipped_store):
    return Assessor(equipped_store)


@pytest.fixture
def day():
    """Every kind of equipment moves on this day, from 07:00 on."""
    table = pd.read_csv(EQUIPPED / "everything.csv.gz", index_col="time")
    return table.set_axis(pd.to_datetime(table.index)).astype(float)
