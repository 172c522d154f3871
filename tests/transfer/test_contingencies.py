"""Contingencies as planners write them: units, groups, islands, `all`, and their files."""

import json
from dataclasses import replace

import pytest
import yaml

from support.bisection import Bisection
from support.nets import (
    BRANCHES,
    BUSES,
    EXPORT,
    UNITS,
    case_text,
    load_file,
    simulator_of,
    small_case,
    solve_saved,
)
from support.pandapower_grid import PandapowerGrid
from support.raw_case import raw_case, raw_text

SPUR = {
    "buses": BUSES + "77 2 5 1 0 0 2 1 0 230 1 1.1 0.9",
    "units": UNITS + "77 45 0 20 -20 1.0 100 1 50 0",
    "branches": BRANCHES + "30 77 0.01 0.1 0 0 0 0 0 0 1",
}
INTO_TOWN = {"branches": ["1-3", "2-5"], "source": {"zones": [1, 2]}, "sink": {"areas": [2]}}
CON = """\
CONTINGENCY 'BOTH NORTH'
 OPEN LINE FROM BUS 1 TO BUS 2 CIRCUIT A
 REMOVE MACHINE G2 FROM BUS 4
END
CONTINGENCY 'NOWHERE'
 OPEN LINE FROM BUS 1 TO BUS 6 CIRCUIT 1
END
END
"""
MON = """\
MONITOR INTERFACE 'NORTH'
 1 2 A
 1 2 1
END
MONITOR INTERFACE 'CITY'
 1 3 1
END
END
"""


@pytest.mark.parametrize(
    "lost",
    [
        "unit gen 45",
        "unit gen 20",  # which is in the source
        ["unit gen 45", "20-30#1"],
        ["20-30#1", "45-30"],
        "30-77",  # which islands a unit and a load
    ],
    ids=str,
)
def test_a_loss_agrees_with_a_bisection_over_pandapower(tmp_path, lost):
    (path := tmp_path / "spur.m").write_text(case_text(**SPUR))
    flowgate, transfer = EXPORT | {"contingencies": [lost]}, {"limits": ["voltage", "reactive"]}
    transfer["slack"] = "single"
    expected = Bisection(PandapowerGrid(path), flowgate, transfer).run()
    found = solve_saved(load_file(path), flowgate, **transfer)
    assert found.limit(0, 0).contingency == expected["contingency"] is not None
    assert found.ttc_mw[0, 0] == pytest.approx(expected["ttc_mw"], abs=0.1)


@pytest.mark.parametrize("lost", ["unit gen 9", "9-10"])
def test_the_largest_unit_takes_over_from_a_slack_that_is_lost(lost):
    buses = BUSES.replace("10 3 0", "10 2 0") + "9 3 0 0 0 0 3 1 0 230 1 1.1 0.9"
    branches = BRANCHES + "9 10 0 0.02 0 0 0 0 0 0 1"
    network = small_case(
        buses=buses, units=UNITS + "9 0 0 99 -99 1.02 100 1 50 0", branches=branches
    )
    rules = {"limits": ["voltage", "reactive"], "shift": "capacity"}
    simulator = simulator_of(network, EXPORT | {"contingencies": [lost]}, **rules)
    assert f"takes over, after the loss of {lost} (bus 10)" in simulator.warnings[-1]
    found, without = (
        simulator.solve(network.as_saved(), False),
        solve_saved(small_case(), EXPORT, **rules),
    )
    assert found.transfer_mw[0, 0] == pytest.approx(without.transfer_mw[0, 0], abs=0.05)


def test_all_is_every_circuit_whose_loss_islands_nothing():
    (flowgate,) = simulator_of(small_case(**SPUR), EXPORT | {"contingencies": "all"}).flowgates
    names = [lost.name for lost in flowgate.contingencies]
    assert names == ["10-20", "20-30#1", "20-30#2", "10-45", "45-30"]


def test_of_contingencies_that_allow_the_same_the_first_is_named():
    for order in (["20-30#1", "20-30#2"], ["20-30#2", "20-30#1"]):
        found = solve_saved(small_case(), EXPORT | {"contingencies": ["45-30", *order]})
        assert found.limit(0, 0).contingency == order[0]


def test_a_circuit_goes_by_its_id_or_its_name_and_a_unit_by_its_id():
    network = raw_case()
    first, *others = network.connections
    network = replace(network, connections=[replace(first, names=("Ridge", "_7f")), *others])
    for spelling in ("1-2#a", "2-1#A", "Ridge", "_7f"):
        flowgate = INTO_TOWN | {"contingencies": [[spelling, "unit G2"]]}
        (lost,) = simulator_of(network, flowgate).flowgates[0].contingencies
        assert [network.bus_branch.branch_names[row] for row in lost.branches] == ["1-2#A"]
        assert network.units["local_id"].iloc[list(lost.units)].tolist() == ["G2"]


@pytest.fixture
def ttc(gridmargin, tmp_path):
    def run(**keys):
        files = {"small.raw": raw_text(), "lists.con": CON, "paths.mon": MON}
        study = {"name": "small", "network": "small.raw", "flowgates": {"town": INTO_TOWN | keys}}
        study["transfer"] = {"limits": ["voltage", "reactive"]}
        for name, text in (files | {"study.yaml": yaml.safe_dump(study, sort_keys=False)}).items():
            (tmp_path / name).write_text(text)
        result = gridmargin("ttc", tmp_path / "study.yaml", "--json")
        return result.stderr, result.stdout and json.loads(result.stdout)["flowgates"]["town"]

    return run


def test_a_con_file_gives_what_the_same_list_gives_and_reports_unknown_elements(ttc):
    said, from_file = ttc(contingencies="lists.con")
    _, written = ttc(contingencies=[["1-2#A", "unit G2"]])
    assert from_file["ttc_mw"] == written["ttc_mw"] < ttc()[1]["ttc_mw"]
    assert from_file["limit"]["contingency"] == "BOTH NORTH"
    assert "lists.con, line " in said and "NOWHERE" in said


def test_a_mon_file_gives_an_interfaces_branches(ttc):
    assert ttc(branches="paths.mon#north")[1] == ttc(branches=["1-2"])[1]
    assert "It has: NORTH, CITY" in ttc(branches="paths.mon")[0]


@pytest.mark.parametrize(
    ("contingencies", "message"),
    [
        (["3-5", "1-9"], "flowgates.town.contingencies, line 17: "),
        (["1-2#B"], "the circuits of 1-2 are #A, #1"),
        ("absent.con", "absent.con"),
        ([[]], "flowgates.town.contingencies: must not be empty"),
        ([{"unit": "G2"}], "flowgates.town.contingencies: must be text"),
        ([["3-5", "1-3"], ["1-3", "3-5"]], "more than once"),
    ],
)
def test_a_mistake_is_refused(ttc, contingencies, message):
    said, answer = ttc(contingencies=contingencies)
    assert message in said
    assert not answer


@pytest.mark.parametrize(
    ("change", "same"),
    [
        ({"loads": (1,)}, {"buses": BUSES.replace("30 1 120 30", "30 1 0 0")}),
        ({"power": ((2, -20.0, -15.0),)}, {"buses": BUSES.replace("30 1 120 30", "30 1 140 45")}),
    ],
)
def test_a_contingency_may_take_a_load_away_or_add_one(change, same):
    """Each is checked behind a lost line, so that it sets the limit."""
    flowgate = EXPORT | {"sink": {"buses": [45]}, "contingencies": ["10-45"]}
    simulator = simulator_of(
        network := small_case(), flowgate, shift="capacity", limits=["reactive"], slack="single"
    )
    (metered,) = simulator.flowgates
    metered = replace(metered, contingencies=(replace(metered.contingencies[0], **change),))
    found = replace(simulator, flowgates=[metered]).solve(network.as_saved(), balance=False)
    expected = solve_saved(small_case(**same), flowgate, shift="capacity", limits=["reactive"])
    assert found.transfer_mw[0, 0] == pytest.approx(expected.transfer_mw[0, 0], abs=0.05)
