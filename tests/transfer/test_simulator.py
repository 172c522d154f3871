"""Batches: balancing, unsolved states, repeatability, smoothness and bounded work."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from gridmargin.common.margins import HIGHEST_MARGIN, LOWEST_MARGIN
from gridmargin.grid.power_flow.sharing import share
from gridmargin.grid.transfer import capability, search
from support.nets import EXPORT, UNITS, measure, simulator_of, small_case, solve_saved

NETWORK = small_case()
N_MINUS_1 = EXPORT | {"contingencies": ["20-30#1", "10-45"]}
RESULTS = ("measurements", "losses_mw", "flow_mw", "ttc_mw", "margin", "transfer_mw")


def scaled_loads(factors):
    points = NETWORK.as_saved()[np.zeros(len(factors), int)]
    return replace(points, load_mw=points.load_mw * np.reshape(factors, (len(points), -1)))


def outputs(measured, factor):
    return np.array(
        [measured["p:10"], measured["p:20"] + 40 * factor, measured["p:45"] + 60 * factor]
    )


def test_dispatchable_units_share_the_imbalance_by_capacity():
    measured = measure(NETWORK, scaled_loads([1.3]), balance=True)
    rise = outputs(measured, 1.3) - NETWORK.units["p_mw"].to_numpy()
    assert rise == pytest.approx(rise.sum() * np.array([400, 160, 80]) / 640, abs=0.005)


@pytest.mark.parametrize(("factor", "limits"), [(2.3, [160, 80]), (0.2, [20, 10])])
def test_balancing_stays_within_the_units_limits(factor, limits):
    fixed_slack = simulator_of(NETWORK, dispatchable=~NETWORK.units["slack"], limits=[])
    found = fixed_slack.solve(scaled_loads([factor]), limits=False)
    measured = dict(zip(fixed_slack.features, found.measurements[0], strict=True))
    assert outputs(measured, factor)[1:] == pytest.approx(limits, abs=1e-4)


def test_with_its_units_off_the_slack_bus_gives_no_mw():
    points = NETWORK.as_saved()
    points.unit_on[0, 0] = False
    assert measure(NETWORK, points, balance=True)["p:10"] == pytest.approx(0, abs=0.005)


def test_loads_keep_their_power_factor():
    assert measure(NETWORK, scaled_loads([1.5]))["q:30"] == pytest.approx(-45)


def test_an_unsolved_state_is_insecure_and_does_not_touch_its_neighbours():
    flowgate = simulator_of(NETWORK, N_MINUS_1)
    found = flowgate.solve(scaled_loads([1, 50, np.nan, 1]))
    assert found.solved.tolist() == [True, False, False, True]
    assert found.margin[1:3, 0].tolist() == [LOWEST_MARGIN] * 2
    assert not found.measurements[1:3].any()
    assert found.limit(1, 0) == ("unsolved", None, None)
    assert found.margin[0] == found.margin[3] == flowgate.solve(scaled_loads([1])).margin[0]


@given(arrays(float, (4, 3), elements=st.floats(0, 4)), arrays(bool, (4, 3)), st.booleans())
def test_any_state_gives_finite_bounded_results_that_add_up(factors, on, balance):
    flowgate = simulator_of(NETWORK, N_MINUS_1)
    found = flowgate.solve(replace(scaled_loads(factors), unit_on=on), balance=balance)
    assert all(np.isfinite(getattr(found, field)).all() for field in RESULTS)
    assert ((found.margin >= LOWEST_MARGIN) & (found.margin <= HIGHEST_MARGIN)).all()
    assert (found.margin[found.transfer_mw < 0] <= 0).all()
    assert (found.margin[~found.feasible] == LOWEST_MARGIN).all()
    assert "unfinished" not in {found.limit(row, 0).kind for row in range(4)}
    injections = found.measurements[:, [name.startswith("p:") for name in flowgate.features]]
    assert injections.sum(axis=1) == pytest.approx(found.losses_mw)


def test_a_state_does_not_depend_on_its_batch_or_on_earlier_ones(monkeypatch):
    flowgate, points = simulator_of(NETWORK, N_MINUS_1), scaled_loads(np.linspace(0.4, 2.4, 11))
    first = flowgate.solve(points)
    flowgate.solve(points[::-1])
    again = flowgate.solve(points)
    monkeypatch.setattr(capability, "NODES_AT_ONCE", 12)
    monkeypatch.setattr(capability, "FEWEST_AT_ONCE", 1)
    chunked = flowgate.solve(points)
    for field in RESULTS:
        assert getattr(again, field).tobytes() == getattr(first, field).tobytes()
        assert getattr(chunked, field).tobytes() == getattr(first, field).tobytes()


def test_an_empty_batch():
    assert simulator_of(NETWORK, N_MINUS_1).solve(NETWORK.as_saved()[:0]).margin.shape == (0, 1)


@pytest.mark.parametrize("limits", [["thermal"], ["voltage", "reactive"], []])
def test_margins_carry_no_solver_noise(limits):
    points = scaled_loads(np.linspace(1, 1.02, 40))
    margin = simulator_of(NETWORK, EXPORT, limits=limits).solve(points).margin[:, 0]
    assert np.abs(np.diff(margin, 2)).max() < 2e-5 < np.abs(np.diff(margin)).min()


def test_a_search_that_runs_out_of_rounds_reports_what_it_found_secure(monkeypatch):
    whole = solve_saved(NETWORK, EXPORT, limits=[])
    monkeypatch.setattr(search, "MOST_ROUNDS", 2)
    cut_short = solve_saved(NETWORK, EXPORT, limits=[])
    assert cut_short.limit(0, 0).kind == "unfinished"
    assert 0 < cut_short.transfer_mw[0, 0] < whole.transfer_mw[0, 0]


def test_a_worker_solves_without_importing_pandapower_or_its_like():
    work = simulator_of(NETWORK, N_MINUS_1), NETWORK.as_saved()
    script = (
        "import pickle, sys; simulator, points = pickle.load(sys.stdin.buffer);"
        "heavy = {'pandapower', 'lightsim2grid', 'gridmargin.study'};"
        "print(simulator.solve(points).ttc_mw[0, 0], bool(heavy & set(sys.modules)))"
    )
    worker = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(work), capture_output=True, check=True
    )
    assert worker.stdout.decode().split() == [str(work[0].solve(work[1]).ttc_mw[0, 0]), "False"]


def test_arrays_may_be_read_only_as_in_shared_memory():
    flowgate, points = simulator_of(NETWORK, N_MINUS_1), scaled_loads([1, 2])
    expected, buffers = flowgate.solve(points), []
    frame = pickle.dumps((flowgate, points), protocol=5, buffer_callback=buffers.append)
    flowgate, points = pickle.loads(frame, buffers=[bytes(buffer.raw()) for buffer in buffers])
    assert not flowgate.bus_branch.end_node.flags.writeable
    assert flowgate.solve(points).margin.tolist() == expected.margin.tolist()


def test_a_unit_that_is_off_has_no_mvar_to_give():
    network = small_case(units=UNITS.replace("40 -40", "5 -5") + "45 0 0 90 -90 1.0 100 1 80 0")
    points = network.as_saved()
    assert measure(network, points, limits=["reactive"])["vm:45"] == pytest.approx(1)
    points.unit_on[0, network.units.index.get_loc("gen 45#2")] = False
    assert measure(network, points, limits=["reactive"])["vm:45"] < 0.99


@given(
    arrays(float, 5, elements=st.floats(0.01, 100)),
    arrays(float, 5, elements=st.floats(0, 100) | st.just(np.inf)),
    st.floats(0, 1),
)
def test_shares_add_up_and_go_by_weight_among_the_units_with_room(weights, room, fraction):
    amount = fraction * min(room.sum(), 1000)
    share(weights, room, amount, shares := np.empty(5))
    assert shares.sum() == pytest.approx(amount, abs=1e-6)
    assert shares == pytest.approx(np.minimum(weights * (shares / weights).max(), room), abs=1e-6)
