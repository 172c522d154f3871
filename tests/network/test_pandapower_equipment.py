"""A pandapower net keeps its equipment, and operating that gives pandapower's voltages."""

import zipfile
from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import Characteristic

from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.pandapower import reader
from gridmargin.grid.model.settings import find_setting, positions_of
from support.nets import load_net, operated_voltages, substation_net
from support.public_data import public_file

SUBSTATION = substation_net()
for _transformers in (SUBSTATION.trafo, SUBSTATION.trafo3w):
    _transformers[["tap_min", "tap_max"]] = -4.0, 4.0


@pytest.fixture
def net():
    return deepcopy(SUBSTATION)


def assert_as_pandapower(network, settings, net):
    pp.runpp(net, numba=False)
    solved = net.res_bus.set_index(net.bus["name"]).dropna()
    expected = solved["vm_pu"] * np.exp(1j * np.radians(solved["va_degree"]))
    assert operated_voltages(network, settings) == pytest.approx(expected.to_dict(), abs=1e-7)
    assert operated_voltages(network, {}) != pytest.approx(expected.to_dict(), abs=1e-5)


def tap_table(net):
    steps = np.arange(-3, 4)
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 7, "step": steps, "voltage_ratio": 1 + 0.01 * steps**3 / 9}
        | {"angle_deg": 0.2 * steps, "vk_percent": 13 + 0.4 * steps, "vkr_percent": 0.3}
    )
    net.trafo.loc[0, ["tap_dependency_table", "id_characteristic_table"]] = True, 7


SECOND_CHANGER = {"tap2_side": "lv", "tap2_neutral": 0, "tap2_min": -5, "tap2_max": 5}
SECOND_CHANGER |= {"tap2_pos": 1, "tap2_step_degree": 2, "tap2_changer_type": "Ideal"}
TAP_CHANGERS = {
    "ratio": ("trafo", "south-mill", {}),
    "low side": ("trafo", "south-mill", {"tap_side": "lv"}),
    "cross regulator": ("trafo", "south-mill", {"tap_step_degree": 60}),
    "symmetrical": (
        "trafo",
        "south-mill",
        {"tap_changer_type": "Symmetrical", "tap_step_degree": 90},
    ),
    "ideal": ("trafo", "south-mill", {"tap_changer_type": "Ideal"}),
    "beside a phase shifter": ("trafo", "south-mill#ratio", SECOND_CHANGER),
    "three windings": ("trafo3w", "east-city", {}),
    "medium-voltage winding": ("trafo3w", "east-city", {"tap_side": "mv"}),
    "at the star point": (
        "trafo3w",
        "east-city",
        {"tap_side": "mv", "tap_at_star_point": True, "tap_step_degree": 0},
    ),
}


@pytest.mark.parametrize("changer", TAP_CHANGERS)
def test_a_moved_tap(net, changer):
    kind, name, cells = TAP_CHANGERS[changer]
    net[kind].loc[0, list(cells)] = list(cells.values())
    network = load_net(net)
    net[kind].loc[0, "tap_pos"] = -3
    assert_as_pandapower(network, {f"tap:{name}": -3}, net)


def test_iron_losses_at_the_star_point(net):
    pp.set_user_pf_options(net, trafo3w_losses="star")
    network = load_net(net)
    net.trafo3w.loc[0, "tap_pos"] = 2
    assert_as_pandapower(network, {"tap:east-city": 2}, net)


def test_a_second_tap_changer(net):
    net.trafo.loc[0, list(SECOND_CHANGER)] = list(SECOND_CHANGER.values())
    network = load_net(net)
    net.trafo.loc[0, ["tap_pos", "tap2_pos"]] = 3, -2
    assert_as_pandapower(network, {"tap:south-mill": -2, "tap:south-mill#ratio": 3}, net)


def test_a_second_tap_changer_of_the_same_kind_stays_as_saved(net):
    cells = SECOND_CHANGER | {"tap2_changer_type": "Ratio", "tap2_step_percent": 1}
    net.trafo.loc[0, list(cells)] = list(cells.values())
    network = load_net(net)
    assert "trafo 0: the second tap changer stays as saved" in network.warnings[0]
    net.trafo.loc[0, "tap_pos"] = 3
    assert_as_pandapower(network, {"tap:south-mill": 3}, net)


def test_a_tap_table(net):
    tap_table(net)
    network = load_net(net)
    setting = find_setting(network, "tap:south-mill")
    assert positions_of(network.grid, setting).tolist() == [-3, -2, -1, 0, 1, 2, 3]
    net.trafo.loc[0, "tap_pos"] = -2
    assert_as_pandapower(network, {"tap:south-mill": -2}, net)


def test_a_characteristic_of_pandapower_2(net):
    curve = Characteristic(net, [-4, 4], [9.0, 17.0])
    net.trafo["tap_dependent_impedance"] = [True, False]
    net.trafo["vk_percent_characteristic"] = [curve.index, np.nan]
    network = load_net(net)
    net.trafo.loc[0, ["tap_dependent_impedance", "tap_pos", "vk_percent"]] = False, -2, 11
    assert_as_pandapower(network, {"tap:south-mill": -2}, net)


@pytest.mark.parametrize("tabulated", [False, True])
def test_a_shunt_step(net, tabulated):
    net.shunt.loc[0, ["name", "max_step", "step", "vn_kv"]] = "bank", 3, 1, 115
    if tabulated:
        net["shunt_characteristic_table"] = pd.DataFrame(
            {"id_characteristic": 2, "step": [1, 2, 3], "q_mvar": [-5.0, -12, -30], "p_mw": 0.1}
        )
        net.shunt.loc[0, ["step_dependency_table", "id_characteristic_table"]] = True, 2
    network = load_net(net)
    assert positions_of(network.grid, find_setting(network, "shunt:bank")).tolist() == [0, 1, 2, 3]
    net.shunt.loc[0, "step"] = 3
    assert_as_pandapower(network, {"shunt:bank": 3}, net)


@pytest.mark.parametrize(
    "switch", [0, 1, 2, 3, 4, 5], ids=["line", "split", "coupler", "trafo", "winding", "line end"]
)
def test_an_operated_switch(net, switch):
    buses = dict(zip(net.bus["name"], net.bus.index, strict=True))
    pp.create_switch(net, buses["mill"], 0, "t")
    pp.create_switch(net, buses["city"], 0, "t3")
    pp.create_switch(net, buses["north2"], 1, "l")
    network = load_net(net)
    assert network.bus_branch.branch_names[1] == "north2-east#1"
    net.switch.loc[switch, "closed"] = closed = not net.switch.at[switch, "closed"]
    assert_as_pandapower(network, {f"switch:switch {switch}": closed}, net)


def test_a_line_that_is_out_of_service_can_be_switched_in(net):
    net.line.loc[2, "in_service"] = False
    network = load_net(net)
    net.line.loc[2, "in_service"] = True
    assert_as_pandapower(network, {"status:north2-east#2": 1}, net)


def test_an_id_is_the_name_if_no_other_element_has_that(net):
    net.line.loc[[0, 1, 2, 3], "name"] = "NW", "twin", "twin", "T1"
    net.trafo.loc[0, "name"] = "T1"
    net.load.loc[0, "in_service"] = False
    grid = load_net(net).grid
    assert grid.branches["id"][[0, 1, 2, 3, 8]].tolist() == [
        *("NW", "line 1", "line 2", "line 3", "trafo 0")
    ]
    assert grid.branches["name"][:3].tolist() == ["NW", "twin", "twin"]
    assert grid.loads["id"][:2].tolist() == ["load 0", "load 1"]
    assert grid.units["id"].tolist()[-3:] == ["gen 2", "solar", "spare"]


@pytest.mark.parametrize("limits", [False, True])
def test_saved_results_are_the_solution_and_spare_a_power_flow(net, monkeypatch, limits):
    net.gen.loc[2, ["min_q_mvar", "max_q_mvar"]] = 60, 90
    net.dcline = net.dcline.iloc[:0]
    pp.runpp(net, numba=False, lightsim2grid=False, enforce_q_lims=limits)
    assert (abs(net.res_gen["vm_pu"][2] - 1.01) > 0.003) == limits
    monkeypatch.delattr(pp, "runpp")
    grid = reader.read_pandapower(pp.to_json(net).encode(), "net.json")
    assert grid.solved
    assert grid.buses["vm_pu"][:10].tolist() == pytest.approx(net.res_bus["vm_pu"].tolist())
    assert load_net(net).warnings == []


def test_results_with_a_distributed_slack_give_the_units_outputs(net):
    net.gen["slack_weight"] = [2.0, 0.0, 1.0]
    net.dcline["in_service"] = net.xward["in_service"] = False
    pp.runpp(net, numba=False, distributed_slack=True, lightsim2grid=False)
    network = load_net(net)
    assert network.grid.solved
    assert network.units["p_mw"][1:4].tolist() == pytest.approx(net.res_gen["p_mw"].tolist())
    assert network.warnings == []


@pytest.mark.parametrize(
    ("kind", "column", "value", "solved"),
    [
        ("load", "p_mw", 450, False),
        ("gen", "p_mw", 400, False),
        ("ext_grid", "va_degree", 10, False),
        ("line", "max_i_ka", 1, True),
    ],
)
def test_results_from_before_a_change(net, kind, column, value, solved):
    pp.runpp(net, numba=False)
    net[kind].loc[0, column] = value
    network = load_net(net)
    assert (network.grid.solved, network.warnings) == (solved, [])
    pp.runpp(net, numba=False)
    assert network.grid.buses["va_degree"][:10].tolist() == pytest.approx(
        net.res_bus["va_degree"].tolist(), abs=1e-5
    )


def test_a_net_without_results_is_not_solved(net):
    assert not load_net(net).grid.solved


def test_snapshots_load_as_solved_and_without_a_warning():
    with zipfile.ZipFile(public_file("equipped/everything.0.from-2.snapshots.zip")) as archive:
        for name in archive.namelist()[::5]:
            network = load_network(archive.read(name), name)
            assert (network.grid.solved, network.warnings) == (True, [])
