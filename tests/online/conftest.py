import time

import pytest

from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.online import Assessor
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.replay import Event, replay_day
from gridmargin.study.inputs import load_inputs
from support.simulated_days import branches_of, fresh_day
from support.versions import BUILT_IN, DAY, publish, small_version


@pytest.fixture(scope="session")
def inputs():
    return load_inputs(BUILT_IN, DAY)


@pytest.fixture(scope="session")
def plan(inputs):
    return plan_scenarios(inputs)


@pytest.fixture(scope="session")
def replayed(inputs, plan):
    return replay_day(plan, inputs.history).states


@pytest.fixture
def states(replayed):
    """A day of the built-in study that no version was trained on. A test may change it."""
    return replayed.copy()


@pytest.fixture
def day_with(plan):
    """An off-schedule day, on which these branches and units are out from row 30."""

    def day(*branches, units=(), number=3, **options):
        lost = [plan.model.names.row("unit", unit) for unit in units]
        event = Event(30, branches_of(plan, *branches), lost, options.pop("reported", True))
        return fresh_day(plan, number, event, **options)

    return day


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"


@pytest.fixture
def registry(store):
    return Registry(Store(store))


@pytest.fixture
def add_version(store):
    """Promotes the small version again, with other fields in its manifest."""
    fields, files = small_version(BUILT_IN, DAY)
    return lambda **changes: publish(store, fields | changes, files)


@pytest.fixture
def version(add_version):
    return add_version()


@pytest.fixture
def assessor(store, version):
    return Assessor(store)


@pytest.fixture
def set_clock(monkeypatch):
    """Sets the service's clock to a time, from which it runs on."""

    def set_to(moment, seconds_later=0):
        offset = moment.timestamp() + seconds_later - time.time()
        monkeypatch.setattr("gridmargin.online.service.status.clock", lambda: time.time() + offset)

    return set_to
