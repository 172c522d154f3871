"""The outlook's days, its outages, and the command."""

import json
from datetime import date
from functools import cache

import numpy as np
import pandas as pd
import pytest

from gridmargin.common.errors import InputError
from gridmargin.infra.store.manifest import OUTLOOK_FILE
from gridmargin.infra.store.objects import Store
from gridmargin.scenarios.outlook.days import (
    read_days,
    solve_all_days,
    standard_error,
    summarise_outlook,
)
from gridmargin.scenarios.outlook.outage import ProposedOutage, with_outage
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import dataset_of, simulate_days
from gridmargin.study.dispatch.history import History
from gridmargin.study.inputs import load_inputs
from support import ROOT, records
from support.history_study import MIDNIGHT, TIMES
from support.studies import CASE, DAY, GATE, write_study
from support.versions import BUILT_IN, publish

SPRING, AUTUMN = date(2026, 3, 8), date(2026, 11, 1)  # New York's clocks change
# On four buses. The load is lowest from 02:00 to 05:00, and the flowgate is at risk in the evening.
LOAD = [300, 300, 200, 200, 200, *[300] * 12, 430, 430, 430, *[300] * 4]
KEYS = {"flowgates": {"tie": GATE | {"gamma": 0.4}}, "transfer": {"limits": ["thermal"]}}


@cache
def built_in(day=DAY, days=12):
    inputs = load_inputs(BUILT_IN, day)
    return inputs.study, plan_scenarios(inputs, days * len(inputs.times))


def outlook_of(study, plan):
    return summarise_outlook(study, plan, solve_all_days(plan))


def own_study(folder, load=LOAD, **tables):
    keys = KEYS | {"scenarios": {"samples": 20 * 96}}
    return write_study(folder, {"load": {"total": load}, **tables}, **keys)


@pytest.fixture
def outlook(gridmargin, tmp_path):
    """The command's JSON for a study in `tmp_path`."""

    def run(*words):
        place = [tmp_path / "study.yaml", "--date", DAY, "--store", tmp_path / "store"]
        result = gridmargin("outlook", *place, "--json", *words)
        assert result.exit_code == 0, result.stderr
        return json.loads(result.stdout)

    return run


def omegas(day):
    return np.array([min(interval["omega"].values()) for interval in day["intervals"]])


def test_the_nights_data_set_holds_the_same_outlook_as_the_command_computes(tmp_path):
    study, plan = built_in()
    dataset, table = dataset_of(plan, Store(tmp_path), "any"), simulate_days(plan, range(12), True)
    for key, days in dataset.shards.items():
        dataset.write(key, table.slice(days.start * 97, len(days) * 97))
    assert summarise_outlook(study, plan, read_days(plan, dataset)) == outlook_of(study, plan)

    rows = table.to_pandas()
    is_alike = (rows["margin:fg1"] == rows["outlook_margin:fg1"]).groupby(rows["day"]).all()
    assert 0 < is_alike.sum() < 12
    assert is_alike.equals(rows.groupby("day")["kind"].first() == 0)


def test_omega_and_the_quantiles_are_those_of_days_that_keep_to_the_plan():
    study, plan = built_in()
    planned = plan.as_planned()
    drawn = planned.draw(range(12), Stream.TRAINING)
    found = [plan.simulator.solve(planned.operating_points(drawn, k)[[50]]) for k in range(12)]
    margins = np.vstack([each.margin for each in found])
    interval = outlook_of(study, plan).intervals[50]
    secure = margins >= [0.3, 0.35, 0.4]
    assert 0 < interval.omega["all"] == round(secure.all(1).mean(), 4) < 1
    assert interval.omega["region_c"] == round(secure[:, [0, 2]].all(1).mean(), 4)
    assert interval.margins["fg2"].q05 == pytest.approx(np.quantile(margins[:, 1], 0.05), abs=1e-4)
    usual = pd.Series([each.limit(0, 2).element for each in found]).mode()
    assert interval.margins["fg3"].limit.element in usual.tolist()


@pytest.mark.parametrize("omega", [0.5, 0.9, 0.995])
def test_two_sampling_errors_cover_the_true_omega_19_times_in_20(omega):
    shares = np.random.default_rng(0).binomial(625, omega, 2000) / 625
    covered = [abs(share - omega) <= 2 * standard_error(share, 625) for share in shares]
    assert 0.94 < np.mean(covered) < (0.97 if omega < 0.99 else 1.01)


def test_real_days_are_redispatched_as_far_as_the_history_shows(history_inputs):
    def moves():
        real = plan_scenarios(history_inputs).as_real()
        drawn, units = real.draw(range(40), Stream.TRAINING), history_inputs.network.units.index
        assert not any(p.units_off or p.branches_out or p.operations for p in drawn.parameters)
        output = np.stack([real.operating_points(drawn, k).unit_mw for k in range(40)])
        return pd.Series(output.std(0).mean(0), units)

    assert moves()["gen_33"] == pytest.approx(0, abs=1e-6)
    planned = pd.DataFrame(500.0, TIMES, ["gen_32", "gen_33", "gen_38"])[:MIDNIGHT]
    traded = np.random.default_rng(0).normal(0, 20, len(planned))
    history_inputs.history["generation"] = History(
        planned, planned + np.outer(traded, [0, 1, -1]), None
    )
    learnt = moves()
    assert learnt["gen_33"] == pytest.approx(20, rel=0.1)
    assert learnt["gen_32"] < 5


def test_an_outage_gives_what_the_same_outage_in_the_plan_gives(outlook, tmp_path):
    own_study(tmp_path)
    plain, asked = outlook(), outlook("--open", "1-7", "--from", "08:00", "--to", "11:00")
    own_study(tmp_path, outages=f"element,start,end\n1-7,{DAY} 08:00,{DAY} 11:00\n")
    assert asked["intervals"] == outlook()["intervals"]
    assert asked["without_outage"]["intervals"] == plain["intervals"]
    assert np.flatnonzero(omegas(asked) < omegas(plain)).tolist() == list(range(32, 44))
    assert asked["hours_at_risk"]["all"] == plain["hours_at_risk"]["all"] + 3

    safest = asked["outage"]["safest_window"]
    assert (safest["from"][11:16], safest["to"][11:16]) == ("02:00", "05:00")
    assert safest["secure_throughout"] == 1 > asked["outage"]["window"]["secure_throughout"]
    assert len(asked["outage"]["windows"]) == 96 - 12 + 1
    again = outlook("--open", "1-7", "--from", "09:00", "--to", "10:00")
    assert "The day's plan already has 1-7 open in that window." in again["warnings"]


def test_an_outage_that_cuts_off_load_is_insecure_and_the_safest_window_avoids_it(
    outlook, tmp_path
):
    own_study(tmp_path, outages=f"element,start,end\n1-7,{DAY} 01:00,{DAY} 04:00\n")
    answer = outlook("--open", "2-7", "--from", "02:00", "--to", "03:00")
    assert not omegas(answer)[8:12].any()
    assert answer["intervals"][8]["margins"]["tie"]["limit"]["kind"] == "island"
    assert "From 02:00, opening 2-7 cuts off load" in answer["warnings"][0]
    assert answer["outage"]["safest_window"]["from"][11:16] == "04:00"
    both = outlook("--open", "2-7", "--open", "1-7", "--from", "12:00", "--to", "13:00")
    assert (both["outage"]["elements"], both["outage"]["safest_window"]) == (["2-7", "1-7"], None)


def test_an_overload_that_no_margin_shows_is_warned_of(outlook, tmp_path):
    """The transfer ends at bus 8, so reducing it cannot relieve line 2-7 of bus 7's own load."""
    gate = {"branches": ["7-8"], "source": {"buses": [1]}, "sink": {"buses": [8]}, "gamma": 0.4}
    keys = KEYS | {"flowgates": {"tie": gate}, "scenarios": {"samples": 2 * 96}}
    write_study(tmp_path, {"load": {"total": LOAD}}, **keys)
    outage = ["--open", "1-7", "--from", "16:00", "--to", "19:00"]
    assert not [text for text in outlook(*outage)["warnings"] if "does not show" in text]

    rated = CASE.replace("2 7 0 0.05 0 500 500 500", "2 7 0 0.05 0 180 180 180")
    (tmp_path / "case.m").write_text(rated)
    answer = outlook(*outage)
    [warning] = [text for text in answer["warnings"] if "does not show" in text]
    assert "From 17:00, the outage violates a limit (thermal, 2-7)" in warning
    assert omegas(answer)[68:76].all()


def test_the_safest_window_avoids_an_overload_that_no_margin_shows(outlook, tmp_path):
    """The flowgate has most margin until 04:00, but bus 7's load then overloads line 2-7."""
    gate = {"branches": ["7-8"], "source": {"buses": [1]}, "sink": {"buses": [8]}, "gamma": 0.9}
    keys = KEYS | {"flowgates": {"tie": gate}, "scenarios": {"samples": 2 * 96}}
    load = {"bus 2": 50, "bus 7": [250] * 4 + [100] * 20, "bus 8": [20] * 4 + [50] * 20}
    write_study(tmp_path, {"load": load}, **keys)
    rated = CASE.replace("2 7 0 0.05 0 500 500 500", "2 7 0 0.05 0 180 180 180")
    (tmp_path / "case.m").write_text(rated)
    answer = outlook("--open", "1-7", "--from", "12:00", "--to", "14:00")
    assert answer["outage"]["safest_window"]["from"][11:16] >= "04:00"
    assert not [text for text in answer["warnings"] if "does not show" in text]


def test_a_state_with_no_solution_is_insecure(outlook, tmp_path):
    own_study(tmp_path, [*LOAD[:23], 4000])
    last = outlook()["intervals"][-1]
    assert (last["omega"]["all"], last["unsolved"]) == (0, 1)
    assert last["margins"]["tie"]["limit"]["kind"] == "unsolved"


def test_a_switch_is_opened_as_ttc_opens_it(gridmargin):
    study = ROOT / "tests/equipment/equipped/study.yaml"
    inputs = load_inputs(str(study), DAY)
    plan, [switch] = plan_scenarios(inputs, 96), inputs.network.names.labels["switch"]
    outage = ProposedOutage.of(plan, [switch], "18:00", "18:15")
    answer = with_outage(inputs.study, plan, outlook_of(inputs.study, plan), outage)
    words = ["--date", DAY, "--at", "18:00", "--open", switch, "--json"]
    expected = json.loads(gridmargin("ttc", study, *words).stdout)["flowgates"]["fg1"]["margin"]
    opened, closed = (day.intervals[72].margins["fg1"] for day in (answer.day, answer.without))
    assert opened.scheduled == pytest.approx(expected, abs=1e-5)
    assert opened.q50 != closed.q50


@pytest.mark.parametrize(
    ("day", "start", "end", "window", "warning"),
    [
        (DAY, None, None, range(96), None),
        (DAY, "8:00", "24:00", range(32, 96), None),
        (DAY, "22:00", "00:00", range(88, 96), None),
        (DAY, "08:10", "08:20", range(32, 34), "from 08:00 to 08:30"),
        (SPRING, "01:00", "04:00", range(4, 12), None),
        (AUTUMN, "00:00", "03:00", range(16), None),
        (AUTUMN, "01:15", "01:30", range(5, 10), "the clocks show 01:15 twice"),
        (AUTUMN, "01:30-04:00", "01:15-05:00", range(6, 9), None),
    ],
)
def test_an_outages_times(day, start, end, window, warning):
    outage = ProposedOutage.of(built_in(day)[1], ["3-18"], start, end)
    assert outage.window == window
    assert warning in outage.warnings[0] if warning else not outage.warnings


@pytest.mark.parametrize(
    ("name", "start", "end", "cause"),
    [
        ("3-81", None, None, "There is no branch 3-81 to open"),
        ("3-18", "noon", None, "--from: 'noon' is not a time of day"),
        ("3-18", None, "25:00", "--to: '25:00' is not a time of day"),
        ("3-18", "22:00", "06:00", "--to 06:00 is not after --from 22:00"),
        ("3-18", "08:00", "08:00", "is not after"),
        ("3-18", "02:30", None, "never show 02:30 on 2026-03-08"),
    ],
)
def test_outages_that_are_refused(name, start, end, cause):
    with pytest.raises(InputError, match=cause):
        ProposedOutage.of(built_in(SPRING)[1], [name], start, end)


def test_a_day_of_25_hours_is_printed_and_drawn(gridmargin, tmp_path):
    words = ["--date", AUTUMN, "--store", tmp_path, "--samples", 200, "--plot", tmp_path / "a.png"]
    result = gridmargin("outlook", *words, "--open", "3-18", "--from", "08:00", "--to", "12:00")
    hours = [line for line in result.stdout.splitlines() if line[2:5] == ":00"]
    assert (len(hours), hours[2][:17]) == (25, "01:00 (UTC-05:00)")
    assert "with 3-18 open from 08:00 to 12:00" in result.stdout
    assert "Only 2 days were simulated" in result.stderr
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "need --open" in gridmargin("outlook", "--from", "08:00").stderr


def test_a_stored_outlook_is_used_only_while_the_study_gives_the_same_days(outlook, tmp_path):
    inputs = load_inputs(own_study(tmp_path), DAY)
    stored = outlook_of(inputs.study, plan_scenarios(inputs, 25 * 96, seed=7))
    files = records.FILES | {OUTLOOK_FILE: stored.to_bytes()}
    version = publish(tmp_path / "store", records.fields(DAY, "own"), files)
    for answer in (outlook(), outlook("--seed", 7), outlook("--open", "1-7")):
        assert (answer["version"], answer["days"]) == (version, 25)
    assert outlook("--seed", 0)["version"] is outlook("--samples", 96)["version"] is None

    own_study(tmp_path, [*LOAD[:23], 430])
    changed = outlook()
    assert (changed["version"], omegas(changed)[-1] < 0.9) == (None, True)
    assert f"changed since version {version}" in changed["warnings"][0]

    (tmp_path / "load.csv").unlink()
    assert "is not checked against the study" in outlook()["warnings"][0]

    own_study(tmp_path)
    next((tmp_path / "store").rglob(OUTLOOK_FILE)).write_text("{}")
    assert "outlook.json does not match its hash" in outlook()["warnings"][0]


def test_an_outage_of_the_slack_s_transformer_cuts_off_its_bus_and_not_the_grid():
    study, plan = built_in(days=1)
    outage = ProposedOutage.of(plan, ["6-31"], "03:00", "03:15")
    warnings = with_outage(study, plan, outlook_of(study, plan), outage).day.warnings
    [load] = [text for text in warnings if "cuts off load" in text]
    assert "31" in load and "more" not in load
    assert any("cuts off unit gen_31." in text for text in warnings)
