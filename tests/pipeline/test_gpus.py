"""Asking for GPUs and joining them, with no cluster. tests/faults/ has Ray's own autoscaler."""

from unittest.mock import Mock

import pytest
import torch

from gridmargin.common.errors import InputError
from gridmargin.infra import autoscaling
from gridmargin.infra.placement import Placement
from gridmargin.infra.ray_train import gradient_group, usable_device

SUBMODELS = {"west": "ab", "east": "c"}


@pytest.fixture
def cluster(monkeypatch):
    cluster = Mock(nodes=[{"CPU": 4}])
    monkeypatch.setenv("GRIDMARGIN_RAY_ADDRESS", "simulated")
    monkeypatch.setattr(autoscaling, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(autoscaling, "node_resources", lambda: cluster.nodes)
    monkeypatch.setattr(autoscaling, "placement_group", cluster.hold)
    monkeypatch.setattr(autoscaling, "remove_placement_group", cluster.release)
    return cluster


def test_gpus_are_asked_for_at_once_waited_for_later_and_given_back(cluster):
    with autoscaling.requesting_gpus(1000, SUBMODELS, None, 0.5) as request:
        assert [call.args for call in cluster.hold.call_args_list] == [([{"GPU": 0.5}],)] * 2
        placed, warnings = request.wait(lambda _: cluster.nodes.append({"CPU": 2, "GPU": 1}))
        cluster.release.assert_not_called()
    assert (placed["west"], warnings, cluster.release.call_count) == (Placement(1, 1, 0.5), [], 2)


def test_after_the_stated_time_training_goes_to_the_cpus_with_a_warning(cluster, monkeypatch):
    monkeypatch.setenv("GRIDMARGIN_GPU_WAIT_MINUTES", "0.001")
    with autoscaling.requesting_gpus(1000, SUBMODELS, None, None) as request:
        placed, [warning] = request.wait(lambda _: None)
    assert placed["west"] == Placement(1, 1, 0)
    assert "after 0.001 minutes" in warning


@pytest.mark.parametrize(("arrived", "share"), [([], 0), ([{"CPU": 2, "GPU": 1}], 0.25)])
def test_where_no_gpu_is_expected_one_is_used_if_it_came_and_not_waited_for(
    cluster, arrived, share
):
    with autoscaling.requesting_gpus(1000, SUBMODELS, None, None) as request:
        cluster.nodes += arrived
        placed, warnings = request.wait(pytest.fail)
    assert (placed["west"].gpus, warnings, cluster.hold.call_count) == (share, [], 2)


def test_a_node_that_is_lost_during_the_scenarios_does_not_end_the_run(cluster):
    with autoscaling.requesting_gpus(1000, SUBMODELS, 4, None) as request:
        cluster.nodes = [{"CPU": 3}]
        placed, _ = request.wait(pytest.fail)
    assert placed["west"].shrunk_to(cluster.nodes) == Placement(3, 1, 0)


def test_a_ray_of_the_runs_own_cannot_grow(cluster, monkeypatch):
    monkeypatch.delenv("GRIDMARGIN_RAY_ADDRESS")
    asking = autoscaling.requesting_gpus(1000, SUBMODELS, None, 0.5)
    with pytest.raises(InputError, match="does not fit"), asking:
        pass
    cluster.hold.assert_not_called()


@pytest.mark.parametrize(
    ("device", "gpus", "has_nccl", "others_able", "expected"),
    [
        ("cuda", 1, True, 1, "nccl"),
        ("cuda", 1, True, 0, None),
        ("cuda", 1, False, 1, None),
        ("cuda", 0.5, True, 1, None),
        ("cpu", 1, True, 1, None),
    ],
)
def test_nccl_is_chosen_by_the_workers(monkeypatch, device, gpus, has_nccl, others_able, expected):
    monkeypatch.setattr("torch.distributed.is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr("torch.distributed.all_reduce", lambda own, _: own.clamp_(max=others_able))
    monkeypatch.setattr("torch.distributed.new_group", lambda backend: backend)
    assert gradient_group(device, gpus) == expected


def test_a_gpu_is_used_only_if_an_operation_on_it_succeeds(monkeypatch):
    """The first CPU, `cpu:0`, stands in for a card that is too old for this build of PyTorch."""
    card = torch.device("cpu:0")
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    assert usable_device(card) == card
    no_kernel = RuntimeError("CUDA error: no kernel image is available for execution on the device")
    monkeypatch.setattr("torch.Tensor.__matmul__", Mock(side_effect=no_kernel))
    assert usable_device(card) == torch.device("cpu") != card
