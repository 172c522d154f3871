"""Each fault ends in a version with the data, and even the weights, of an undisturbed run."""

import pytest

from support.processes import kill, wait_for
from support.published import copy, in_force, scenario_data, trainings, weights
from support.ray_nodes import CONTROLLER, SCENARIO_WORKER, TRAINER
from support.small_study import NAME, TWO_SUBMODELS, write_small_study

pytestmark = pytest.mark.slow

SHARD, CHECKPOINT, VERSION = r"\.parquet", r"checkpoint\.safetensors", "/versions/"


def assert_nothing_lost(run, store, undisturbed):
    run.ends_as("COMPLETED")
    assert len(scenario_data(store)) == 20
    assert scenario_data(store) == scenario_data(undisturbed[1])
    assert weights(store, "west") == weights(undisturbed[1], "west")


def test_killed_workers_a_killed_controller_and_outages_of_s3_and_prefect(
    world, store, undisturbed, tmp_path
):
    def kill_one(title):
        def strike(hold):
            victims = world.ray.processes(title)
            assert victims
            kill(victims)
            if title == CONTROLLER:
                wait_for(lambda: not world.ray.processes(TRAINER), "its trainer to end")
            hold.release()

        return strike

    def s3_outage(hold):
        world.s3.go_away(5, hold)

    def prefect_outage(hold):
        world.site.kill_server()
        hold.release()

    def count_trainers(hold):  # a placement group that was left behind would hold a CPU
        assert world.ray.taken() == 1
        hold.release()

    # A hold counts only the writes that those before it let through, so they strike in order.
    strikes = [
        (world.s3.hold(SHARD, after=2), s3_outage),
        (world.s3.hold(SHARD, after=6), kill_one(SCENARIO_WORKER)),
        (world.s3.hold(SHARD, after=10), prefect_outage),
        (world.s3.hold(CHECKPOINT, after=1), s3_outage),
        (world.s3.hold(CHECKPOINT, after=2), kill_one(TRAINER)),
        (world.s3.hold(CHECKPOINT, after=3), kill_one(CONTROLLER)),
        (world.s3.hold(r"weights\.safetensors"), count_trainers),
        (world.s3.hold(VERSION, after=1), s3_outage),
    ]
    run = world.retrain(write_small_study(tmp_path), store)
    for hold, strike in strikes:
        run.reaches(lambda hold=hold: hold.held, hold.pattern)
        strike(hold)
    assert_nothing_lost(run, store, undisturbed)
    assert [training["resumed"] for training in trainings(store)] == [True]
    assert [alarm for alarm in world.alarms if alarm["run_id"] == run.id] == []
    shown = {artifact["key"]: artifact["data"] for artifact in run.artifacts()}
    assert shown[f"{NAME}-scenarios-progress"] == 100  # it ended during Prefect's outage
    assert f"{NAME}-scenarios" in shown


def test_after_the_flow_is_killed_a_second_run_reuses_its_work(world, store, undisturbed, tmp_path):
    study = write_small_study(tmp_path, submodels=TWO_SUBMODELS)
    second_submodel = world.s3.hold(r"weights\.safetensors", after=1)
    first = world.retrain(study, store)
    first.reaches(lambda: second_submodel.held and trainings(store), "one sub-model is finished")
    kill(first.processes())
    first.ends_as("CRASHED")
    assert world.events_of(first) == ["crashed"]
    wait_for(lambda: not world.ray.processes(TRAINER), "the trainers to end with their flow")
    second_submodel.release()

    store.remove(lost := store.list(f"{NAME}/datasets")[7])
    world.s3.written.clear()
    assert_nothing_lost(world.retrain(study, store), store, undisturbed)
    shards = {key for key in world.s3.written if key.endswith(".parquet")}
    assert shards == {f"/{store.path(lost)}"}
    assert len({key for key in world.s3.written if key.endswith("result.json")}) == 1
    assert sorted(training["resumed"] for training in trainings(store)) == [False, True]
    assert set(in_force(store).submodels) == set(TWO_SUBMODELS)


def test_cancelling_the_run_frees_the_cluster(world, store, undisturbed, tmp_path):
    copy(undisturbed[1], store, "datasets")
    training = world.s3.hold(CHECKPOINT)
    run = world.retrain(write_small_study(tmp_path), store)
    run.reaches(lambda: training.held, "training")
    assert world.ray.taken() == 1
    run.cancel()
    run.ends_as("CANCELLED")
    # The write is still held, and the store would give up on it only after 90 s.
    wait_for(lambda: not world.ray.processes(TRAINER), "the trainer to end", 60)
    wait_for(lambda: world.ray.taken() == 0, "the cluster to be free", 60)
    assert not store.list(f"{NAME}/versions")
    assert world.events_of(run) == ["cancelled"]
