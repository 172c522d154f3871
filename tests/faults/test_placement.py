import pytest

from support.processes import running, wait_for
from support.published import copy, trainings, weights
from support.ray_nodes import TRAINER
from support.small_study import MODEL, TWO_SUBMODELS, write_small_study

pytestmark = pytest.mark.slow


def test_small_submodels_share_a_gpu_and_new_settings_train_anew(
    world, store, undisturbed, tmp_path
):
    copy(undisturbed[1], store, "datasets")
    copy(undisturbed[1], store, "checkpoints")
    study = write_small_study(tmp_path, submodels=TWO_SUBMODELS, model=MODEL | {"components": 3})
    training = world.s3.hold(r"checkpoint\.safetensors")
    node = world.ray.add(cpus=2, gpus=1)  # a logical GPU: Ray places by it, and PyTorch finds none
    try:
        run = world.retrain(study, store)
        run.reaches(lambda: len(training.held) == 2, "both are in training")
        assert len(running(node, TRAINER)) == 2
        assert world.ray.taken() == 2.5
        training.release()
        run.ends_as("COMPLETED")
    finally:
        world.ray.lose(node)
        # Or the next test's run would expect that GPU, and wait for it.
        wait_for(lambda: "GPU" not in world.ray.resources()[0], "Ray to miss the node")
    assert sorted(training["gpus_per_worker"] for training in trainings(store)) == [
        0,
        0,
        0.25,
        0.25,
    ]
    assert run.has_warned("has no CUDA")
    assert weights(store, "west") != weights(undisturbed[1], "west")


def test_asking_for_what_the_cluster_lacks_fails_before_any_work(world, store, tmp_path):
    run = world.retrain(write_small_study(tmp_path), store, workers=8)
    assert "needs 8 × (1 CPU)" in run.ends_as("FAILED")
    assert not [key for key in store.list() if "/datasets/" in key]
    assert world.events_of(run) == ["failed"]
