"""RTE's French snapshots as they are shipped, against pypowsybl."""

from dataclasses import replace

import pandas as pd
import pypowsybl
import pytest

from gridmargin.grid.transfer.explanation import Explainer
from support.france import (
    DAYS,
    french_flowgates,
    french_network,
    french_simulator,
    with_every_survivable_outage,
)
from support.open_load_flow import corridor_mw
from support.public_data import public_file

pytestmark = pytest.mark.slow
WITHOUT_VOLTAGE = ["thermal", "reactive", "active"]


def in_pypowsybl(day):
    return pypowsybl.network.load(public_file(f"rte/france/{day}.xiidm.gz"))


def solves(grid):
    return pypowsybl.loadflow.run_ac(grid)[0].status.name == "CONVERGED"


def loading(grid, branch, after_contingency):
    """By pypowsybl's currents and limits. An emergency limit must last 10 minutes or more."""
    limits = grid.get_loading_limits().reset_index().query("element_id == @branch")
    lasting = limits.query("acceptable_duration >= 600 and value < 1e30")
    permanent = limits[limits["acceptable_duration"] < 0].groupby("side")["value"].min()
    factor = 1.0
    if after_contingency and len(lasting):
        factor = (lasting["value"] / permanent[lasting["side"]].to_numpy()).min()
    currents = grid.get_branches(attributes=["i1", "i2"]).loc[branch].set_axis(["ONE", "TWO"])
    return (currents / permanent).max() / factor


@pytest.mark.parametrize("day", DAYS)
def test_the_flows_are_pypowsybls_and_no_voltage_makes_a_ttc_zero(day):
    flowgates, grid = french_flowgates(day), in_pypowsybl(day)
    found = french_simulator(day, flowgates).solve(french_network(day).as_saved())
    assert (found.ttc_mw > 0.9 * found.flow_mw).all()
    assert solves(grid)
    expected = [corridor_mw(grid, each["branches"]) for each in flowgates.values()]
    assert found.flow_mw[0] == pytest.approx(expected, abs=5)


def checked_limits(day):
    """Returns each thermal limit's contingency, and its loading by pypowsybl if that solves it.

    Each corridor is studied with its own contingencies, and with its sink's largest unit lost.
    """
    network, flowgates = french_network(day), french_flowgates(day)
    units = network.units.assign(
        level=network.grid.columns["buses"]["voltage_level"][network.units["at"]]
    )
    for name, flowgate in list(flowgates.items()):
        in_sink = units[units["level"].isin(flowgate["sink"]["voltage_levels"])]
        largest = in_sink["id"].iloc[in_sink["p_mw"].argmax()]
        flowgates[f"{name}_unit"] = flowgate | {"contingencies": [f"unit {largest}"]}
    # The sources run out early, so their MW limits are lifted for the grid's limits to be reached.
    simulator = french_simulator(
        day, flowgates, limits=["thermal", "reactive"], min_sensitivity=0.03
    )
    point = network.as_saved()
    found, grid, checked = simulator.solve(point), in_pypowsybl(day), []
    plants = units[units["kind"].isin(["wind", "solar", "hvdc"]) & units["in_service"]]
    assert set(plants["kind"]) == {"wind", "solar", "hvdc"}
    explainer = Explainer(simulator, point, found, balance=True)
    for flowgate in range(len(flowgates)):
        kind, branch, lost = found.limit(0, flowgate)
        state = pd.DataFrame(explainer.state(flowgate)).set_index("id")
        assert state["mw"][plants["id"]].tolist() == pytest.approx(plants["p_mw"].tolist())
        if kind != "thermal":
            continue
        grid.clone_variant("InitialState", "at the limit")
        grid.set_working_variant("at the limit")
        generators, loads = (state[state["kind"] == each] for each in ("unit", "load"))
        grid.update_generators(id=list(generators.index), target_p=list(generators["mw"]))
        grid.update_loads(id=list(loads.index), p0=list(loads["mw"]), q0=list(loads["mvar"]))
        if lost:
            assert grid.disconnect(lost.removeprefix("unit "))
        checked.append((lost, loading(grid, branch, bool(lost)) if solves(grid) else None))
        grid.set_working_variant("InitialState")
    return checked


def test_pypowsybl_has_the_limiting_branch_at_its_rating():
    checked = [each for day in DAYS for each in checked_limits(day)]
    solved = [(lost, share) for lost, share in checked if share is not None]
    # OpenLoadFlow does not solve one state, in which the source is some 6 GW above its maximum.
    assert len(checked) - 1 <= len(solved) >= 10
    assert [share for _, share in solved] == pytest.approx([1] * len(solved), abs=0.02)
    assert {lost and lost.startswith("unit ") for lost, _ in solved} == {None, True, False}


@pytest.mark.parametrize(
    ("corridor", "transfer"),
    [
        ("west_to_paris", {}),
        ("med_to_sw", {"limits": WITHOUT_VOLTAGE}),
        ("east_to_north", {"voltage_bands": {"intact": [0.95, 1.15]}}),
    ],
)
def test_screening_every_outage_changes_no_result(corridor, transfer):
    simulator = with_every_survivable_outage(DAYS[0], corridor, **transfer)
    screened, searched = (
        replace(simulator, rules=replace(simulator.rules, screening=on)).solve(
            simulator.network.as_saved()
        )
        for on in (True, False)
    )
    assert screened.feasible.all()
    assert screened.transfer_mw == pytest.approx(searched.transfer_mw, abs=0.05)
    assert screened.ttc_mw == pytest.approx(searched.ttc_mw, abs=0.05)
    assert screened.effort["solves"] < searched.effort["solves"] / 2
