import pytest

from gridmargin.common.errors import InputError
from gridmargin.infra.placement import Placement, place

THREE = {"all": "abc", "left": "ab", "right": "c"}  # a letter for each flowgate
LAPTOP = [{"CPU": 2}]
CPUS = [{"CPU": 0}, {"CPU": 8}, {"CPU": 8}]
GPUS = [*CPUS, {"CPU": 8, "GPU": 2}]


@pytest.mark.parametrize(
    ("nodes", "samples", "asked", "expected"),
    [
        ([{"CPU": 1}], 60_000, {}, Placement(1, 1, 0)),
        (LAPTOP, 60_000, {}, Placement(1, 0.5, 0)),
        (LAPTOP, 900_000, {}, Placement(1, 0.5, 0)),
        (LAPTOP, 60_000, {"workers": 2}, Placement(2, 1, 0)),
        (CPUS, 60_000, {}, Placement(1, 1, 0)),
        (CPUS, 900_000, {}, Placement(4, 1, 0)),
        (GPUS, 60_000, {}, Placement(1, 1, 0.25)),
        (GPUS, 900_000, {}, Placement(2, 1, 1)),
        (GPUS, 60_000, {"workers": 2}, Placement(2, 1, 1)),
        (GPUS, 60_000, {"gpus": 0}, Placement(1, 1, 0)),
        (GPUS, 60_000, {"gpus": 0.5}, Placement(1, 1, 0.5)),
    ],
)
def test_a_submodel_is_placed_by_its_size_and_the_cluster(nodes, samples, asked, expected):
    assert place(nodes, samples, THREE, **asked)["all"] == expected


def test_a_small_submodel_shares_a_gpu_beside_a_large_one():
    assert place(GPUS, 900_000, THREE)["right"] == Placement(1, 1, 0.25)


@pytest.mark.parametrize(
    ("nodes", "asked"),
    [
        (LAPTOP, {"gpus": 0.5}),
        (LAPTOP, {"workers": 3}),
        (GPUS, {"workers": 3}),
        ([{"CPU": 0}], {}),
        ([{"CPU": 8}, {"GPU": 1}], {}),
    ],
)
def test_what_the_cluster_lacks_is_refused(nodes, asked):
    with pytest.raises(InputError, match="does not fit"):
        place(nodes, 60_000, THREE, **asked)


@pytest.mark.parametrize(
    ("nodes", "workers"),
    [
        ([{"CPU": 8, "GPU": 8}], 4),
        ([{"CPU": 8, "GPU": 2}, {"CPU": 8}], 2),
        ([{"CPU": 8}], 4),  # with room for none, it waits for a new node
    ],
)
def test_after_a_lost_node_as_many_workers_are_kept_as_fit(nodes, workers):
    assert Placement(4, 1, 1).shrunk_to(nodes) == Placement(workers, 1, 1)
