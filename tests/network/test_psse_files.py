"""PSS/E RAW files, against OpenLoadFlow and against the same grid written another way."""

import re

import numpy as np
import pypowsybl
import pytest

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.psse.reader import read_raw
from support.nets import load_file, measure
from support.public_data import MATPOWER
from support.raw_case import (
    PAIRS,
    SECTIONS,
    WINDINGS,
    raw_case,
    raw_text,
    transformer,
    transformers,
)

VERSIONS = range(29, 37)
UNITS, LINES = SECTIONS["generator"], SECTIONS["branch"]
DC_LINE = """
'LINK',1,5,50,250,0,0,0.1,'I',0,20,1
1,2,20,10,0,12,230,0.5,1,1.5,0.5,0.006,0,0,0,'1',0
3,2,20,16,0,12,138,0.8,1,1.5,0.5,0.006,0,0,0,'1',0"""


def voltages(network):
    return network.bus_branch.start[network.buses["node"]]


def load(text):
    return load_network(text.encode(), "small.raw")


def said(network, words):
    return any(words in warning for warning in network.warnings)


def open_load_flow(text, name="small.raw"):
    grid = pypowsybl.network.load_from_string(name, text)
    options = pypowsybl.loadflow.Parameters(
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        distributed_slack=False,
        use_reactive_limits=False,
        provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"},
    )
    assert pypowsybl.loadflow.run_ac(grid, options)[0].status.name == "CONVERGED"
    buses = grid.get_bus_breaker_view_buses().sort_index()
    kv = grid.get_voltage_levels()["nominal_v"][buses["voltage_level_id"]].to_numpy()
    return (buses["v_mag"] / kv * np.exp(1j * np.radians(buses["v_angle"]))).to_numpy()


@pytest.mark.parametrize(
    "changes",
    [
        pytest.param({}, id="a phase shifter, and three windings"),
        pytest.param({"version": 35}, id="version 35"),
        pytest.param({"generator": UNITS.replace("1.02,0,", "1.01,2,")}, id="remote control"),
        pytest.param({"switched_shunt": "3,1,0,1,1.1,1.05,0,100,'',18,3,9"}, id="switched shunt"),
        pytest.param(
            {
                "transformer": transformers(
                    three_winding=transformer("2,5,6", PAIRS, WINDINGS, status=2)
                )
            },
            id="a winding out of service",
        ),
    ],
)
def test_the_voltages_are_open_load_flows(changes):
    text = raw_text(**changes)
    assert voltages(load(text)) == pytest.approx(open_load_flow(text), abs=1e-6)


@pytest.mark.parametrize("cw", [1, 2, 3])
@pytest.mark.parametrize(("cz", "cm"), [(1, 1), (2, 2), (3, 1)])
def test_every_unit_code_gives_the_same_transformers(cw, cz, cm):
    def written(buses, pairs, windings, cw, cz, cm):
        mva, magnetizing = 250, 0.001 - 0.02j
        impedances = [
            [(z.real, z.imag, 100), (z.real * 2.5, z.imag * 2.5, mva)][cz - 1]
            if cz < 3
            else (z.real * 2.5 * mva * 1e6, abs(z) * 2.5, mva)
            for z in pairs
        ]
        ratios = [
            f"{[ratio, ratio * base, ratio * base / nominal][cw - 1]},{nominal},{shift}"
            for ratio, base, nominal, shift in windings
        ]
        own = magnetizing * (windings[0][2] / windings[0][1]) ** 2
        shunt = (
            (magnetizing.real, magnetizing.imag) if cm == 1 else (own.real * 1e8, abs(own) / 2.5)
        )
        line = ",".join(str(value) for pair in impedances for value in pair)
        return transformer(buses, line, ratios, f"{cw},{cz},{cm}", "{},{}".format(*shunt))

    def case(*codes):
        high, low = (1.02, 230, 220, -3), (0.99, 138, 132, 0)
        tie = written("1,3,0", [0.004 + 0.12j], [high, low], *codes)
        pairs = [0.004 + 0.1j, 0.008 + 0.16j, 0.01 + 0.2j]
        three = written("2,5,6", pairs, [high, low, (0.98, 34.5, 33, 30)], *codes)
        return raw_case(transformer=transformers(tie, three))

    network = case(cw, cz, cm)
    assert voltages(network) == pytest.approx(voltages(case(1, 1, 1)), abs=1e-8)
    iron = 0.1 * (np.abs(voltages(network)[:2]) ** 2).sum()
    assert measure(network)["losses"] > iron + 0.5


def test_magnetizing_admittance_is_at_the_first_bus():
    three = transformer("2,5,6", PAIRS, WINDINGS, magnetizing="0.01,-0.2")
    shunted = raw_case(fixed_shunt=SECTIONS["fixed shunt"] + "\n2,'1',1,1,-20")
    network = raw_case(transformer=transformers(three_winding=three))
    assert voltages(network) == pytest.approx(voltages(shunted), abs=1e-8)


@pytest.mark.parametrize(
    ("table", "control", "factor"), [("1,0.92,1.5,1.12,1.0", 0, 1.25), ("1,-6,2,0,1", 3, 1.5)]
)
def test_impedance_is_corrected_at_the_ratio_or_the_shift(table, control, factor):
    windings = ["1.02,0,-3", "0.99,0,0"]
    tie = transformer("1,3,0", "0.004,0.12,100", windings, table=1)
    tie = tie.replace("240,0,0,", f"240,0,{control},")
    corrected = transformer("1,3,0", f"{0.004 * factor},{0.12 * factor},100", windings)
    network = raw_case(transformer=transformers(tie), impedance_correction=table)
    assert voltages(network) == pytest.approx(
        voltages(raw_case(transformer=transformers(corrected))), abs=1e-8
    )


@pytest.mark.parametrize(
    "content",
    [
        *(pytest.param(raw_text(v).encode(), id=f"version {v}") for v in VERSIONS),
        *(
            pytest.param(re.sub("0 / END.*", "0", raw_text(v)).encode(), id=f"{v}, no comments")
            for v in VERSIONS
        ),
        pytest.param(raw_text().replace("BEGIN BRANCH", "Begin AC line").encode(), id="comments"),
        pytest.param(raw_text().replace("\n1,2,'A'", "\n1,-2,'A'").encode(), id="metered end"),
        pytest.param(raw_text().replace("\n", "\r\r\n").encode(), id="doubled line breaks"),
        pytest.param(raw_text().replace("\n3,", "\n/ 3\n@! 3\n3,").encode(), id="comment lines"),
        pytest.param(raw_text().replace("0.08,", "8D-2,").encode(), id="Fortran's exponent"),
        pytest.param(raw_text(30).replace(",30,0,0,60", "").encode(), id="30, not stated"),
        pytest.param(raw_text(35).replace(",35,0,", ",36,0,").encode(), id="35, stated as 36"),
        pytest.param(raw_text().replace(",", " ").encode(), id="blanks"),
        pytest.param(raw_text().replace("\n", "\r\n").encode("utf-16"), id="UTF-16"),
        pytest.param(raw_text().replace("MILL", "MÜHLE").encode("latin-1"), id="Latin-1"),
    ],
)
def test_spellings_of_the_same_case(content):
    network = load_network(content, "small.RAW")
    assert voltages(network) == pytest.approx(voltages(raw_case()), abs=1e-9)
    assert network.warnings == []


@pytest.mark.parametrize("version", VERSIONS)
def test_each_version_has_its_layout_of_shunts_taps_and_machines(version):
    changes = {
        "switched_shunt": "3,1,0,1,1.1,1.05,0,100,'',18,3,9",
        "generator": UNITS.replace("1,1,100,60", "1,0,100,60"),
        "branch": LINES + "\n3,5,'2',0.02,0.09,0.01,120,140,0,0,0,0,0,0,1,0,1,1",
    }
    grid, expected = (read_raw(raw_text(v, **changes).encode(), "x") for v in (version, 33))
    assert expected.shunts["step"].tolist()[1:] == [2]
    for table in ("buses", "branches", "units", "loads", "shunts", "shunt_steps", "tap_steps"):
        assert getattr(grid, table).equals(getattr(expected, table)), table


def test_rawx_as_powsybl_writes_it(tmp_path):
    written = pypowsybl.network.load_from_string("small.raw", raw_text(35))
    pypowsybl.network.load_from_string("small.xiidm", written.save_to_string("XIIDM")).save(
        tmp_path / "small.rawx", "PSS/E", {"psse.export.raw-format": "false"}
    )
    (path,) = tmp_path.glob("*.rawx")
    expected = open_load_flow(path.read_text(), path.name)
    assert voltages(load_file(path)) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("number", "version"), [(2, "E-29"), (3, "E-30")])
def test_files_of_older_versions_give_their_saved_solutions(number, version):
    path = MATPOWER / f"lib/t/t_psse_case{number}.raw"
    assert version in path.read_text()[:50]
    network = load_file(path)
    assert network.grid.solved
    saved = read_raw(path.read_bytes(), path.name).buses.query("name != ''")
    assert abs(voltages(network)) == pytest.approx(saved["vm_pu"].to_numpy(), abs=0.003)
    assert not said(network, "differs from the saved solution")


@pytest.mark.parametrize(
    ("section", "short", "whole"),
    [
        ("load", "3,,,,,90", "3,'1',1,2,3,90,0,0,0,0,0,1,1"),
        ("fixed_shunt", "5,,,,12", "5,'1',1,0,12"),
        ("generator", "1\n4,,70", "1,'1',0,0,9999,-9999,1,0,100,0,1,0,0,1,1,100,9999,-9999\n"
         "4,'1',70,0,9999,-9999,1,0,100,0,1,0,0,1,1,100,9999,-9999"),
        ("branch", "1,2,,,0.08", "1,2,'1',0,0.08,0,0,0,0,0,0,0,0,1"),
        ("switched_shunt", "3,,,,,,,,,18,2,9", "3,1,0,1,1,1,0,100,'',18,2,9"),
        ("transformer", "4,2\n,0.07\n\n ", "4,2,0,'1',1,1,1,0,0,2,'',1\n0,0.07,100\n"
         "1,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0\n1,0"),
        ("transformer", "4,2,,,2,2\n,0.07\n,\n,", "4,2,0,'1',2,2,1\n0,0.07,100\n13.8\n230"),
    ],
)  # fmt: skip
def test_a_blank_or_omitted_field_takes_its_default(section, short, whole):
    found, expected = (
        read_raw(raw_text(**{section: "HERE"}).replace("HERE", records).encode(), "x")
        for records in (short, whole)
    )
    for table in ("branches", "units", "loads", "shunts", "shunt_steps", "tap_steps"):
        assert getattr(found, table).equals(getattr(expected, table)), table


@pytest.mark.parametrize("separator", [",", "  "])
@pytest.mark.parametrize(
    "name", ["A/B", "A, B", "O'BRIEN", "ST JOHNS' PT", "JOHNS'", 'THE "OLD"', "A' / B", "0 / END"]
)
def test_a_name_may_hold_any_character(name, separator):
    text = raw_text(35).replace(",", separator).replace("'CITY'", f"'{name:12}'")
    grid = read_raw(text.replace("''", f"'{name:14}'").encode(), "x")
    expected = read_raw(raw_text(35).encode(), "x")
    assert grid.buses.equals(expected.buses)
    assert grid.branches.equals(expected.branches.assign(name=name))


def test_a_machine_at_a_load_bus_does_not_run():
    network = raw_case(generator=UNITS + "\n3,'1',40,10,50,-50,1.02")
    assert voltages(network) == pytest.approx(voltages(raw_case()), abs=1e-9)
    assert said(network, "machines at a bus of type 1 do not run, whatever their status, at bus 3")


def test_a_load_is_net_of_its_distributed_generation():
    loads = "3,'1',1,2,3,90,25,0,0,0,0,1,1,0,20,5,1\n5,'1',1,2,3,40,10,0,0,0,0,1,1,0,20,5,0"
    assert raw_case(35, load=loads).loads["p_mw"].tolist() == [70, 40]


@pytest.mark.parametrize(("bypassed", "impedance"), [(0, 0.02 + 0.09j), (1, 0)])
def test_a_branch_of_version_36_can_be_bypassed(bypassed, impedance):
    lines = LINES.removesuffix("1,0,1,1") + f"{bypassed},1,0.00,1,1.0000"
    grid = read_raw(raw_text(36, branch=lines).encode(), "x")
    assert grid.branches["impedance"][:3].tolist() == [0.01 + 0.08j, 0.02 + 0.12j, impedance]
    assert len(grid.notes) == bypassed


def test_a_switching_device_of_version_36_has_a_rating_set():
    device = "3,5,'@1',0.0002,'SF6',1,1,1,2,'TIE BREAKER'"
    sets = "'OIL','',10,20\n'SF6','',80,90"
    grid = raw_case(36, system_switching_device=device, switching_device_rating_set=sets).grid
    ratings = grid.branches.set_index("name").loc["TIE BREAKER"]
    assert ratings[["start_rating", "end_emergency_rating"]].tolist() == [80, 90]


def test_circuits_and_machines_go_by_their_own_ids():
    network = raw_case()
    assert network.connection_names[:3] == ["1-2#A", "1-2#1", "3-5"]
    assert network.units.index.tolist() == ["gen 1", "gen 4", "gen 4#G2"]
    assert network.loads["local_id"].tolist() == ["1", "1", "B", "1"]
    assert network.buses.loc["6", ["area", "zone", "base_kv"]].tolist() == ["2", "4", 34.5]


def test_the_first_two_rating_sets_are_normal_and_emergency_in_the_headers_units():
    bus_branch = load(raw_text().replace("33,0,0,60", "33,0,1,60")).bus_branch
    assert bus_branch.end_rating[:4].tolist() == [150, 110, 120, 200]
    assert bus_branch.end_emergency_rating[:4].tolist() == [180, 110, 140, 240]
    assert bus_branch.end_rated_by_current[:4].tolist() == [True, True, True, False]


def test_a_switching_device_is_a_rated_branch():
    breaker = f"3,5,'@1',0.0002,80,90{',0' * 10},1,1,1,2,'TIE BREAKER'"
    network = raw_case(35, system_switching_device=breaker)
    line = raw_case(branch=LINES + "\n3,5,'2',0,0.0002,0,80,90,0,0,0,0,0,1,1,0,1,1")
    assert voltages(network) == pytest.approx(voltages(line), abs=1e-9)
    (connection,) = (c for c in network.connections if "TIE BREAKER" in c.names)
    assert network.bus_branch.end_emergency_rating[connection.ends[0]] == 90


def solved_text(**changes):
    """The case with its own solution saved in it."""
    network = raw_case(**changes)
    buses = [
        f"{line.removesuffix(',1,0')},{abs(v):.6f},{np.angle(v, deg=True):.5f}"
        for line, v in zip(SECTIONS["bus"].split(), voltages(network), strict=True)
    ]
    bus_branch = network.bus_branch
    scheduled = network.equipment.node_power(network.as_saved())
    mvar = (bus_branch.node_power(bus_branch.start[None]) - scheduled)[0].imag
    units = changes.get("generator", UNITS).replace("70,0,", f"70,{mvar[3]},")
    units = units.replace("60,0,300", f"{network.units['p_mw'].iloc[0]},{mvar[0]},300")
    return changes | {"bus": "\n".join(buses), "generator": units}


def test_a_flat_start_is_no_solution_whatever_its_angles():
    assert raw_case(**solved_text()).grid.solved
    assert not raw_case().grid.solved
    shifted = SECTIONS["bus"].replace("34.5,1,2,4,1,1,0", "34.5,1,2,4,1,1,-30")
    assert not raw_case(bus=shifted).grid.solved


def test_a_saved_solution_is_compared_and_the_worst_buses_are_named():
    solved = solved_text()
    assert raw_case(**solved).warnings == []
    heavier = raw_case(**solved, load=SECTIONS["load"].replace("15,4", "35,14"))
    assert said(heavier, "differs from the saved solution")
    assert said(heavier, "most at bus 6 (-0.0")


def test_a_load_that_depends_on_voltage_is_taken_at_the_saved_voltage():
    network = raw_case(
        bus=SECTIONS["bus"].replace("138,1,2,3,1,1,0", "138,1,2,3,1,0.9,0"),
        load="3,'1',1,2,3,10,1,20,2,30,-3,1,1",
    )
    drawn = network.loads.loc[0, ["p_mw", "q_mvar"]].tolist()
    assert drawn == pytest.approx([10 + 18 + 24.3, 1 + 1.8 + 2.43])
    assert said(network, "loads that depend on voltage")


def test_remote_control_meets_its_target_unless_the_mvar_run_out():
    def at_target(pu):
        return raw_case(generator=UNITS.replace("1.02,0,", f"{pu},2,"))

    assert measure(at_target(1.04), limits=["reactive"])["vm:2"] == pytest.approx(1.04, abs=1e-6)
    measured = measure(at_target(1.2), limits=["reactive"])
    assert measured["q:4"] == pytest.approx(90, abs=1e-3)


def test_a_dc_line_moves_its_mw_and_its_converters_draw_mvar():
    network = raw_case(two_terminal_dc=DC_LINE)
    measured = measure(network)
    assert network.links["p_mw"].to_dict() == {"1-3": 50}
    assert measured["p:3"] == pytest.approx(-90 + 50 - 5 * 0.2**2, abs=0.01)
    # cos φ = cos 18° · 250 / (250 + 3 · 2 · 12 · 0.2 / π) = 0.934
    assert measured["q:3"] == pytest.approx(-25 - 49.8 * np.tan(np.arccos(0.934)), abs=0.05)
    assert said(network, "DC lines keep their converters' Mvar")


def test_a_device_with_no_model_is_listed_and_keeps_its_saved_injection():
    solved = solved_text(load=SECTIONS["load"] + "\n3,'S',1,2,3,0,-30,0,0,0,0,1,1")
    statcom = "'STATCOM',3,0,1,0,0,1.01,50,0,0.9,1.1,1,0,0.05,100,1,0,0,0,0,''"
    network = raw_case(**solved | {"load": SECTIONS["load"]}, facts_device=statcom)
    assert voltages(network) == pytest.approx(voltages(raw_case(**solved)), abs=1e-5)
    assert said(network, "FACTS DEVICE data is not modelled")
    assert said(network, "voltages imply: 3")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "states no version"),
        (raw_text().replace(",33,0,0,60", ",28,0,0,60"), "is of version 28"),
        (raw_text().replace(",33,0,0,60", ",30,0,0,60"), "fixed shunt data of a later version"),
        (raw_text().replace("'A',0.01,0.08", "'A',0.01,"), "line 22: XPU is missing"),
        (raw_text().replace("'MILL'", "'MILL"), "line 9: a quote is not closed"),
        (raw_text().replace("6,'MILL'", "5,'MILL'"), "line 9: bus 5 is listed twice"),
        (raw_text(switched_shunt="3").partition("0 / END OF SWITCHED")[0], "cut short"),
        ('{"network": {"bus": {"fields": ["ibus"], "data": [["x"]]}}}', "table bus, row 1: IBUS"),
        (raw_text().partition("1,2,'1'")[0], "ends in its branch data"),
        (raw_text().replace("90,25", "9O,25"), 'line 11: .*"9O" is not a finite number'),
        (raw_text().replace("3,5,'1'", "3,77,'1'"), "line 24: .*77"),
    ],
)
def test_a_faulty_file_is_refused_with_its_place(text, message):
    with pytest.raises(InputError, match=rf"^small.raw.*{message}"):
        load(text)
