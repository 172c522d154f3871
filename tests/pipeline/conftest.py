from dataclasses import replace

import pytest

from gridmargin.infra.store.objects import Store
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_dataset
from gridmargin.study.inputs import load_inputs
from support.published import DAY, copy
from support.small_study import NAME, TWO_SUBMODELS, write_small_study


@pytest.fixture(scope="session")
def small_inputs(tmp_path_factory):
    return load_inputs(
        write_small_study(tmp_path_factory.mktemp("s"), submodels=TWO_SUBMODELS), DAY
    )


@pytest.fixture(scope="session")
def small_plan(small_inputs):
    return plan_scenarios(small_inputs)


@pytest.fixture(scope="session")
def simulated(small_plan, shared_ray, tmp_path_factory):
    store = Store(tmp_path_factory.mktemp("store"))
    return simulate_dataset(small_plan, store, NAME)


@pytest.fixture
def dataset(simulated, tmp_path):
    """The small study's data set, in a store of this test's own."""
    copy(simulated.store, store := Store(tmp_path / "store"), "datasets")
    return replace(simulated, store=store)
