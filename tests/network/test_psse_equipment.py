"""Operating a PSS/E case's taps, shunts and switches gives the case that is saved that way."""

import numpy as np
import pytest

from gridmargin.grid.model.matching import match_cases
from gridmargin.grid.model.names import UnknownNameError
from gridmargin.grid.model.settings import find_setting, positions_of
from support.nets import load_file, operated_voltages
from support.public_data import public_file
from support.raw_case import PAIRS, SECTIONS, WINDINGS, raw_case, transformer, transformers

TAPS = "0,0,1.1,0.9,1.1,0.9,33"  # COD to NTP, as `transformer` writes them


def assert_operated_as_saved(network, settings, saved):
    expected = operated_voltages(saved, {})
    found = operated_voltages(network, settings)
    assert {bus: found[bus] for bus in expected} == pytest.approx(expected, abs=1e-8)
    assert operated_voltages(network, {}) != pytest.approx(found, abs=1e-4)


@pytest.mark.parametrize(
    ("codes", "taps", "table", "before", "after"),
    [
        ("1,1,1", "1,3,1.1,0.9,1,1,21", "", "1.02,0,-3", "0.95,0,-3"),
        ("1,1,1", "1,3,1.1,0.9,1,1,21", "1,0.9,1.5,1.1,1", "1.02,0,-3", "0.95,0,-3"),
        ("2,1,1", "1,3,253,207,1,1,21", "", "234.6,0,-3", "218.5,0,-3"),
        ("3,1,1", "1,3,1.1,0.9,1,1,21", "", "1.02,220,-3", "0.95,220,-3"),
        ("1,1,1", "3,0,20,-20,1,1,21", "1,-20,2,0,1,20,2", "1.02,0,4", "1.02,0,-10"),
    ],
    ids=["pu", "corrected", "kV", "nominal", "phase shifter"],
)
def test_a_moved_tap(codes, taps, table, before, after):
    def case(winding):
        windings = [winding, "136,0,0" if codes[0] == "2" else "0.99,0,0"]
        tie = transformer(
            "1,3,0", "0.004,0.12,100", windings, codes, "0.01,-0.1", 1, len(table[:1])
        )
        return raw_case(
            transformer=transformers(tie.replace(TAPS, taps)), impedance_correction=table
        )

    network = case(before)
    setting = find_setting(network, "tap:1-3")
    assert network.grid.tap_changers["position"][list(setting.rows)].tolist() == [13]
    assert positions_of(network.grid, setting).tolist() == list(range(1, 22))
    assert_operated_as_saved(network, {"tap:1-3": 6}, case(after))


def test_each_of_three_windings_has_its_tap_changer():
    def case(second):
        windings = ["1,0,0", f"{second},0,0", WINDINGS[2]]
        return raw_case(
            transformer=transformers(three_winding=transformer("2,5,6", PAIRS, windings))
        )

    assert_operated_as_saved(case(1.025), {"tap:5-2": 9}, case(0.95))


def test_a_ratio_between_two_positions_has_no_tap_changer():
    with pytest.raises(UnknownNameError, match="give ratio:1-3"):
        find_setting(raw_case(), "tap:1-3")


@pytest.mark.parametrize("version", [33, 35])
@pytest.mark.parametrize(
    ("blocks", "steps", "step", "mvar"),
    [
        ("2,9,1,20", [0, 1, 2, 3], 3, 38),
        ("2,-10", [0, 1, 2], 2, -20),
        ("1,-15,2,-5,2,9", [-3, -2, -1, 0, 1, 2], -2, -20),
    ],
)
def test_a_switched_shunts_blocks_come_in_in_order(version, blocks, steps, step, mvar):
    def case(saved):
        return raw_case(version, switched_shunt=f"5,1,0,1,1.1,1.05,0,100,'',{saved},{blocks}")

    network = case(0)
    assert network.grid.shunts["id"].is_unique
    assert positions_of(network.grid, find_setting(network, "shunt:5")).tolist() == steps
    assert case(mvar).grid.shunts["step"].iloc[-1] == step
    assert np.isnan(case(1.5).grid.shunts["step"].iloc[-1])
    assert_operated_as_saved(network, {"shunt:5": step}, case(mvar))


# Bus 5 has two busbars and a coupler. The line from bus 3 and load B are on the second.
STATION = """1,'TOWN'
1,'BAR A',5,1
2,'BAR B',5,1
3,'BAY',5,1
0 / END OF SUBSTATION NODE DATA
1,2,'1','COUPLER',2,{coupler},1,0.0001
2,3,'1','FEEDER',2,1,1,0.0001
0 / END OF SUBSTATION SWITCHING DEVICE DATA
5,1,'3',2,6,'1'
5,1,'L','1'
5,1,'F','1'
5,2,'L','B'
5,3,'B',3,'1'
0 / END OF SUBSTATION TERMINAL DATA"""


def test_a_substations_coupler_splits_its_bus():
    network, plain = raw_case(35, substation=STATION.format(coupler=1)), raw_case(35)
    assert network.warnings == []
    assert network.bus_branch.branch_names == plain.bus_branch.branch_names
    assert network.loads["id"].tolist() == plain.loads["id"].tolist()
    split = raw_case(
        bus=SECTIONS["bus"] + "\n7,'TOWN B',138,1,2,3,1,1,0",
        load=SECTIONS["load"].replace("5,'B'", "7,'B'"),
        branch=SECTIONS["branch"].replace("3,5,", "3,7,"),
    )
    expected = operated_voltages(split, {})
    expected["5/2"] = expected.pop("7")
    assert operated_voltages(network, {"switch:COUPLER": 0}) == pytest.approx(expected, abs=1e-8)
    saved_split = raw_case(35, substation=STATION.format(coupler=0))
    assert operated_voltages(saved_split, {}) == pytest.approx(expected, abs=1e-8)
    assert saved_split.grid.branches["id"].tolist() == plain.grid.branches["id"].tolist()


def test_a_real_files_breaker_takes_its_load_off():
    network = load_file(public_file("psse/twoSubstations_rev35.raw"))
    assert len(network.grid.switches) == 41
    assert network.bus_branch.branch_names[:2] == ["1-2", "2-3"]
    before, after = (operated_voltages(network, s)["5"] for s in ({}, {"switch:2/26-28#1": 0}))
    assert np.angle(after / before, deg=True) > 1


def test_a_snapshot_with_a_moved_tap_and_a_split_bus_is_matched_to_its_network():
    snapshot = raw_case(
        bus=SECTIONS["bus"] + "\n7,'TOWN B',138,1,2,3,1,1,0",
        load=SECTIONS["load"].replace("5,'B'", "7,'B'"),
        branch=SECTIONS["branch"].replace("3,5,", "3,7,"),
        transformer=transformers().replace("\n1,0,0,200", "\n1.025,0,0,200"),
    )
    network, (matched,) = match_cases(raw_case(), [snapshot])
    (configuration,) = matched.point.configuration
    assert configuration.columns(network.grid)["tap_changers"]["position"].tolist() == [21]
    bus_branch, equipment = network.configured(configuration)
    voltage = np.zeros((1, bus_branch.node_count), complex)
    voltage[0, bus_branch.bus_node] = matched.voltage
    error = bus_branch.node_power(voltage) - equipment.node_power(matched.point)
    assert np.delete(error[0].real, bus_branch.slacks) == pytest.approx(0, abs=1e-4)
