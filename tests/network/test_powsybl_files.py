"""CGMES, XIIDM and UCTE files that pypowsybl exports from its examples, against OpenLoadFlow."""

import io
import sys
import zipfile
from functools import cache

import numpy as np
import pypowsybl
import pytest

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import files as archive
from gridmargin.grid.formats import load_network
from support.nets import measure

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


def solve(grid):
    precise = {"newtonRaphsonConvEpsPerEq": "1e-8", "slackBusPMaxMismatch": "1e-4"}
    options = pypowsybl.loadflow.Parameters(use_reactive_limits=False, provider_parameters=precise)
    assert pypowsybl.loadflow.run_ac(grid, options)[0].status.name == "CONVERGED"
    return grid


def as_xiidm(grid):
    return load_network(grid.save_to_string("XIIDM").encode(), "grid.xiidm")


@cache
def cgmes(name=STATIONS, cim="16"):
    options = {"iidm.export.cgmes.cim-version": cim}
    return solve(example(name)).save_to_binary_buffer("CGMES", options).getvalue()


def assert_same_flows(network, grid, mva=0.01):
    power = network.bus_branch.end_power(network.bus_branch.start[None])[0]
    ours = {name: power[c.ends[0]] for c in network.connections if c.ends for name in c.names}
    tables = [grid.get_lines(), grid.get_2_windings_transformers()]
    tables += [grid.get_3_windings_transformers()]
    tables += [grid.get_boundary_lines().rename(columns={"p": "p1", "q": "q1"})]
    theirs = {
        element: complex(row["p1"], row["q1"])
        for table in tables
        for element, row in table.iterrows()
        if element in ours
    }
    assert len(theirs) >= max(2, len({c.branches for c in network.connections if c.ends}))
    assert {element: ours[element] for element in theirs} == pytest.approx(theirs, abs=mva)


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
    assert_same_flows(network, solve(example(BELGIUM)))
    assert measure(network)["vm:BE-Busbar_6"] == pytest.approx(115.5 / 110, abs=1e-5)


def test_a_line_that_is_open_at_one_end_leaves_its_charging():
    grid = example("eurostag_tutorial_example1_network")
    grid.update_lines(id="NHV1_NHV2_2", connected2=False)
    network = as_xiidm(solve(grid))
    assert_same_flows(network, grid)
    assert network.bus_branch.branch_names == ["NHV1_NHV2_1", "NGEN_NHV1", "NHV2_NLOAD"]
    assert [c.ends is None for c in network.connections[:2]] == [False, True]


def test_ucte_gives_open_load_flows_flows_under_its_own_names():
    network = load_network(UCTE.encode(), "grid.uct")
    assert_same_flows(network, solve(pypowsybl.network.load_from_string("grid.uct", UCTE)))
    assert network.connection_names[:2] == ["BNORTH1-BSOUTH1#A", "BNORTH1-BSOUTH1#B"]
    assert network.connections[0].names[0] == "BNORTH1 BSOUTH1 A"
    assert network.areas == ["BE"]
    assert said(network, "the running units share")
    assert said(network, "the exchange across the boundary stays as saved")


def test_operational_limits_become_ratings_at_their_own_end():
    grid = example("eurostag_tutorial_example1_network")
    grid.create_operational_limits(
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
