from copy import deepcopy

import pytest

from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.history_study import DAY, make_tables, write_study


@pytest.fixture(scope="package")
def inputs_as_read(tmp_path_factory):
    return load_inputs(write_study(tmp_path_factory.mktemp("history"), make_tables()), DAY)


@pytest.fixture
def history_inputs(inputs_as_read):
    """A copy to change, which is quicker than reading changed files."""
    return deepcopy(inputs_as_read)


@pytest.fixture(scope="package")
def learnt_plan(inputs_as_read):
    return plan_scenarios(inputs_as_read)
