"""The last stages, as Prefect tasks, on sub-models that were fitted in this process."""

from dataclasses import replace
from datetime import timedelta

import pytest
from prefect import flow

from gridmargin.common.errors import GridmarginError
from gridmargin.evaluation import promotion
from gridmargin.infra.runs.run import Run
from gridmargin.infra.store.registry import Registry, version_folder
from gridmargin.models.job import Trained
from gridmargin.models.training import fit
from gridmargin.scenarios.outlook.days import read_days, summarise_outlook
from gridmargin.tasks.publish import publish_version
from gridmargin.tasks.validate import validate_scenarios
from support.published import DAY, in_force
from support.small_study import NAME

pytestmark = pytest.mark.usefixtures("shared_prefect")


def train(study, dataset, **changes):
    days = [dataset.load(part).at(*dataset.leads) for part in dataset.split()[:2]]
    settings = study.model.model_copy(update=changes)
    models = {
        name: fit(settings, *(part.select(flowgates) for part in days), seed=0)
        for name, flowgates in study.submodels.items()
    }
    return {name: Trained(m.describe(), m.weights(), {}, 0.0) for name, m in models.items()}


@pytest.fixture(scope="module")
def fair(small_inputs, simulated):
    return train(small_inputs.study, simulated, epochs=30)


@pytest.fixture(scope="module")
def poor(small_inputs, simulated):
    return train(small_inputs.study, simulated, kind="kde")


@pytest.fixture
def publish(small_inputs, small_plan, dataset, monkeypatch):
    monkeypatch.setattr("gridmargin.evaluation.scorecard.pictures", lambda *_: ())
    outlook = summarise_outlook(small_inputs.study, small_plan, read_days(small_plan, dataset))

    @flow
    def publishing(day, checked):
        run = Run(NAME, day, dataset.store, "run")
        inputs = replace(small_inputs, day=day)
        trained = publishing.trained
        return publish_version(run, inputs, small_plan, dataset, trained, outlook, checked)

    def publish(trained, day=DAY, checked=True):
        publishing.trained = trained
        return publishing(day, checked)

    return publish


def test_a_clearly_worse_version_is_kept_with_its_reasons_and_fails_the_run(
    publish, dataset, fair, poor
):
    first = publish(fair, checked=False)["version"]
    with pytest.raises(
        GridmarginError, match="less accurate than the previous version"
    ) as rejection:
        publish(poor)
    change = Registry(dataset.store).changes(NAME)[-1]
    assert change.action == "rejected"
    assert all(reason in str(rejection.value) for reason in change.reasons)
    assert f"models promote {change.version} --force" in str(rejection.value)
    assert in_force(dataset.store).version == first
    assert in_force(dataset.store).recalibration.keys["wind"] == "uncertainty.wind.error_sd"
    assert first in dataset.store.read(f"{NAME}/reports/{DAY}/run/scores.md").decode()


def test_a_damaged_incumbent_does_not_block_the_next_day(publish, dataset, fair, monkeypatch):
    passing = promotion.Check("too few days to tell", 0, 1, 0)
    monkeypatch.setattr(promotion, "check_calibration", lambda *_: [])
    monkeypatch.setattr(promotion, "check_part", lambda *_: [])
    monkeypatch.setattr(promotion, "check_persistence", lambda *_: passing)
    first = publish(fair)["version"]
    weights = in_force(dataset.store).submodels["west"].weights
    dataset.store.write(f"{version_folder(NAME, first)}/{weights}", b"rot")
    result = publish(fair, DAY + timedelta(days=1))
    assert "is damaged" in result["warnings"][0]
    states = Registry(dataset.store).version_states(NAME)
    assert states.in_force(DAY + timedelta(days=1)) == result["version"]
    assert states.in_force(DAY) == first


def test_a_failed_suite_stops_the_run_and_says_which_expectation_failed_on_what(
    small_inputs, dataset
):
    first, second = list(dataset.shards)[:2]
    dataset.store.write(second, dataset.store.read(first))

    @flow
    def validating():
        validate_scenarios(Run(NAME, DAY, dataset.store, "run"), dataset)

    with pytest.raises(GridmarginError, match=r'its 97 rows" fails on day 1 \(0\)'):
        validating()
    assert dataset.store.exists(f"{NAME}/reports/{DAY}/run/data-docs/index.html")
