"""A saved case's imbalance, and remote voltage control, against OpenLoadFlow."""

from dataclasses import replace

import numpy as np
import pypowsybl
import pytest

from gridmargin.grid.formats import load_network
from support.nets import UNITS, load_file, simulator_of, small_case
from support.public_data import public_file

PRECISE = {"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-4"}


def solve(grid, **options):
    options = {"use_reactive_limits": False, "provider_parameters": PRECISE} | options
    results = pypowsybl.loadflow.run_ac(grid, pypowsybl.loadflow.Parameters(**options))
    assert results[0].status.name == "CONVERGED"
    return grid


def as_xiidm(grid):
    return load_network(grid.save_to_string("XIIDM").encode(), "grid.xiidm")


def assert_same_outputs(network, grid, mw=0.01):
    expected = -grid.get_generators(attributes=["p"])["p"]
    found = network.units.set_index("id")["p_mw"][expected.index]
    assert found.to_dict() == pytest.approx(expected.to_dict(), abs=mw)


def ieee14(outputs):
    """The IEEE 14-bus case, whose load is 259 MW, with these MW and with MW limits."""
    grid = pypowsybl.network.create_ieee14()
    grid.update_generators(
        id=["B1-G", "B2-G", "B3-G", "B6-G", "B8-G"],
        target_p=outputs,
        min_p=[20.0, 30.0, -50.0, 0.0, 0.0],
        max_p=[300.0, 60.0, 100.0, 80.0, 40.0],
    )
    return grid


@pytest.mark.parametrize(
    "outputs",
    [
        pytest.param([100.0, 55.0, 20.0, 10.0, 10.0], id="one unit reaches its maximum"),
        pytest.param([280.0, 32.0, 2.0, 40.0, 30.0], id="a unit stops before it would pump"),
        pytest.param([100.0, 40.0, -3.0, 0.0, 10.0], id="a pump stops and an idle unit stays off"),
        pytest.param([250.0, 70.0, 20.0, 10.0, 10.0], id="a unit above its maximum stays there"),
    ],
)
def test_units_share_the_imbalance_as_in_open_load_flow(outputs):
    assert_same_outputs(as_xiidm(ieee14(outputs)), solve(ieee14(outputs)))


def test_a_unit_that_the_file_excludes_takes_no_share():
    grid = ieee14([100.0, 40.0, 20.0, 10.0, 10.0])
    grid.create_extensions("activePowerControl", id="B3-G", participate=False, droop=4.0)
    assert_same_outputs(as_xiidm(grid), solve(grid))


def test_a_solution_that_left_its_imbalance_on_the_slack_bus_is_balanced():
    grid = solve(ieee14([100.0, 40.0, 20.0, 10.0, 10.0]), distributed_slack=False)
    network = as_xiidm(grid)
    assert network.grid.shared_slack
    assert_same_outputs(network, solve(grid))


def test_a_balanced_solution_stays_as_saved():
    """OpenLoadFlow's default tolerance leaves a remainder, which only the slack may take."""
    grid = ieee14([100.0, 40.0, 20.0, 10.0, 10.0])
    network = as_xiidm(solve(grid, use_reactive_limits=True, provider_parameters={}))
    units = network.units.set_index("id").query("not slack")
    assert network.grid.shared_slack
    assert (
        units["p_mw"].to_dict()
        == (-grid.get_generators(attributes=["p"])["p"][units.index]).to_dict()
    )


def test_a_solution_with_units_at_reactive_limits_needs_no_balancing():
    """Without the limits its losses are different, and that difference must not be shared out."""
    grid = ieee14([100.0, 40.0, 20.0, 10.0, 10.0])
    for unit in ("B2-G", "B3-G"):
        grid.create_minmax_reactive_limits(id=unit, min_q=-2.0, max_q=2.0)
    network = as_xiidm(solve(grid, use_reactive_limits=True))
    assert_same_outputs(network, grid)
    found = simulator_of(network).solve(network.as_saved(), balance=True, limits=False)
    assert found.unit_mw == pytest.approx(network.as_saved().unit_mw, abs=0.005)


def test_entsoes_solved_svedala_model_stays_as_saved():
    network = load_file(public_file("cgmes/Svedala.zip"))
    assert not any("units share" in warning for warning in network.warnings)


def test_each_synchronous_area_is_balanced_by_its_units():
    grid = pypowsybl.network.create_four_substations_node_breaker_network()
    grid.update_loads(id=["LD1", "LD6"], p0=[40.0, 200.0])
    grid.update_generators(id="GTH1", max_p=150.0)
    solve(grid, distributed_slack=False)
    network = as_xiidm(grid)
    assert len(network.bus_branch.slacks) == 2
    assert_same_outputs(network, solve(grid))


def test_a_format_with_a_swing_bus_leaves_the_imbalance_there():
    network = small_case(units=UNITS.replace("10 90 0", "10 0 0"))
    assert network.units["p_mw"].tolist()[1:] == [100, 30]
    assert network.units["p_mw"].iloc[0] > 90


def test_a_load_that_the_sharing_unit_cannot_supply_is_not_left_to_the_slack():
    """The unit at bus 2 has MW to spare, but its line can deliver at most (|z| - r) / |z|² pu."""
    network = small_case(
        buses="1 3 100 0 0 0 1 1 0 230 1 1.1 0.9\n2 2 0 0 0 0 2 1 0 230 1 1.1 0.9",
        units="1 0 0 9999 -9999 1 100 1 400 0\n2 100 0 9999 -9999 1 100 1 9000 0",
        branches="1 2 0.1 0.1 0 0 0 0 0 0 1",
    )
    most_mw = 100 * (np.hypot(0.1, 0.1) - 0.1) / 0.02
    points = replace(network.as_saved()[[0, 0]], load_mw=most_mw * np.array([[0.8], [1.1]]))
    found = simulator_of(network, dispatchable=np.array([False, True])).solve(points, limits=False)
    assert found.solved.tolist() == [True, False]
    assert found.unit_mw[0, 0] == pytest.approx(points.unit_mw[0, 0], abs=0.01)


def test_a_french_snapshot_that_is_saved_unbalanced_gives_open_load_flows_corridor():
    """1,277.8 MW is pypowsybl's flow from the Mediterranean region to the south-west."""
    network = load_file(public_file("rte/france/2022-03-07.xiidm.gz"))
    model, ids = network.bus_branch, network.grid.branches["id"].tolist()
    sides = {"SSCESL61SSCHR": 0, "GANGEL61VIRAD": 1, "TAMARL71TAVEL": 1, "TAMARL72TAVEL": 1}
    ends = np.array([ids.index(name) + side * len(ids) for name, side in sides.items()])
    assert model.end_power(model.start[None], ends).real.sum() == pytest.approx(1277.8, abs=5)
    assert (network.units.eval("p_mw - max_mw")[network.units["slack"]] < 1).all()


@pytest.mark.parametrize("most_mvar", [200.0, 12.0], ids=["within limits", "one at its limit"])
def test_units_that_regulate_one_remote_bus_share_the_mvar(most_mvar):
    grid = ieee14([180.0, 40.0, 20.0, 10.0, 10.0])
    grid.create_minmax_reactive_limits(
        id=["B1-G", "B2-G", "B3-G", "B6-G", "B8-G"],
        min_q=[-500.0, -500.0, -500.0, -100.0, -most_mvar],
        max_q=[500.0, 500.0, 500.0, 100.0, most_mvar],
    )
    if most_mvar < 100:  # A wide range below zero keeps the unit's share large.
        grid.create_minmax_reactive_limits(id="B8-G", min_q=-400.0, max_q=most_mvar)
    base_kv = grid.get_voltage_levels().at["VL9", "nominal_v"]
    for unit in ("B6-G", "B8-G"):
        grid.update_generators(id=unit, regulated_element_id="B9-L", target_v=1.07 * base_kv)
    network = as_xiidm(grid)
    expected = (
        solve(grid, use_reactive_limits=True)
        .get_generators(attributes=["q"])
        .loc[["B6-G", "B8-G"], "q"]
    )
    assert (abs(expected["B8-G"] + most_mvar) < 0.01) == (most_mvar < 100)
    model, equipment = network.bus_branch, network.equipment
    mvar = (model.node_power(model.start[None]) - equipment.node_power(network.as_saved())).imag[0]
    nodes = dict(zip(network.units["id"], equipment.unit_node, strict=True))
    assert mvar[[nodes["B6-G"], nodes["B8-G"]]] == pytest.approx(-expected.to_numpy(), abs=0.01)
