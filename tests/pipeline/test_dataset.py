from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gridmargin.common.errors import GridmarginError
from gridmargin.infra.placement import Placement
from gridmargin.infra.store.dataset import Dataset
from gridmargin.models.job import TrainingJob
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_dataset
from gridmargin.study.inputs import load_inputs
from gridmargin.study.scenario_keys import ScenarioSettings
from support.published import DAY
from support.simulated_days import simulate_days
from support.small_study import MODEL, NAME, write_small_study


def test_what_the_workers_wrote_is_what_one_process_simulates(dataset, small_plan):
    days = [13, 2, 7]
    loaded, expected = dataset.load(days), simulate_days(small_plan, days)
    assert isinstance(loaded.measurements, np.memmap)
    np.testing.assert_allclose(loaded.measurements, expected.measurements, atol=1e-3)
    np.testing.assert_allclose(loaded.margins, expected.margins, atol=1e-5)


def test_only_the_missing_shards_are_simulated_again_and_come_out_the_same(dataset, small_plan):
    lost = list(dataset.shards)[11]
    content, progress = dataset.store.read(lost), []
    dataset.store.remove(lost)
    simulate_dataset(small_plan, dataset.store, NAME, lambda done, _: progress.append(done))
    assert (progress[0], progress[-1]) == (19, 20)
    assert dataset.store.read(lost) == content


@pytest.mark.parametrize("days", [20, 158, 625, 5003])
def test_each_day_is_in_one_shard_and_has_one_role_whatever_the_size(days):
    dataset = Dataset(None, "data", days, 96, [], [])
    assert [day for shard in dataset.shards.values() for day in shard] == list(range(days))
    split = dataset.split()
    assert sorted(split.train + split.validation + split.test) == list(range(days))
    assert set(split.train).isdisjoint(replace(dataset, days=10 * days).split().test)


def test_a_damaged_shard_is_named(dataset):
    dataset.store.write(key := next(iter(dataset.shards)), b"not Parquet")
    with pytest.raises(GridmarginError, match=key):
        dataset.load([0])


def test_a_changed_dispatch_or_seed_has_other_scenarios_and_a_changed_model_does_not(tmp_path):
    def fingerprint(study, seed=0):
        return plan_scenarios(load_inputs(study, DAY), seed=seed).fingerprint

    first = fingerprint(write_small_study(tmp_path))
    study = write_small_study(tmp_path, model=MODEL | {"epochs": 2})
    assert fingerprint(study) == first
    assert fingerprint(study, seed=1) != first
    load = Path(study).with_name("load.csv")
    load.write_text(load.read_text().replace("00:00,2118", "00:00,2119"))
    assert fingerprint(study) != first


def test_a_submodel_is_reused_only_for_the_same_data_flowgates_settings_and_seed(small_inputs):
    study, data = small_inputs.study, Dataset(None, "data", 20, 96, [], [])
    job = TrainingJob(data, ["fg1"], study.model, 0, Placement(1, 1, 0), "checkpoints")
    jobs = [
        job,
        replace(job, flowgates=["fg2"]),
        replace(job, dataset=replace(data, prefix="other")),
        replace(job, seed=1),
        replace(job, settings=study.model.model_copy(update={"nfn_width": 17})),
    ]
    assert len({job.prefix for job in jobs}) == len(jobs)
    assert replace(job, placement=Placement(1, 2, 0)).prefix == job.prefix


@pytest.mark.parametrize("key", ScenarioSettings.model_fields)
def test_every_scenario_setting_is_in_the_cache_key(small_plan, key):
    assert small_plan.with_settings(**{key: 0.0123}).fingerprint != small_plan.fingerprint
