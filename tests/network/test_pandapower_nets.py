"""pandapower nets give pandapower's own results, or are refused by the kind of element."""

import json
from copy import deepcopy

import numpy as np
import pandapower as pp
import pytest
from pandapower.control import Characteristic, SplineCharacteristic

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.pandapower import elements, reader
from support.nets import load_net, measure, substation_net

SUBSTATION = substation_net()
PCHIP = {"interpolator_kind": "Pchip"}


@pytest.fixture
def net():
    return deepcopy(SUBSTATION)


def bus(net, name):
    return net.bus.index[net.bus["name"] == name][0]


def assert_as_pandapower(measured, net):
    pp.runpp(net, numba=False)
    voltages = dict(zip("vm:" + net.bus["name"], net.res_bus["vm_pu"], strict=True))
    expected = {name: value for name, value in voltages.items() if name in measured}
    kinds = ("line", "trafo", "trafo3w", "impedance")
    expected["losses"] = sum(net[f"res_{kind}"]["pl_mw"].sum() for kind in kinds)
    assert len(expected) >= 9
    assert {name: measured[name] for name in expected} == pytest.approx(expected, abs=1e-5)


def set_cell(table, column, value, row=0):
    def change(net):
        net[table].at[row, column] = value

    return change


def stop_all_units(net):
    net.ext_grid["in_service"] = net.gen["in_service"] = False


CHANGES = {
    "as built": lambda net: None,
    "line switch closed": set_cell("switch", "closed", True),
    "coupler closed": set_cell("switch", "closed", True, row=2),
    "transformer switched out": lambda net: pp.create_switch(net, bus(net, "mill"), 0, "t", False),
    "winding switched out": lambda net: pp.create_switch(net, bus(net, "city"), 0, "t3", False),
    "transformer out of service": set_cell("trafo", "in_service", False),
    "tap on the low side": set_cell("trafo", "tap_side", "lv"),
    "doubled line": set_cell("line", "parallel", 2),
    "scaled load": set_cell("load", "scaling", 0.5),
    "scaled static generator": set_cell("sgen", "scaling", 0.5),
    "scaled generator": set_cell("gen", "scaling", 0.5),
    "DC link reversed": set_cell("dcline", "p_mw", -60),
    "motor": lambda net: pp.create_motor(net, bus(net, "town"), 12, 0.85),
    "second slack": lambda net: pp.create_ext_grid(net, bus(net, "east"), 1.01, -3),
    "rated by power": lambda net: pp.set_user_pf_options(net, trafo_loading="power"),
    "load that depends on voltage": set_cell("load", "const_z_p_percent", 60.0, row=1),
    "bus out of service": set_cell("bus", "in_service", False, row=51),
    "transformer at a bus out of service": lambda net: (
        pp.create_switch(net, bus(net, "mill"), 0, "t"),
        set_cell("bus", "in_service", False, row=44)(net),
    ),
    "two switches at one end": lambda net: pp.create_switch(net, bus(net, "south"), 7, "l"),
    "open branches neglected": lambda net: pp.set_user_pf_options(
        net, neglect_open_switch_branches=True
    ),
    "unbalanced load": lambda net: pp.create_asymmetric_load(net, bus(net, "town"), 3, 4, 5, 1),
    "unequal impedance": lambda net: pp.create_impedance(
        net, bus(net, "west"), bus(net, "east"), 0.01, 0.1, 200, 0.02, 0.12, bf_pu=0.1, bt_pu=0.2
    ),
    "pi model": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_power_flow_is_pandapowers(net, change):
    CHANGES[change](net)
    assert_as_pandapower(measure(load_net(net)), net)


def test_a_generator_can_be_the_slack(net):
    net.ext_grid["in_service"] = False
    net.gen.loc[2, "slack"] = True
    network = load_net(net)
    assert_as_pandapower(measure(network), net)
    assert network.units["p_mw"][network.units["slack"]].to_dict() == {
        "gen south": pytest.approx(net.res_gen["p_mw"][2])
    }


def test_a_switch_with_impedance_is_a_branch(net):
    net.switch.loc[2, ["closed", "z_ohm"]] = True, 0.5
    measured = measure(load_net(net), flowgate={"branches": ["mill-city"]})
    pp.runpp(net, numba=False)
    assert measured["flow:mill-city"] == pytest.approx(net.res_switch["p_to_mw"][2], abs=1e-4)


def test_a_static_generator_switched_on_by_the_dispatch(net):
    network = load_net(net)
    points, column = network.as_saved(), network.units.index.get_loc("spare")
    points.unit_on[0, column], points.unit_mw[0, column] = True, 45
    net.sgen.loc[1, ["in_service", "p_mw"]] = True, 45
    assert_as_pandapower(measure(network, points), net)


def test_flows_are_metered_at_from_and_injections_are_net_of_all_at_the_bus(net):
    names = ["north2-east#1", "east-north2#2", "city-east", "mill-south"]
    measured = measure(load_net(net), flowgate={"branches": names})
    pp.runpp(net, numba=False)
    expected = [
        net.res_line["p_from_mw"][1],
        net.res_line["p_to_mw"][2],
        net.res_trafo3w["p_mv_mw"][0],
        net.res_trafo["p_lv_mw"][0],
    ]
    assert [measured[f"flow:{name}"] for name in names] == pytest.approx(expected, abs=1e-4)
    for name in ("town", "city", "east", "mill"):
        demand = net.res_bus.loc[bus(net, name), ["p_mw", "q_mvar"]].to_numpy(float)
        assert [measured[f"p:{name}"], measured[f"q:{name}"]] == pytest.approx(-demand, abs=1e-4)


def test_a_tap_position_with_no_changer_type_has_no_effect_and_is_pointed_out(net):
    net.trafo.loc[0, ["tap_changer_type", "tap_pos"]] = None, 5
    network = load_net(net)
    assert len(network.warnings) == 1
    assert "trafo 0: tap_pos is off neutral" in network.warnings[0]
    net.trafo.loc[0, ["tap_changer_type", "tap_pos"]] = "Ratio", 0
    assert_as_pandapower(measure(network), net)


def test_buses_go_by_name_where_names_are_unique_else_by_index(net):
    assert load_net(net).buses.index[:2].tolist() == ["north", "north2"]
    net.bus.loc[bus(net, "mill"), "name"] = "town"
    assert load_net(net).buses.index[:2].tolist() == ["100", "93"]


def test_areas_are_zones_unless_the_net_has_an_area_column(net):
    net.bus["zone"] = [1.0] * 5 + [2.0] * 4 + [np.nan]
    assert load_net(net).buses["area"].tolist() == ["1"] * 5 + ["2"] * 4 + [""]
    net.bus["area"] = "A"
    assert set(load_net(net).buses["area"]) == {"A"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, bus(net, "town"), 1, -10, 1, 140), "svc"),
        (stop_all_units, "no slack"),
        (set_cell("gen", "vm_pu", 1.05), "different setpoints"),
        (set_cell("line", "to_bus", 5000), "line 0: to_bus 5000 is not in the bus table"),
        (set_cell("switch", "element", 99), "switch 0: element 99 is not in the line table"),
        (set_cell("load", "p_mw", np.nan), "load 0: p_mw is not a number"),
    ],
)
def test_what_cannot_be_modelled_is_refused(net, change, message):
    change(net)
    with pytest.raises(InputError, match=f"^net.json.*{message}"):
        load_net(net)


@pytest.mark.parametrize("solved", [False, True])
def test_the_cross_check_catches_a_wrong_rating(net, monkeypatch, solved):
    def overrated(*arguments):
        found = read(*arguments)
        for end in ("start", "end"):
            found.branches[f"{end}_rating"][5] *= 1.02
        return found

    read = reader.read_connections
    monkeypatch.setattr(reader, "read_connections", overrated)
    if solved:
        pp.runpp(net, numba=False)
    with pytest.raises(InputError, match="differ on the loading of line 5"):
        load_net(net)


def test_the_cross_check_catches_a_wrong_injection(net, monkeypatch):
    units = elements.read_units
    monkeypatch.setattr(elements, "read_units", lambda net: [u | {"p_mw": 1.0} for u in units(net)])
    with pytest.raises(InputError, match=r"differ on the base case.* at bus west.*gen"):
        load_net(net)


def test_columns_of_the_users_own_and_columns_left_out_do_no_harm(net):
    expected = measure(load_net(net))
    net.load["old_bus"], net.line["bus"], net.sgen["slack"] = 9999, "none", True
    net.ext_grid["scaling"], net["notes"] = "n/a", net.bus.set_index(["name", "vn_kv"])
    net.line, net.load = net.line.drop(columns=["df", "parallel"]), net.load.drop(columns="scaling")
    assert measure(load_net(net)) == expected


@pytest.mark.parametrize(
    ("kind", "options"),
    [(Characteristic, {}), (SplineCharacteristic, {}), (SplineCharacteristic, PCHIP)],
)
def test_impedance_that_depends_on_the_tap(net, kind, options):
    curve = kind(net, np.array([-3, 0, 2, 3]), [8.0, 12.0, 17.0, 18.0], **options)
    net.trafo["tap_dependent_impedance"] = [True, False]
    net.trafo["vk_percent_characteristic"] = [curve.index, np.nan]
    net.trafo3w[["tap_dependent_impedance", "vk_hv_percent_characteristic"]] = True, curve.index
    measured = measure(load_net(net))
    net.trafo.loc[0, "vk_percent"], net.trafo3w["vk_hv_percent"] = curve(1), float(curve(-1))
    net.trafo["tap_dependent_impedance"] = net.trafo3w["tap_dependent_impedance"] = False
    assert_as_pandapower(measured, net)


# In kW, with generation negative, and by column, as pandapower 1 wrote them.
EARLY_TABLES = {
    "bus": {"name": ["a", "b", "c"], "vn_kv": [110, 20, 20], "zone": [None] * 3},
    "ext_grid": {"bus": [0], "vm_pu": [1.02], "va_degree": [0]},
    "load": {"bus": [2], "p_kw": [9000], "q_kvar": [2000], "scaling": [1]},
    "gen": {"bus": [], "p_kw": [], "vm_pu": []},
    "sgen": {"bus": [1], "p_kw": [-3000], "q_kvar": [0], "scaling": [1], "type": ["PV"]},
    "line": {"from_bus": [1], "to_bus": [2], "length_km": [2], "imax_ka": [0.4]}
    | {"r_ohm_per_km": [0.2], "x_ohm_per_km": [0.3], "c_nf_per_km": [10]},
    "trafo": {"hv_bus": [0], "lv_bus": [1], "sn_kva": [25000], "vn_hv_kv": [110], "vn_lv_kv": [20]}
    | {"vsc_percent": [12], "vscr_percent": [0.3], "pfe_kw": [14], "i0_percent": [0.1]}
    | {"tp_side": ["hv"], "tp_mid": [0], "tp_pos": [-2], "tp_st_percent": [1.5]},
}


@pytest.mark.parametrize("settings", [{}, {"parameters": {"parameter": {"version": 1.4}}}])
def test_a_file_of_pandapower_1(settings):
    tables = {
        kind: {column: dict(enumerate(cells)) for column, cells in table.items()}
        for kind, table in EARLY_TABLES.items()
    }
    measured = measure(load_network(json.dumps(tables | settings).encode(), "old.json"))
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_load(net, 2, 9, 2)
    pp.create_sgen(net, 1, 3)
    pp.create_line_from_parameters(net, 1, 2, 2, 0.2, 0.3, 10, 0.4)
    tap = {"tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20, 0.3, 12, 14, 0.1, 0, "hv", **tap)
    pp.runpp(net, numba=False)
    assert [measured[f"vm:{bus}"] for bus in "abc"] == pytest.approx(net.res_bus["vm_pu"].tolist())
