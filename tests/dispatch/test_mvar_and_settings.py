"""The loads' Mvar, voltage set-points and planned settings, and a day that has no solution."""

import json

import numpy as np
import pandapower as pp
import pytest

from gridmargin.common.errors import InputError, MissingInputError
from gridmargin.study.inputs import load_inputs
from support.studies import CASE, DAY, hourly, own_inputs, write_study

TOTAL = {"total": 200}


def substation():
    """Two transformers feed two busbars, which a coupler joins."""
    net = pp.create_empty_network()
    high, left, right = (
        pp.create_bus(net, kv, name=name) for name, kv in (("H", 110), ("L", 20), ("R", 20))
    )
    pp.create_ext_grid(net, high, name="grid")
    for name, bus in (("T1", left), ("T2", right)):
        pp.create_transformer(net, high, bus, "40 MVA 110/20 kV", name=name)
    pp.create_switch(net, left, right, "b", name="coupler")
    pp.create_load(net, left, 25, 5, name="Town")
    pp.create_load(net, right, 5, 1, name="Mill")
    pp.create_load(net, right, 5, 2, name="Quarry")
    pp.create_shunt(net, right, -2, step=0, max_step=3, name="bank")
    return net


def substation_study(folder, tables):
    pp.to_json(substation(), folder / "station.json")
    keys = {"network": "station.json", "flowgates": {"t1": {"branches": ["T1"]}}}
    return write_study(folder, {"load": {"total": 35}} | tables, **keys)


def substation_inputs(folder, **tables):
    return load_inputs(substation_study(folder, tables), DAY)


def test_a_load_goes_by_its_name_in_both_tables(tmp_path):
    load = {"Town (MW)": 20, "mill": 9, "load:Quarry": -1}
    inputs = substation_inputs(tmp_path, load=load, load_mvar={"Town [kvar]": -3000, "Mill": 4})
    assert inputs.points.load_mw[0].tolist() == [20, 9, -1]
    assert inputs.points.load_mvar[0] == pytest.approx([-3, 4, -0.4])
    assert "has nothing for 'Quarry', which keep the power factor" in str(inputs.warnings)
    with pytest.raises(InputError, match=r"'Quary' \(did you mean 'Quarry'"):
        substation_inputs(tmp_path, load={"Town": 20, "Mill": 9, "Quary": 1})


def test_an_areas_mvar_are_shared_among_its_loads(tmp_path):
    inputs = own_inputs(tmp_path, {"load": TOTAL, "load_mvar": {"1": 5, "area 2 (Mvar)": -15}})
    assert inputs.points.load_mvar[0] == pytest.approx([5, -10, -5])
    with pytest.raises(InputError, match="If they are in kvar"):
        own_inputs(tmp_path, {"load": TOTAL, "load_mvar": {"total": 40_000}})


@pytest.mark.parametrize(("load_mw", "expected"), [(50, [10, 20, 10]), (0.015, None)])
def test_a_load_saved_near_0_mw_keeps_its_mvar(tmp_path, load_mw, expected):
    study = write_study(tmp_path, {"load": {"bus 2": 50, "bus 7": 100, "bus 8": load_mw}})
    (tmp_path / "case.m").write_text(CASE.replace("8 1  50 10", "8 1 0.01 10"))
    inputs = load_inputs(study, DAY)
    assert inputs.flows.solved.all()
    if expected:
        assert inputs.points.load_mvar[0] == pytest.approx(expected)
    assert (inputs.points.load_mvar is None) == ("keep their Mvar" not in str(inputs.warnings))
    assert (inputs.points.load_mvar is None) == (expected is None)


def test_set_points_are_in_pu_or_kv_and_a_bus_has_one(tmp_path):
    voltages = {"gen 1": [1.02] * 12 + [1.03] * 11 + [0], "gen 2 (kV)": 232.3}
    voltage = np.abs(own_inputs(tmp_path, {"load": TOTAL, "voltages": voltages}).flows.voltage)
    assert voltage[[0, 47, 48, 95], 0] == pytest.approx([1.02, 1.02, 1.03, 1.03])
    assert voltage[:, 1] == pytest.approx(1.01)
    with pytest.raises(InputError, match=r"row 2: the set-point of 'gen 1' is 102, but must be"):
        own_inputs(tmp_path, {"load": TOTAL, "voltages": {"gen 1": 102}})


@pytest.mark.parametrize("mark", ".,")
def test_a_set_point_is_never_read_as_thousands_and_its_gaps_are_named(tmp_path, mark):
    voltages = hourly({"gen 1": [1.025] * 23 + [""], "gen 2": ""}).replace(",", ";")
    inputs = own_inputs(tmp_path, {"load": TOTAL, "voltages": voltages.replace(".", mark)})
    assert inputs.points.setpoint_pu[:, 0] == pytest.approx(1.025)
    assert "has gaps in 'gen 1', first in row 25" in str(inputs.warnings)
    assert "has no value for 'gen 2'" in str(inputs.warnings)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_unit_that_regulates_another_bus_takes_the_kv_of_either(tmp_path):
    pypowsybl = pytest.importorskip("pypowsybl")
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    grid.remove_elements("GEN2")
    grid.create_loads(id="AUX", voltage_level_id="VLHV1", bus_id="NHV1", p0=0.0, q0=0.0)
    grid.update_generators(id="GEN", regulated_element_id="AUX", target_v=400.0)
    (tmp_path / "grid.xiidm").write_text(grid.save_to_string())
    tables = {"load": {"total": 600}, "voltages": {"GEN": [400] * 8 + [404] * 8 + [24.6] * 8}}
    keys = {"network": "grid.xiidm", "flowgates": {"line": {"branches": ["NHV1_NHV2_1"]}}}
    inputs = own_inputs(tmp_path, tables, **keys)
    kv = np.abs(inputs.flows.voltage) * inputs.network.buses["base_kv"].to_numpy()
    level = inputs.network.buses["voltage_level"].tolist()
    assert kv[[0, 32], level.index("VLHV1")] == pytest.approx([400, 404], abs=0.6)
    assert kv[64, level.index("VLGEN")] == pytest.approx(24.6)
    assert "'GEN' regulate another bus" in str(inputs.warnings)


PLAN = f"""time,tap:T1,Switch:coupler,shunt:bank,rating:T2
2021-07-01 08:00,1,,,
{DAY} 06:00,,OPEN,,
{DAY} 09:20,-2,closed,2,30
"""


def test_settings_hold_until_the_next_row_and_give_pandapowers_flows(tmp_path):
    inputs, net = substation_inputs(tmp_path, settings=PLAN), substation()
    for intervals, tap, closed, step in (
        (range(24), 1, True, 0),
        (range(24, 38), 1, False, 0),
        (range(38, 96), -2, True, 2),
    ):
        net.trafo.loc[0, "tap_pos"], net.switch["closed"], net.shunt["step"] = tap, closed, step
        pp.runpp(net, numba=False)
        assert inputs.flows.flow_mw[intervals, 0] == pytest.approx(
            net.res_trafo["p_hv_mw"][0], abs=1e-3
        )
    ratings = inputs.points.configuration[38].columns(inputs.network.grid)["branches"]
    assert min(ratings["start_rating"][1], ratings["end_rating"][1]) == pytest.approx(30)


def test_check_lists_the_planned_settings(gridmargin, tmp_path):
    study = substation_study(tmp_path, {"settings": PLAN})
    assert "1 from 00:00, -2 from 09:30" in gridmargin("check", study, "--date", DAY).stdout


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            hourly({"tap:T3": 1, "switch:couplr": 1, "taps:T1": 0, "T2": 1, "shunt:bank": 1}),
            r"(?s)has 4 problems.*no branch T3.*Is it coupler.*taps:T1 is not a setting.*T2 is not",
        ),
        (hourly({"tap:T1": [0] * 23 + [10]}), "row 25: tap:T1 is 10, but must be a whole number"),
        (hourly({"switch:coupler": ["OPEN", "ajar"] * 12}), "row 3.*ajar"),
        (hourly({"tap:T1": 1, "tap:H-L": 1}), "set the same thing"),
    ],
    ids=["unknown names", "out of range", "not a position", "twice"],
)
def test_settings_that_are_refused(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        substation_inputs(tmp_path, settings=settings)


def test_an_hourly_table_of_another_day_is_late_but_a_list_of_changes_holds(tmp_path):
    with pytest.raises(MissingInputError, match="has no values for 2021-07-18"):
        substation_inputs(tmp_path, settings=hourly({"tap:T1": 1}, ["2021-07-17"]))
    inputs = substation_inputs(tmp_path, settings="time,tap:T1\n2021-07-17 08:00,3\n")
    assert [value for _, value in inputs.settings[0].changes] == [3]
    assert "the latest earlier values hold" in str(inputs.warnings)


def test_load_that_the_switching_cuts_off_is_named(tmp_path):
    settings = f"time,status:T2,switch:coupler\n{DAY} 08:00,0,0\n"
    warnings = str(substation_inputs(tmp_path, settings=settings).warnings)
    assert "10 MW of scheduled load are cut off from the grid, first at 08:00" in warnings
    assert "'Mill'" in warnings


def test_check_leads_with_a_day_that_has_no_solution(gridmargin, tmp_path):
    study = write_study(tmp_path, {"load": TOTAL, "load_mvar": {"bus 8": [10] * 6 + [600] * 18}})
    text = gridmargin("check", study, "--date", DAY).stdout
    assert text.startswith("The power flow has no solution in 72 of 96 intervals, first at 06:00")
    assert "retrain" not in text
    report = json.loads(gridmargin("check", study, "--date", DAY, "--json").stdout)
    worst = report["unsolved"]["worst_buses"][0]
    assert (worst["bus"], worst["load_mvar"]) == ("8", 600)
    assert worst["vm_pu"] < 0.7
    assert "The worst buses at 06:00 are 8 (" in report["warnings"][0]
