"""A station with a ring bus, metered as a control room meters it, from the tag list to the answer.

pandapower solves each state. The ring's four breakers join lines A and B, a feeder and a cable.
"""

import copy
import json

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from fastapi.testclient import TestClient

from gridmargin.online import Assessor
from gridmargin.online.service.app import create_app
from gridmargin.online.service.dashboard import DashboardSettings
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.simulated_days import simulate_days
from support.studies import DAY, write_study
from support.versions import publish, small_version

LINES = {"A": (0, 1), "KIR  B": (0, 3), "FEEDER": (2, 5), "CABLE": (4, 6), "TIE": (5, 6)}
LINES |= {"FAR": (0, 7), "FAR 2": (7, 8), "FAR 3": (7, 9)}
TIMES = pd.date_range(f"{DAY} 10:00", periods=3, freq="15min", tz="UTC", name="time")
GOOD, BAD = 192, 0


def ring_net():
    net = pp.create_empty_network()
    for name in ("PLANT", "R1", "R2", "R3", "R4", "TOWN", "PORT", "HILL", "FARM", "MILL"):
        pp.create_bus(net, 230, name=name, min_vm_pu=0.9, max_vm_pu=1.1)
    for k in range(1, 5):
        pp.create_switch(net, k, k % 4 + 1, "b", type="CB", name=f"CB{k}")
    for name, ends in LINES.items():
        pp.create_line_from_parameters(net, *ends, 30, 0.05, 0.4, 10, 1.0, name=name)
    pp.create_ext_grid(net, 0, 1.02, name="G", min_p_mw=0, max_p_mw=2000)
    for bus, mw in ((5, 120), (6, 80), (8, 50), (9, 50)):
        pp.create_load(net, bus, mw, mw / 5, name=f"{net.bus.at[bus, 'name']} LOAD")
    pp.runpp(net, numba=False)
    return net


def meters(net):
    """By tag: the measurement, its unit and its true value. FARM and MILL have no meters."""
    lines = net.res_line.set_axis(net.line["name"]).fillna(0)
    found = {}
    for name in ("A", "KIR  B", "FEEDER", "CABLE", "TIE", "FAR"):
        found[f"{name}.MW"] = f"flow:{name}", "MW", lines.at[name, "p_from_mw"]
        found[f"{name}.MVAR"] = f"qflow:{name}", "Mvar", lines.at[name, "q_from_mvar"]
        found[f"{name}.AMP"] = f"current:{name}@2", "kA", lines.at[name, "i_to_ka"]
        found[f"{name}.KV"] = f"vm:{name}@2", "kV", 230 * lines.at[name, "vm_to_pu"]
    for tag in ("PLANT.KV1", "PLANT.KV2"):
        found[tag] = "vm:PLANT", "kV", 230 * net.res_bus.at[0, "vm_pu"]
    found["TOWN.MW"] = "load:TOWN LOAD", "MW", net.res_load.at[0, "p_mw"]
    found["G.MVAR"] = "qunit:G", "Mvar", net.res_ext_grid.at[0, "q_mvar"]
    for name, closed in net.switch[["name", "closed"]].to_numpy():
        found[name] = f"switch:{name}", "double-point", 1 + closed
    return found


def states(*opened, loads=()):
    """Three states by tag, with some noise."""
    net, rng = copy.deepcopy(NET), np.random.default_rng(0)
    net.switch["closed"] = ~net.switch["name"].isin(opened)
    for row, mw in loads:
        net.load.at[row, "p_mw"] = mw
    pp.runpp(net, numba=False)
    true = pd.Series({tag: value for tag, (*_, value) in meters(net).items()})
    noise = 1e-3 * rng.standard_normal((3, len(true))) * ~true.index.str.startswith("CB")
    return pd.DataFrame(true.to_numpy() * (1 + noise), TIMES, true.index)


NET = ring_net()


def ring_study(folder, without=()):
    pp.to_json(NET, str(folder / "net.json"))
    rows = [[tag, *row[:2]] for tag, row in meters(NET).items() if not tag.startswith(without)]
    tags = pd.DataFrame(rows, columns=["tag", "measurement", "unit"])
    tags["sd"] = tags["tag"].map({"PLANT.KV2": 3.0})
    gate = {"branches": ["A", "KIR  B"], "source": {"buses": ["PLANT"]}}
    return write_study(
        folder,
        {"load": {"total": 300}, "tags": tags.to_csv(index=False)},
        network="net.json",
        flowgates={"ring": gate | {"sink": {"buses": ["TOWN", "PORT"]}}},
        measurements={"tags": "tags.csv", "quality": "opc-da"},
    )


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return ring_study(tmp_path_factory.mktemp("ring"))


@pytest.fixture(scope="module")
def assessor(study, tmp_path_factory):
    store = tmp_path_factory.mktemp("ring-store")
    publish(store, *small_version(study, DAY, days=16))
    return Assessor(store)


def latest(assessor, table, **options):
    return assessor.assess(table, latest=True, **options)[0]


def long_table(table, quality=GOOD):
    return table.stack().rename_axis(["time", "tag"]).to_frame("value").assign(quality=quality)


def test_all_meters_are_used_and_a_corner_that_does_not_matter_costs_nothing(assessor):
    table = states()
    answer = latest(assessor, table)
    assert (answer.trusted, answer.warnings) == (True, [])
    assert answer.to_dict()["meters"] == {"used": 28, "dropped": 0, "held": 0, "oldest_seconds": 0}
    assert answer.now["ring"].flow_mw == pytest.approx(
        table[["A.MW", "KIR  B.MW"]].iloc[-1].sum(), abs=0.5
    )


def test_a_line_is_out_only_when_both_of_its_ring_breakers_are_open(assessor):
    closed, one, both = (
        latest(assessor, states(*opened)) for opened in ((), ["CB1"], ["CB1", "CB4"])
    )
    assert one.trusted and both.trusted and not one.outages
    assert one.now["ring"].margin == pytest.approx(closed.now["ring"].margin, abs=0.005)
    assert [(outage.element, outage.source) for outage in both.outages] == [
        ("PLANT-R1", "reported")
    ]
    assert both.now["ring"].margin < closed.now["ring"].margin - 0.1


def test_breakers_that_the_meters_contradict_are_not_trusted(assessor):
    answer = latest(assessor, states("CB1", "CB4").assign(CB1=2, CB4=2))
    assert (
        "although its status is reported otherwise"
        in answer.warnings[answer.warning_codes.index("topology")]
    )
    assert not answer.trusted


def test_a_voltage_of_0_in_a_bay_is_no_fault_of_the_bus(assessor):
    answer = latest(
        assessor, states().assign(**{"A.KV": 0.0, "TIE.KV": 0.4, "FAR.KV": 0.0, "CABLE.KV": 0.0})
    )
    assert (answer.trusted, answer.dropped_meters, answer.meters.used) == (True, [], 24)
    assert "read 0, as on an open bay: vm:A@2" in answer.warnings[0]


@pytest.mark.parametrize(
    ("tag", "dropped"), [("PLANT.KV1", ["vm:PLANT (PLANT.KV1)"]), ("PLANT.KV2", [])]
)
def test_each_meter_is_judged_by_its_own_accuracy(assessor, tag, dropped):
    table = states()
    assert latest(assessor, table.assign(**{tag: table[tag] + 5})).dropped_meters == dropped


def test_flows_overrule_the_schedule_of_an_unmetered_load(assessor):
    table = states(loads=[(1, 260)])
    answer = latest(assessor, table)
    assert answer.dropped_meters == []
    assert answer.now["ring"].flow_mw == pytest.approx(
        table[["A.MW", "KIR  B.MW"]].iloc[-1].sum(), abs=1
    )


def test_another_tag_list_needs_no_retraining(assessor):
    tags = b"tag,measurement,unit\nV,vm:TOWN LOAD,kV\nI,current:TIE@2,kA\n"
    tags += b"P,flow:PLANT-R1,MW\nQ,flow:KIR  B,MW\n"
    table = states()[["FEEDER.KV", "A.MW", "KIR  B.MW", "TIE.AMP"]].set_axis(list("VPQI"), axis=1)
    answer = latest(assessor, table, tags=tags)
    assert (answer.meters.used, answer.dropped_meters) == (4, [])
    assert answer.now["ring"].flow_mw == pytest.approx(table[["P", "Q"]].iloc[-1].sum(), abs=1)


def test_a_corner_that_matters_widens_the_forecast_and_is_named(assessor):
    table = states()
    seen, blind = (
        latest(assessor, t) for t in (table, table.filter(regex=r"^FAR\.M|^TOWN|^CB|KV1"))
    )
    assert "the power at bus PORT" in blind.warnings[blind.warning_codes.index("undetermined")]
    assert blind.omega and not blind.trusted
    widths = [each.margins["ring"].q95 - each.margins["ring"].q05 for each in (seen, blind)]
    assert widths[1] > 3 * widths[0]


def test_old_values_count_for_less_as_they_age(assessor):
    rows = long_table(states()).reset_index()
    later = rows["time"].iloc[-1] + pd.to_timedelta([30, 1800], "s")
    alive = pd.DataFrame(
        {"time": later, "tag": "PLANT.KV1", "value": [234.5, 234.7], "quality": GOOD}
    )
    *_, fresh, old = assessor.assess(pd.concat([rows, alive]).to_csv(index=False).encode())
    assert (fresh.meters.held, fresh.meters.oldest_seconds) == (27, 30)
    assert "undetermined" not in fresh.warning_codes
    assert "are old" in " ".join(old.warnings) and "27 of 28 values are held" in old.warnings[0]
    assert (old.trusted, old.meters.oldest_seconds) == (False, 1800)


def test_a_post_with_only_a_bad_quality_opens_no_breaker(assessor):
    table = states()
    trip = pd.DataFrame({"CB1": 1, "CB4": 1}, TIMES[-1:] + pd.Timedelta(minutes=1))
    with TestClient(create_app(assessor, DashboardSettings())) as client:
        for post in (long_table(table), long_table(trip, BAD)):
            reply = client.post(
                "/v1/assess", content=post.to_csv(), headers={"Content-Type": "text/csv"}
            )
    answer = reply.json()["assessments"][-1]
    assert answer["omega"] and answer["outages"] == []
    assert answer["warnings"] == [
        "There is no value for switch:CB1, switch:CB4, so the planned one is used."
    ]


def test_training_estimates_its_states_from_the_studys_own_meters(study, tmp_path):
    sparse = ring_study(tmp_path, without=("A.", "KIR", "CABLE", "TIE", "FEEDER"))
    plans = (
        plan_scenarios(load_inputs(each, DAY)).with_settings(snapshot_share=0)
        for each in (study, sparse)
    )
    well, badly = (simulate_days(plan.as_planned(), [0]) for plan in plans)
    np.testing.assert_array_equal(well.margins, badly.margins)
    errors = [
        np.abs(days.input("now:ring") - days.margins[0, :-1, 0]).mean() for days in (well, badly)
    ]
    assert errors[1] > 2 * errors[0]
    assert (badly.input("spread:ring") > well.input("spread:ring")).all()


def test_check_says_which_meters_would_help_most(gridmargin, study, tmp_path):
    sparse = ring_study(tmp_path, without=("A.", "KIR", "CABLE", "TIE", "FEEDER"))
    well, badly = (
        json.loads(gridmargin("check", s, "--date", DAY, "--json").stdout) for s in (study, sparse)
    )
    assert {"FARM", "MILL"} <= set(well["meters"]["undetermined"])
    assert not any("determine" in warning for warning in well["warnings"])
    assert any(
        "power at bus PORT, on which the margin of ring" in text for text in badly["warnings"]
    )
    found = badly["meters"]["flowgates"]["ring"]
    best = found["suggested"][0]
    assert "PLANT-R" in best["measurement"] or "PORT" in best["measurement"]
    assert best["margin_sd"] < found["margin_sd"] / 3
    assert best["measurement"] in gridmargin("check", sparse, "--date", DAY).stdout


def test_every_row_of_the_printed_tag_list_is_accepted(gridmargin, tmp_path):
    study = ring_study(tmp_path)
    header, *rows = gridmargin("check", study, "--tag-list").stdout.splitlines()
    (tmp_path / "tags.csv").write_text(
        "\n".join([header, *(f"T{k}{row}" for k, row in enumerate(rows))])
    )
    inputs = load_inputs(study, DAY)
    analogue = [
        tag for tag in inputs.tags.tags if not tag.measurement.startswith(("status", "switch"))
    ]
    assert len(plan_scenarios(inputs).tagged_meters) == len(analogue) == 3 * 10 + 6 * 8 + 2 + 2 * 4


def test_a_flow_is_found_under_any_name_of_its_branch(tmp_path):
    """The study names its branches by ID, and `--tag-list` names them by their buses."""
    study = ring_study(tmp_path)
    text = (tmp_path / "study.yaml").read_text()
    (tmp_path / "study.yaml").write_text(text.replace("  tags: tags.csv\n", ""))
    publish(tmp_path / "store", *small_version(study, DAY, days=12))
    names = {"A.MW": "flow:PLANT-R1", "KIR  B.MW": "flow:PLANT-R3", "FEEDER.MW": "flow:FEEDER"}
    names |= {"TOWN.MW": "load:TOWN LOAD"}
    answer = latest(Assessor(tmp_path / "store"), states()[list(names)].rename(columns=names))
    assert answer.meters.used == 4
    assert not any(name.startswith("flow:") for name in answer.dropped_meters)
