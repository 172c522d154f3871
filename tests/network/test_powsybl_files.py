"""CGMES, XIIDM and UCTE files that pypowsybl exports from its examples, against OpenLoadFlow."""

import gzip
import io
import json
import sys
import warnings
import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pypowsybl
import pytest
import yaml

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import files as archive
from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.powsybl.reader import read_powsybl
from gridmargin.grid.model.configuration import AS_SAVED
from gridmargin.grid.model.settings import apply_settings, find_setting
from gridmargin.grid.power_flow.cases import new_cases
from gridmargin.grid.power_flow.solver import PowerFlow
from support.nets import measure
from support.public_data import public_file

STATIONS = "four_substations_node_breaker_network"
TIES = "eurostag_tutorial_example1_with_tie_lines_and_areas"
BELGIUM = "micro_grid_be_network"
UCTE = """##C 2007.05.01
##N
##ZBE
BNORTH1               0 3 410.00 0.00000 0.00000 -300.00 0.00000 0.00000 -900.00 500.000 -500.00
BSOUTH1               0 2 405.00 100.000 20.0000 -200.00 0.00000 0.00000 -400.00 300.000 -300.00
BCITY_2               0 0        250.000 60.0000 0.00000 0.00000
##ZXX
XEAST_1               0 0        100.000 10.0000 0.00000 0.00000
##L
BNORTH1  BSOUTH1  A 0 1.5000 20.000 150.0000   1500
BNORTH1  BSOUTH1  B 0 2.0000 25.000 150.0000   1000
BSOUTH1  XEAST_1  1 0 1.0000 12.000 80.00000   2000
##T
BCITY_2  BSOUTH1  1 0 225.0 400.0 500.0 0.2000 14.000 -2.00000 1.0000   1300
BCITY_2  BNORTH1  1 0 225.0 400.0 500.0 0.2000 14.000 -2.00000 1.0000   1300
##R
BCITY_2  BNORTH1  1                    1.500 90.00 16   3       SYMM
"""


def example(name):
    grid = getattr(pypowsybl.network, f"create_{name}")()
    if name == BELGIUM:  # OpenLoadFlow has a boundary line's charging at one end, CGMES at both
        grid.update_boundary_lines(grid.get_boundary_lines()[["g", "b"]] * 0)
    return grid


def solve(grid, slack_units=()):
    """With `slack_units`, those alone take the imbalance. Otherwise all units share it."""
    precise = {"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-4"}
    if len(slack_units):
        buses = ",".join(grid.get_generators(attributes=["bus_id"])["bus_id"][list(slack_units)])
        precise |= {"slackBusSelectionMode": "NAME", "slackBusesIds": buses}
    options = pypowsybl.loadflow.Parameters(
        use_reactive_limits=False,
        distributed_slack=not len(slack_units),
        read_slack_bus=not len(slack_units),
        provider_parameters=precise,
    )
    assert pypowsybl.loadflow.run_ac(grid, options)[0].status.name == "CONVERGED"
    return grid


def as_xiidm(grid):
    return load_network(grid.save_to_string("XIIDM").encode(), "grid.xiidm")


@cache
def cgmes(name=STATIONS, cim="16"):
    options = {"iidm.export.cgmes.cim-version": cim}
    return solve(example(name)).save_to_binary_buffer("CGMES", options).getvalue()


def our_flows(network, terminals, settings=None):
    """MW + jMvar into these terminals, after these settings."""
    model = network.bus_branch
    voltage = model.start[None]
    if settings:
        values = {find_setting(network, column): value for column, value in settings.items()}
        model, equipment = network.configured(apply_settings(network.grid, AS_SAVED, values))
        saved, flow = network.as_saved(), PowerFlow(model, reactive_limits=False)
        regulation = equipment.regulation(saved.unit_on)
        states = new_cases(model, equipment.node_power(saved), regulation)
        flow.solve_far(states, np.arange(1), last_resort=True)
        assert states.solved[0]
        voltage = states.voltage
    power = model.end_power(voltage)[0]
    return np.array([power[network.names.branch(terminal).ends[0]] for terminal in terminals])


def their_flows(grid, sides="123"):
    """MW + jMvar into each terminal of each branch that is connected, by ID@TERMINAL."""
    tables = [grid.get_lines(), grid.get_2_windings_transformers()]
    tables += [grid.get_3_windings_transformers()]
    tables += [grid.get_boundary_lines().rename(columns={"p": "p1", "q": "q1"})]
    connected = [t[t.filter(like="connected").all(axis=1)] for t in tables if len(t)]
    flows = [
        (table[f"p{side}"] + 1j * table[f"q{side}"]).add_suffix(f"@{side}")
        for table in connected
        for side in sides
        if f"p{side}" in table
    ]
    return pd.concat(flows).dropna()


def assert_same_flows(network, grid, settings=None, sides="123", mva=0.01):
    theirs = their_flows(grid, sides)
    assert len(theirs) >= 4
    assert our_flows(network, theirs.index, settings) == pytest.approx(theirs.to_numpy(), abs=mva)


def keep_outputs(grid):
    running = grid.get_generators(attributes=["p"]).dropna()
    grid.update_generators(id=running.index, target_p=-running["p"])


def assert_same_change(grid, settings, change):
    """Our settings and pypowsybl's `change` must give the same flows, which are new ones."""
    network = as_xiidm(solve(grid))
    slacks = network.units.query("slack")["id"]
    before = their_flows(grid)
    keep_outputs(grid)
    change(grid)
    assert_same_flows(network, solve(grid, slacks), settings)
    assert (their_flows(grid) - before).abs().max() > 0.1


def said(network, words):
    return any(words in warning for warning in network.warnings)


@pytest.mark.parametrize("name", [STATIONS, TIES, BELGIUM, "metrix_tutorial_six_buses_network"])
def test_a_solved_xiidm_file_gives_its_flows(name):
    grid = solve(example(name))
    network = as_xiidm(grid)
    assert_same_flows(network, grid)
    assert not said(network, "saved solution")


@pytest.mark.parametrize("cim", ["16", "100"], ids=["2.4.15", "3.0"])
def test_node_breaker_cgmes_gives_its_flows(cim):
    network = load_network(cgmes(STATIONS, cim), "grid.zip")
    assert_same_flows(network, solve(example(STATIONS)))
    assert len(network.bus_branch.slacks) == 2  # DC links join two synchronous areas
    assert len(network.links) == 2


def without_solution(grid):
    buses = grid.get_buses().index
    grid.update_buses(id=buses, v_mag=[np.nan] * len(buses), v_angle=[np.nan] * len(buses))
    return grid


def test_with_no_solution_units_share_the_imbalance_and_remote_control_meets_its_target():
    network = as_xiidm(without_solution(example(BELGIUM)))
    assert_same_flows(network, solve(example(BELGIUM)), sides="1")
    assert measure(network)["vm:BE-Busbar_6"] == pytest.approx(115.5 / 110, abs=1e-5)


def test_a_line_that_is_open_at_one_end_leaves_its_charging():
    grid = example("eurostag_tutorial_example1_network")
    grid.update_lines(id="NHV1_NHV2_2", connected2=False)
    network = as_xiidm(solve(grid))
    assert_same_flows(network, grid)
    assert network.bus_branch.connected.tolist() == [True, False, True, True]
    line = network.grid.branches.iloc[1]
    assert (line["in_service"], line["start_closed"], line["end_closed"]) == (True, True, False)
    assert network.grid.buses["id"][line["end"]] == "NHV2"


def belgium_with_local_control():
    grid = example(BELGIUM)
    grid.update_generators(id="3a3b27be-b18b-4385-b557-6735d733baf0", regulating=False)
    return grid


@pytest.mark.parametrize(
    ("kind", "transformer", "position"),
    [
        ("ratio", "b94318f6-6d24-4f56-96b9-df2531ad6543", 13),
        ("phase", "a708c3bc-465d-4fe7-b6ef-6fa6408a62b0", 5),
    ],
)
def test_a_moved_tap_gives_pypowsybls_flows(kind, transformer, position):
    def move(grid):
        getattr(grid, f"update_{kind}_tap_changers")(id=transformer, tap=position)

    assert_same_change(belgium_with_local_control(), {f"tap:{transformer}": position}, move)


def test_a_moved_tap_on_the_second_of_three_windings_gives_pypowsybls_flows():
    transformer = "84ed55f4-61f5-4d9d-8755-bba7b877a246"
    assert_same_change(
        belgium_with_local_control(),
        {f"tap:{transformer}": 20},
        lambda grid: grid.update_3_windings_transformers(id=transformer, ratio_tap_position2=20),
    )


def test_both_tap_changers_of_one_transformer_move_with_their_impedances():
    grid = example("eurostag_tutorial_example1_network")
    ends = {"voltage_level1_id": "VLHV2", "bus1_id": "NHV2"}
    ends |= {"voltage_level2_id": "VLLOAD", "bus2_id": "NLOAD"}
    ohms = {"r": 0.2, "x": 8.0, "g": 1e-5, "b": -1e-4, "rated_u1": 400.0, "rated_u2": 158.0}
    grid.create_2_windings_transformers(id="T", **ends, **ohms)
    changer = pd.DataFrame({"id": ["T"], "low_tap": [-1], "tap": [0]}).set_index("id")
    percent = {"r": [-20.0, 5, 30], "x": [-10.0, 8, 25], "g": [9.0, -4, 50], "b": [40.0, 3, -30]}
    steps = pd.DataFrame({"id": "T", "rho": [0.97, 1.01, 1.04]} | percent).set_index("id")
    grid.create_ratio_tap_changers(changer.assign(oltc=False), steps)
    changer = changer.assign(regulation_mode="CURRENT_LIMITER")
    grid.create_phase_tap_changers(changer, steps.assign(alpha=[-4.0, 1, 6]))

    def move(grid):
        grid.update_phase_tap_changers(id="T", tap=1)
        grid.update_ratio_tap_changers(id="T", tap=-1)

    assert_same_change(grid, {"tap:T": 1, "tap:T#ratio": -1}, move)


@pytest.mark.parametrize("sections", [0, 3])
@pytest.mark.parametrize("model", ["LINEAR", "NON_LINEAR"])
def test_a_shunts_sections_give_pypowsybls_flows(model, sections):
    grid = example("eurostag_tutorial_example1_network")
    place = {"voltage_level_id": "VLLOAD", "bus_id": "NLOAD", "section_count": 1}
    linear = {"g_per_section": 1e-5, "b_per_section": 1e-3, "max_section_count": 3}
    steps = pd.DataFrame({"g": [0, 1e-5, 3e-5], "b": [1e-3, 1.5e-3, 4e-3]}, ["C"] * 3)
    grid.create_shunt_compensators(
        pd.DataFrame(place | {"model_type": model}, ["C"]).rename_axis("id"),
        pd.DataFrame(linear, ["C"]).rename_axis("id") if model == "LINEAR" else None,
        steps.rename_axis("id") if model == "NON_LINEAR" else None,
    )
    assert_same_change(
        grid,
        {"shunt:C": sections},
        lambda grid: grid.update_shunt_compensators(id="C", section_count=sections),
    )


@pytest.mark.parametrize("switch", ["SOO1_SOO1_DJ_OMN", "NOD1_NOD1  NE1  1_DJ5"])
def test_an_opened_breaker_gives_pypowsybls_flows(switch):
    grid = example("metrix_tutorial_six_buses_network")
    assert_same_change(grid, {f"switch:{switch}": 0}, lambda grid: grid.open_switch(switch))


def test_a_node_breaker_level_keeps_its_busbars_nodes_and_switches():
    source = example(STATIONS)
    source.open_switch("S1VL2_LD2_BREAKER")
    network = as_xiidm(source)
    grid, switches = network.grid, source.get_switches(all_attributes=True)
    assert set(grid.switches["id"]) == set(switches.index)
    switches = switches.loc[grid.switches["id"]]
    assert grid.switches["closed"].tolist() == (~switches["open"]).tolist()
    assert grid.switches["breaker"].tolist() == (switches["kind"] == "BREAKER").tolist()
    named = grid.buses[grid.buses["name"] != ""]
    assert set(named["id"]) == set(source.get_busbar_sections().index)
    load = grid.loads.set_index("id").loc["LD2"]
    node = source.get_loads(all_attributes=True)["node"]["LD2"]
    assert not network.loads.set_index("id")["in_service"]["LD2"]
    place = grid.buses.loc[load["at"], ["id", "name", "voltage_level", "substation"]]
    assert place.tolist() == [f"S1VL2/{node}", "", "S1VL2", "S1"]
    assert "S1VL2_BBS1" in network.bus_branch.node_names


def test_internal_connections_are_fused_and_every_busbar_keeps_its_row():
    source = example(STATIONS)
    source.create_busbar_sections(id="SPARE", voltage_level_id="S4VL1", node=50)
    source.create_loads(id="WIRED", voltage_level_id="S4VL1", node=52, p0=30.0, q0=5.0)
    wires = {"node1": [0, 50, 51], "node2": [50, 51, 52]}
    source.create_internal_connections(voltage_level_id=["S4VL1"] * 3, **wires)
    network = as_xiidm(solve(source))
    assert_same_flows(network, source)
    assert network.buses["node"]["SPARE"] == network.buses["node"]["S4VL1_BBS"]
    assert network.loads.set_index("id")["bus"]["WIRED"] == "S4VL1_BBS"
    assert not network.grid.buses["id"].isin(["S4VL1/51", "S4VL1/52"]).any()


def test_the_time_is_the_files_own_or_none():
    assert as_xiidm(example(STATIONS)).grid.time == "2017-06-25T16:43:00+00:00"
    assert load_network(cgmes(), "grid.zip").grid.time == "2017-06-25T16:43:00+00:00"
    undated = changed("", lambda text: text.replace(b"Model.scenarioTime", b"Model.other"))
    assert load_network(undated, "grid.zip").grid.time is None
    assert load_network(UCTE.encode(), "grid.uct").grid.time is None


def test_no_deprecated_call_is_made():
    content = example(STATIONS).save_to_string("XIIDM").encode()
    with warnings.catch_warnings(action="error", category=DeprecationWarning):
        assert len(read_powsybl(content, "grid.xiidm", "xiidm").links) == 2


@cache
def rte(name):
    content = gzip.decompress(public_file(f"rte/{name}.xiidm.gz").read_bytes())
    return pypowsybl.network.load_from_string("grid.xiidm", content.decode()), content


def test_dijon_keeps_its_names_and_properties():
    network = load_network(rte("dijon/grid")[1], "grid.xiidm")
    assert len(network.grid.switches) == 1554
    assert len(network.buses) == 217
    assert network.bus_branch.node_names[:3] == ["GEN.P 1", "GEN.P 1A", "GEN.P 1.1"]
    assert network.grid.properties["GEN.PP6"].items() >= {("country", "FR"), ("regionCvg", "LYON")}


def test_a_dijon_snapshot_gives_the_flows_that_were_saved_with_it():
    with zipfile.ZipFile(public_file("rte/dijon/snapshots.zip")) as snapshots:
        network = load_network(snapshots.read("20240828_1000.xiidm"), "snapshot.xiidm")
    flows = pd.read_csv(public_file("rte/dijon/flows.csv"), index_col=0, parse_dates=True)
    study = yaml.safe_load(public_file("rte/dijon/study.yaml").read_text())
    mw = network.bus_branch.end_power(network.bus_branch.start[None])[0].real
    ours = {
        name: sum(mw[list(network.names.branch(branch).ends)].sum() for branch in gate["branches"])
        for name, gate in study["flowgates"].items()
    }
    assert ours == pytest.approx(flows.loc[network.grid.time].to_dict(), abs=0.1)


def assert_couplers_open_as_in_pypowsybl(name, actions):
    """The change of each branch's MW must agree within 2 MW and 2%."""
    grid = rte(name)[0]
    network = as_xiidm(solve(grid))
    before = their_flows(grid)
    keep_outputs(grid)
    moved = 0
    for switches in actions:
        grid.update_switches(id=list(switches), open=list(switches.values()))
        theirs = (their_flows(solve(grid, network.units.query("slack")["id"])) - before).dropna()
        grid.update_switches(id=list(switches), open=[not state for state in switches.values()])
        settings = {f"switch:{switch}": float(not state) for switch, state in switches.items()}
        ours = our_flows(network, theirs.index, settings) - our_flows(network, theirs.index)
        moved += np.abs(ours).max() > 1
        assert ours.real == pytest.approx(theirs.to_numpy().real, abs=2, rel=0.02)
    assert moved > len(actions) / 2  # a coupler in a ring of busbars changes nothing


def test_dijons_couplers_open_as_in_pypowsybl():
    couplers = ["VIELMP6_VIELM6COUPL DJ_OC", "CPVANP3_CPVAN3COUPL DJ_OC"]
    assert_couplers_open_as_in_pypowsybl("dijon/grid", [{coupler: True} for coupler in couplers])


@pytest.mark.slow
def test_frances_couplers_open_as_in_pypowsybl():
    actions = json.loads(public_file("rte/france/actions-2022-03-07.json").read_text())
    couplers = [action["switches"] for name, action in actions.items() if "coupler" in name]
    assert_couplers_open_as_in_pypowsybl("france/2022-03-07", couplers[::21])


def test_ucte_gives_open_load_flows_flows_under_its_own_names():
    network = load_network(UCTE.encode(), "grid.uct")
    assert_same_flows(network, solve(pypowsybl.network.load_from_string("grid.uct", UCTE)))
    assert network.bus_branch.branch_names[:2] == ["BNORTH1-BSOUTH1#A", "BNORTH1-BSOUTH1#B"]
    assert network.connections[0].names[0] == "BNORTH1 BSOUTH1 A"
    assert network.areas == ["BE"]
    assert said(network, "the running units share")
    assert said(network, "the exchange across the boundary stays as saved")


def test_operational_limits_become_ratings_at_their_own_end():
    grid = example("eurostag_tutorial_example1_network")
    grid.create_loading_limits(
        element_id=["NHV1_NHV2_1"] * 4,
        group_name=["winter"] * 4,
        side=["ONE", "TWO", "TWO", "TWO"],
        name=["a", "b", "c", "d"],
        type=["APPARENT_POWER", "CURRENT", "CURRENT", "CURRENT"],
        value=[400.0, 1000.0, 1200.0, 1500.0],
        acceptable_duration=[-1, -1, 1200, 60],
    )
    grid.update_lines(
        id="NHV1_NHV2_1", selected_limits_group_1="winter", selected_limits_group_2="winter"
    )
    network = as_xiidm(grid)
    bus_branch, ends, mva_per_ka = (
        network.bus_branch,
        list(network.connections[0].ends),
        3**0.5 * 380,
    )
    assert bus_branch.end_rating[ends] == pytest.approx([400, mva_per_ka])
    assert bus_branch.end_emergency_rating[ends] == pytest.approx([400, 1.2 * mva_per_ka])
    assert bus_branch.end_rated_by_current[ends].tolist() == [False, True]


def test_set_points_that_differ_from_the_solved_state_are_named():
    grid = solve(example(TIES))
    grid.update_loads(id="LOAD", p0=300.0)
    network = as_xiidm(grid)
    assert network.loads["p_mw"].tolist() == pytest.approx([600])
    assert said(network, "LOAD (+300.0 MW)")


def test_a_stale_solution_is_not_used_and_is_pointed_out():
    grid = solve(example("eurostag_tutorial_example1_network"))
    grid.update_lines(id="NHV1_NHV2_1", x=80.0)
    grid.update_loads(id="LOAD", p0=500.0)
    network = as_xiidm(grid)
    assert network.loads["p_mw"].tolist() == [500]
    assert said(network, "differs from the saved solution")


def test_a_folder_and_a_zip_of_zips_are_read_alike(tmp_path):
    for name, content in archive.unzipped(cgmes(), "grid.zip").items():
        (tmp_path / f"{name}.zip").write_bytes(archive.zipped({name: content}))
    (tmp_path / "notes.txt").write_text("not a profile")
    (tmp_path / "._EQ.xml").write_bytes(b"\x00\x05")
    network = load_network(archive.zip_folder(tmp_path), "grid")
    assert_same_flows(network, solve(example(STATIONS)))


def changed(part, change):
    files = archive.unzipped(cgmes(), "grid.zip")
    files = {name: change(text) if part in name else text for name, text in files.items()}
    return archive.zipped({name: text for name, text in files.items() if text is not None})


@pytest.mark.parametrize(
    ("part", "change", "message"),
    [
        ("_SSH", lambda text: None, "has no SSH file"),
        ("_EQ", lambda text: None, "needs its EQ, SSH, TP and boundary files"),
        ("_TP", lambda text: b"hello", r"_TP.xml: not valid XML"),
        ("_EQ", lambda text: text[:5000], "pypowsybl cannot read"),
        ("", lambda text: None, "holds no CGMES files"),
    ],
)
def test_incomplete_cgmes_is_refused(part, change, message):
    with pytest.raises(InputError, match=f"^grid.zip.*{message}"):
        load_network(changed(part, change), "grid.zip")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_xml_with_an_outside_entity_is_refused(tmp_path, encoding):
    (tmp_path / "outside").write_text("outside")
    entity = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{(tmp_path / "outside").as_uri()}">]><a>&e;</a>'
    content = (f"<!-- {' ' * 70_000} -->" + entity).encode(encoding)
    for name, file in {"a.xiidm": content, "a.zip": changed("_SV", lambda _: content)}.items():
        with pytest.raises(InputError, match="has a DOCTYPE"):
            load_network(file, name)


def test_a_zip_is_held_to_the_limits_through_all_its_levels(monkeypatch):
    monkeypatch.setattr(archive, "MOST_NETWORK_BYTES", 100_000)
    inner = archive.zipped({"a.xml": b" " * 60_000}, zipfile.ZIP_DEFLATED)
    with pytest.raises(InputError, match="more than 100,000 bytes unpacked"):
        load_network(archive.zipped({"a.zip": inner, "b.zip": inner}), "grid.zip")
    with pytest.raises(InputError, match="more than 1,000 files"):
        load_network(archive.zipped({f"{n}.xml": b"" for n in range(1001)}), "grid.zip")


def test_a_zip_that_understates_a_size_is_refused():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as made:
        made.writestr("a.xml", b" " * 60_000)
        made.infolist()[0].file_size = 10
    with pytest.raises(InputError, match="not a readable zip"):
        load_network(file.getvalue(), "grid.zip")


def test_without_the_extra_the_message_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"pip install 'gridmargin\[cgmes\]'"):
        load_network(UCTE.encode(), "grid.uct")
