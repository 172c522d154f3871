"""gridmargin ttc, as a planning engineer uses it."""

import json

import pandapower as pp
import pandas as pd
import pytest
import yaml

from gridmargin.grid.transfer.curve import trace_curve
from support.nets import (
    BRANCHES,
    BUSES,
    EXPORT,
    case_text,
    simulator_of,
    small_case,
    substation_net,
)

N_MINUS_1 = EXPORT | {"contingencies": ["20-30#1"], "gamma": 0.7}
HEAVY = BUSES.replace("30 1 120 30", "30 1 260 30")


@pytest.fixture
def study(tmp_path):
    def write(flowgate=N_MINUS_1, case=None, **keys):
        (tmp_path / "small.m").write_text(case or case_text())
        document = {"name": "small", "network": "small.m", "flowgates": {"export": flowgate}}
        (tmp_path / "study.yaml").write_text(yaml.safe_dump(document | keys))
        return tmp_path / "study.yaml"

    return write


@pytest.fixture
def day_study(study, tmp_path):
    """Light all day, but for an hour that the grid cannot carry."""
    hours = "".join(f"{hour:02}:00,{5000 if hour == 18 else 200}\n" for hour in range(24))
    (tmp_path / "load.csv").write_text(f"time,total\n{hours}")
    return study(timezone="America/New_York", dispatch={"load": "load.csv"})


def test_the_table_and_the_json_name_the_limit(gridmargin, study):
    table, as_json = gridmargin("ttc", study()), gridmargin("ttc", study(), "--json")
    flowgate = json.loads(as_json.stdout)["flowgates"]["export"]
    assert flowgate["limit"] == {"kind": "thermal", "element": "20-30#2", "contingency": "20-30#1"}
    assert flowgate["margin"] == pytest.approx(1 - flowgate["flow_mw"] / flowgate["ttc_mw"])
    assert flowgate["secure"] == (flowgate["flow_mw"] / flowgate["ttc_mw"] <= 0.7)
    row = table.stdout.splitlines()[-1].split()
    assert row[:3] == ["export", f"{flowgate['flow_mw']:.1f}", f"{flowgate['ttc_mw']:.1f}"]
    assert row[-3:] == list(flowgate["limit"].values())
    assert (table.exit_code, table.stderr) == (0, "")


@pytest.mark.parametrize(
    ("flowgate", "buses", "warning"),
    [
        (N_MINUS_1, HEAVY, "export: a limit is broken before any transfer (thermal, 20-30#2, aft"),
        (EXPORT | {"branches": ["30-20", "45-10"]}, BUSES, "its branches are written backward"),
    ],
)
def test_an_insecure_result_is_explained(gridmargin, study, flowgate, buses, warning):
    result = gridmargin("ttc", study(flowgate, case_text(buses)), "--json")
    assert warning in result.stderr
    assert not json.loads(result.stdout)["flowgates"]["export"]["secure"]


def test_an_overload_that_does_not_count_is_pointed_out(gridmargin, study):
    case = case_text(branches=BRANCHES.replace("0.12 0 120", "0.12 0 1"))
    result = gridmargin("ttc", study(EXPORT, case, transfer={"min_sensitivity": 0.2}))
    assert "too little to count (transfer.min_sensitivity): 45-30 (" in result.stderr


def test_a_time_of_day_picks_the_interval_that_holds_it(gridmargin, day_study):
    result = gridmargin("ttc", day_study, "--date", "2026-11-01", "--at", "01:40-05:00", "--json")
    report = json.loads(result.stdout)
    assert (report["time"], report["solved"]) == ("2026-11-01T01:30:00-05:00", True)


def test_an_interval_with_no_solution_is_insecure(gridmargin, day_study, tmp_path):
    words = ("--date", "2026-07-01", "--at", "18:15", "--json", "--plot", tmp_path / "a.png")
    result = gridmargin("ttc", day_study, *words)
    flowgate = json.loads(result.stdout)["flowgates"]["export"]
    assert (flowgate["margin"], flowgate["secure"], flowgate["limit"]["kind"]) == (
        -1,
        False,
        "unsolved",
    )
    assert "every flowgate is insecure" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--date", "2026-07-01"], "--date needs --at"),
        (["--at", "25:00"], "--at"),
        (["--date", "2026-03-08", "--at", "02:30"], "never show 02:30 on 2026-03-08"),
        (["--plot", "curve.txt"], ".png, .svg or .pdf"),
    ],
)
def test_bad_options_are_refused(gridmargin, day_study, words, message):
    result = gridmargin("ttc", day_study, *words)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_network_that_has_no_solution_as_saved_is_refused(gridmargin, study):
    result = gridmargin("ttc", study(case=case_text(BUSES.replace("30 1 120", "30 1 1500"))))
    assert result.exit_code == 2
    assert "small.m: the power flow does not converge" in result.stderr


def test_the_plot_names_the_limiting_branch(gridmargin, study, tmp_path):
    assert gridmargin("ttc", study(), "--plot", tmp_path / "new/ttc.svg").exit_code == 0
    picture = (tmp_path / "new/ttc.svg").read_text()
    assert all(text in picture for text in ("branch 20-30#2", "voltage, pu", "loss of 20-30#1"))


@pytest.mark.parametrize("buses", [BUSES, HEAVY], ids=["ahead", "broken"])
def test_the_curve_crosses_the_rating_at_the_limit(buses):
    network = small_case(buses=buses)
    simulator, point = simulator_of(network, N_MINUS_1, limits=["thermal"]), network.as_saved()
    solutions = simulator.solve(point, balance=False)
    curve = trace_curve(simulator, point, solutions, 0, balance=False)
    (loading,) = curve.loading[curve.transfer_mw == solutions.transfer_mw[0, 0]]
    assert loading == pytest.approx(1, abs=1e-5)
    assert curve.loading[0] < 1 < curve.loading[-1]


def test_the_report_has_the_next_limits_and_each_contingencys_own_ttc(gridmargin, study):
    def report(flowgate):
        return json.loads(gridmargin("ttc", study(flowgate), "--json").stdout)["flowgates"][
            "export"
        ]

    outages, keys = ["10-45", "20-30#1", "45-30"], {"monitored": {"areas": [1, 2]}}
    whole = report(EXPORT | keys | {"contingencies": outages})
    alone = {lost: report(EXPORT | {"contingencies": [lost]})["ttc_mw"] for lost in outages}
    assert {each["name"]: each["ttc_mw"] for each in whole["contingencies"]} == pytest.approx(
        alone, abs=0.05
    )
    first, second = whole["limits"][:2]
    assert (first["element"], first["rating_mva"]) == ("20-30#2", 150)
    assert first["loading_percent"] == pytest.approx(100, abs=0.05)
    assert first["loading_before_percent"] < 100
    assert first["ttc_mw"] == whole["ttc_mw"] < second["ttc_mw"]
    assert second["element"] != first["element"]


def test_pandapower_has_the_limiting_line_at_its_rating_in_the_state_at_the_limit(
    gridmargin, tmp_path
):
    net = substation_net()
    pp.to_json(net, str(tmp_path / "net.json"))
    flowgate = {
        "branches": ["north2-east"],
        "source": {"zones": ["upland"]},
        "sink": {"zones": ["lowland"]},
    }
    document = {
        "name": "s",
        "network": "net.json",
        "flowgates": {"g": flowgate},
        "transfer": {"limits": ["thermal"]},
    }
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(document))
    result = gridmargin(
        "ttc", tmp_path / "study.yaml", "--json", "--state-at-limit", tmp_path / "state.csv"
    )
    state = pd.read_csv(tmp_path / "state.csv")
    assert list(state) == ["flowgate", "kind", "id", "mw", "mvar"]
    state = state.set_index("id")

    def of(kind):
        return state.loc[[row["name"] or f"{kind} {index}" for index, row in net[kind].iterrows()]]

    net.load[["p_mw", "q_mvar", "scaling"]] = (
        of("load").assign(one=1.0)[["mw", "mvar", "one"]].to_numpy()
    )
    net.gen["p_mw"] = of("gen")["mw"].to_numpy()
    pp.runpp(net, numba=False, calculate_voltage_angles=True)
    ttc_mw = json.loads(result.stdout)["flowgates"]["g"]["ttc_mw"]
    assert net.res_line.loc[[1, 2], "p_from_mw"].sum() == pytest.approx(ttc_mw, abs=0.01)
    highest = max(
        net[f"res_{kind}"]["loading_percent"].max() for kind in ("line", "trafo", "trafo3w")
    )
    assert highest == pytest.approx(100, abs=0.05)
    for kind in ("gen", "ext_grid"):
        expected = net[f"res_{kind}"][["p_mw", "q_mvar"]].to_numpy()
        assert of(kind)[["mw", "mvar"]].to_numpy() == pytest.approx(expected, abs=0.01)


def test_a_source_that_runs_out_gives_a_lower_bound(gridmargin, study):
    result = gridmargin(
        "ttc",
        study(EXPORT | {"source": {"buses": [20]}}, transfer={"limits": ["active"]}),
        "--json",
    )
    assert json.loads(result.stdout)["flowgates"]["export"]["lower_bound"]
    assert "export: the TTC is a lower bound" in result.stderr


def test_a_violation_that_does_not_count_is_reported_with_its_reason(gridmargin, study):
    case = case_text(branches=BRANCHES.replace("0 120 0 0 0.98", "0 2 0 0 0.98"))
    result = gridmargin("ttc", study(EXPORT | {"monitored": {"buses": [10]}}, case), "--json")
    [violation] = [
        each
        for each in json.loads(result.stdout)["flowgates"]["export"]["violations"]
        if each["kind"] == "thermal"
    ]
    assert (violation["element"], violation["reason"]) == ("45-30", "not monitored")
    assert "overloaded at the limit, but not monitored: 45-30" in result.stderr


def test_repeated_warnings_are_summed_up_unless_details_are_asked_for(gridmargin, study):
    file = study(
        EXPORT | {"contingencies": ["20-30", "30-20", ["20-30", "10-20"], ["30-20", "45-30"]]}
    )
    summed, every = (gridmargin("ttc", file, *more).stderr for more in ([], ["--details"]))
    assert (summed.count("trips 2 parallel"), every.count("trips 2 parallel")) == (1, 4)
    assert "and 3 more like it, which --details shows" in summed
