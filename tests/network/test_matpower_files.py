"""Reading .m and .mat files, and refusing what is not data."""

import io

import numpy as np
import pandapower as pp
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandapower.converter.matpower import to_mpc
from scipy.io import savemat

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from gridmargin.grid.formats.matpower.reader import read_m
from support.nets import BRANCHES, BUSES, UNITS, case_text, load_file, load_net, measure, small_case

PLAIN = case_text()


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus(:, 3) = rand(4, 1);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, PD) = 0;",
        "mpc.bus(:, 0) = 1;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) / 0;",
        "mpc.branch(2, 11) = 0;",
        "mpc = scale_load(2, mpc);",
        "mpc.baseMVA = 2^3^2;",
        "mpc.baseMVA = len(mpc.bus);",
        "mpc.baseMVA = mpc.baseMVA.real;",
        "if 1\nmpc.baseMVA = 10;\nend",
        "if 0\nx = 1;\nelse\nmpc.baseMVA = 10;\nend",
        "mpc.extra = [1 2]';",
        "if true, mpc.baseMVA = 10; end",
        "return\nmpc.baseMVA = 10;",
    ],
)
def test_code_after_the_tables_is_refused_with_its_line(code):
    line = PLAIN.count("\n") + 2
    with pytest.raises(InputError, match=rf"small.m, line {line}: .* cannot be read as data"):
        small_case(rest=f"% a comment\n{code}\n")


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.replace("\n", "\r\n"),
        "\ufeff% it's a case; mpc.bus(1) = 3\n" + PLAIN + "end\n",
        PLAIN.replace("mpc", "grid"),
        PLAIN + "%{\nmpc.baseMVA = 1;\nmpc.bus(1) = 3;\n%}\n",
        PLAIN.replace("20 2 40 10", "20, 2, 4e1, ... the rest follows\n +10"),
        PLAIN.replace(" 0.9\n", " 0.9; % [pu]\n"),
        PLAIN + "mpc.bus_name = {'50% [a]'; 'it''s}'; 'c;d'; \"e\"};\nmpc.if.map = [1 -12];",
        PLAIN.partition("\n")[2],
    ],
)
def test_matlab_spellings_of_the_same_data(text):
    case, plain = read_m(text.encode(), "a.m"), read_m(PLAIN.encode(), "a.m")
    assert case.base_mva == plain.base_mva
    assert case.bus.equals(plain.bus)
    assert case.branch.equals(plain.branch)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("20 2 40 10", "20 2 load(2) 10", r"line 6: `load\(2\)` is not a number"),
        ("20 2 40 10", "20 2 40", "line 6: 12 columns, where the table's first row has 13"),
        ("20 2 40 10", "20 2 NaN 10", "mpc.bus, row 2: pd is not a finite number"),
        ("20 2 40 10", "10 2 40 10", "mpc.bus, row 2: bus 10 is listed twice"),
        ("20 2 40 10", "20 7 40 10", "mpc.bus, row 2: 7 is not a bus type"),
        ("45 30 0.002", "45 31 0.002", "mpc.branch, row 5: bus 31 is not in mpc.bus"),
        (" 100 1 ", " 100 0 ", "no slack"),
        ("mpc.version", "mpc.branch_g = [1 2];\nmpc.version", "branch_g .* each of 5 branches"),
        ("mpc.gen =", "mpc.units =", "mpc.gen is missing"),
        ("baseMVA = 100", "baseMVA = 0", "baseMVA must be a number above 0"),
        (" 1.1 0.9", "", "mpc.bus has 11 columns, and needs 13"),
        ("mpc.version", "mpc.gen_name = {'a'};\nmpc.version", "one row for each of 3 units"),
        ("30 1 120", "30 1 1200000", "does not converge, as saved or at 20%"),
    ],
)
def test_a_faulty_case_is_refused_with_its_place(old, new, message):
    with pytest.raises(InputError, match=rf"^mine.m.*{message}"):
        load_network(PLAIN.replace(old, new).encode(), "mine.m")


@given(st.integers(0, len(PLAIN)), st.integers(0, 40), st.text("[]{}';%.\n=-e1 ", max_size=4))
def test_a_damaged_file_is_read_or_refused_by_name(position, cut, inserted):
    try:
        case = read_m((PLAIN[:position] + inserted + PLAIN[position + cut :]).encode(), "a.m")
    except InputError as error:
        assert str(error).startswith("a.m")
    else:
        assert case.branch["fbus"].isin(case.bus["bus"]).all()


@pytest.mark.parametrize("as_struct", [True, False])
def test_a_mat_file_gives_what_the_m_file_gives(as_struct):
    fields = {"baseMVA": 100, "gen_name": np.array([["a", "CT"], ["b", "CC"], ["c", "PV"]], object)}
    for field, text in {"bus": BUSES, "gen": UNITS, "branch": BRANCHES}.items():
        fields[field] = np.loadtxt(io.StringIO(text))
    file = io.BytesIO()
    savemat(file, {"mpc": fields} if as_struct else fields)
    network = load_network(file.getvalue(), "case.MAT")
    assert network.units.index.tolist() == ["a", "b", "c"]
    assert measure(network) == measure(small_case())


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (b"", "a.m", "not a MATPOWER case"),
        (b"hello" * 50, "a.mat", "not a readable MAT-file"),
        (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "a.mat", "-v7"),
        (b"", "a.p", "MATPOWER .m or .mat file, pandapower .json, PSS/E .raw"),
        (PLAIN[:-30].encode(), "a.m", "unfinished table"),
    ],
)
def test_other_files_are_refused(content, name, message):
    with pytest.raises(InputError, match=message):
        load_network(content, name)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.bus(:, [3, 4]) = mpc.bus(:, [3, 4]) / 1e3;",
        "define_constants;\nk = 10^-3;\nmpc.bus(:, [PD QD]) = k * mpc.bus(:, [PD QD]);",
        "[~, ~, ~, ~, I, T, P, ...\n Q] = idx_bus;\nmpc.bus(:, [P Q]) = mpc.bus(:, 3:4) ./ 1000;",
        "k = mpc.baseMVA * mpc.bus(1, 1);\nmpc.bus(:, 3:4) = mpc.bus(:, 3:4) .* (1 / k);",
        "off = 0;\nif off\n  system('ls');\nend\nmpc.bus(:, 3:4) = mpc.bus(:, 3:4) / sqrt(1e6);",
    ],
)
def test_units_are_converted_as_the_last_lines_say(code):
    bus, plain = (read_m(text.encode(), "a.m").bus for text in (PLAIN + code, PLAIN))
    assert bus[["pd", "qd"]].to_numpy() == pytest.approx(plain[["pd", "qd"]].to_numpy() / 1000)
    assert bus.drop(columns=["pd", "qd"]).equals(plain.drop(columns=["pd", "qd"]))


def test_a_version_1_case_with_arithmetic_in_its_cells():
    text = PLAIN.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", "")
    text = text.replace("baseMVA = 100", "baseMVA = 200/2").replace("20 2 40", "20 2 80/sqrt(4)")
    assert measure(load_network(text.encode(), "a.m")) == measure(small_case())


def test_ramps_come_from_the_first_column_that_has_one():
    ramps = ["1 50 90", "1 0 90", "0 0 0"]
    rows = zip(UNITS.strip().splitlines(), ramps, strict=True)
    network = small_case(units="\n".join(f"{row} 0 0 0 0 0 0 {ramp}" for row, ramp in rows))
    assert network.units["ramp_mw_per_min"].tolist() == pytest.approx([5, 3, np.nan], nan_ok=True)


def test_pandapowers_mat_export_keeps_iron_losses_and_asymmetry(tmp_path):
    net = pp.create_empty_network(sn_mva=50)
    high, low, far = pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "40 MVA 110/20 kV")
    pp.create_impedance(net, low, far, 0.02, 0.05, 50, 0.03, 0.06, gf_pu=0.001, gt_pu=0.003)
    pp.create_load(net, far, 20, 5)
    to_mpc(net, str(tmp_path / "net.mat"), init="flat")
    expected = measure(load_net(net))["losses"]
    assert measure(load_file(tmp_path / "net.mat"))["losses"] == pytest.approx(expected, abs=1e-6)


def test_voltages_without_branch_flows_count_as_a_solution_only_if_they_balance():
    def saved_with(voltages):
        rows = [line.split() for line in BUSES.strip().split("\n")]
        for row, voltage in zip(rows, voltages, strict=True):
            row[7:9] = f"{abs(voltage):.7f}", f"{np.angle(voltage, deg=True):.6f}"
        return small_case(buses="\n".join(map(" ".join, rows)))

    solution = small_case().bus_branch.start
    assert not small_case().grid.solved
    assert (saved_with(solution).grid.solved, saved_with(solution).warnings) == (True, [])
    assert not saved_with(solution * [1, 1, 0.99, 1]).grid.solved
