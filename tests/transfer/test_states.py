"""What a state may set besides its dispatch, and what comes back besides its margins."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from support.nets import BRANCHES, BUSES, EXPORT, UNITS, measure, simulator_of, small_case

NETWORK = small_case()
SPUR = {
    "buses": BUSES + "77 2 25 5 0 0 2 1 0 230 1 1.1 0.9",
    "units": UNITS + "77 10 0 20 -20 1.0 100 1 50 0",
    "branches": BRANCHES + "30 77 0.01 0.1 0 0 0 0 0 0 1",
}


def without(network, *outages):
    """One state for each list of branches that are out."""
    names = network.bus_branch.branch_names
    on = np.array([~np.isin(names, lost) for lost in outages])
    return replace(network.as_saved()[np.zeros(len(on), int)], branch_on=on)


@pytest.mark.parametrize("contingencies", [[], ["10-45"]])
def test_a_branch_that_is_off_is_as_if_the_file_had_it_out_of_service(contingencies):
    flowgate = EXPORT | {"contingencies": contingencies}
    saved_out = small_case(branches=BRANCHES.replace("110 150 0 0 0 1", "110 150 0 0 0 0", 1))
    points = without(NETWORK, [], ["20-30#1"], [])
    found = simulator_of(NETWORK, flowgate).solve(points)
    expected = simulator_of(saved_out, flowgate).solve(
        replace(points[:1], branch_on=None), balance=True
    )
    assert found.measurements[1] == pytest.approx(expected.measurements[0], abs=1e-4)
    assert found.transfer_mw[1] == pytest.approx(expected.transfer_mw[0], abs=0.02)
    assert found.ttc_mw[1] == pytest.approx(expected.ttc_mw[0], abs=0.02)
    assert found.ttc_mw[0] == found.ttc_mw[2] != found.ttc_mw[1]


def test_a_bus_that_is_cut_off_is_dropped_with_its_unit_and_load():
    network = small_case(**SPUR)
    simulator, points = simulator_of(network, EXPORT), without(network, ["30-77"])
    found = simulator.solve(points)
    others = replace(NETWORK.as_saved(), unit_mw=points.unit_mw[:, :3])
    expected = simulator_of(NETWORK, EXPORT).solve(others)
    measured = dict(zip(simulator.features, found.measurements[0], strict=True))
    assert [measured[f"{kind}:77"] for kind in ("vm", "p", "q")] == [0, 0, 0]
    assert found.voltage[0] == pytest.approx([*expected.voltage[0], 0], abs=1e-6)
    assert found.unit_mw[0] == pytest.approx([*expected.unit_mw[0], 0], abs=0.01)
    assert found.ttc_mw == pytest.approx(expected.ttc_mw, abs=0.02)


def test_set_points_mvar_and_other_power_are_those_of_the_state():
    saved = NETWORK.as_saved()
    points = replace(
        saved,
        setpoint_pu=np.array([[1.03, 1.01, 0.99]]),
        load_mvar=np.array([[10.0, 12.0, 20.0]]),
        other_power=np.array([[0, 0, 7 + 2j, 0]]),
    )
    measured = measure(NETWORK, points)
    assert [measured[f"vm:{bus}"] for bus in (10, 20, 45)] == pytest.approx([1.03, 1.01, 0.99])
    assert (measured["p:30"], measured["q:30"]) == pytest.approx((-113, -10))


def test_the_units_cover_the_load_and_the_losses():
    points = replace(NETWORK.as_saved(), load_mw=1.2 * NETWORK.as_saved().load_mw)
    for balance in (True, False):
        found = simulator_of(NETWORK, EXPORT).solve(points, balance=balance)
        assert found.unit_mw.sum() == pytest.approx(points.load_mw.sum() + found.losses_mw[0])


def test_a_warm_start_changes_no_result():
    simulator, points = simulator_of(NETWORK, EXPORT), without(NETWORK, [], ["10-45"])
    cold = simulator.solve(points)
    for start in (cold.voltage, cold.voltage[[1, 1]], 0 * cold.voltage, 0.1j * cold.voltage):
        assert simulator.solve(points, start=start).ttc_mw == pytest.approx(cold.ttc_mw, abs=0.01)


def test_threads_can_share_a_simulator():
    simulator = simulator_of(NETWORK, EXPORT | {"contingencies": ["20-30#1"]})
    batches = [without(NETWORK, *[lost] * 200) for lost in ([], ["20-30#2"], ["45-30"])] * 3
    with ThreadPoolExecutor(3) as threads:
        together = [found.ttc_mw.tolist() for found in threads.map(simulator.solve, batches)]
    assert together == [simulator.solve(points).ttc_mw.tolist() for points in batches]
