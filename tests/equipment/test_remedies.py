"""Advice with a table of remedies, checked as a what-if and against pandapower."""

import json
import shutil
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandapower
import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.features.changes import Change
from gridmargin.grid.model.remedies import RemedyTable, read_remedies
from gridmargin.grid.model.settings import find_operations
from gridmargin.grid.transfer.security import SecurityCheck
from gridmargin.infra.store.manifest import REMEDIES_FILE
from gridmargin.online import Assessor, InputError
from gridmargin.online.advice.advising import last_state
from gridmargin.online.advice.screening import _Screen
from gridmargin.online.advice.search import ANY, Rank, RemedySearch
from gridmargin.online.advice.trials import Evaluator
from gridmargin.online.question import pose_question
from gridmargin.study.inputs import load_grid
from support import ROOT
from support.nets import simulator_of, small_case
from support.versions import publish, small_version

MOVES, SHIFTER = "move *,1", "tap 26-40,0"


def table(*rows, header="action,cost"):
    return "\n".join([header, *rows]).encode()


@pytest.fixture(scope="module")
def grid(equipped):
    return load_grid(str(equipped / "study.yaml"))


def found(grid, content):
    remedies = read_remedies(content, "remedies.csv")
    return remedies.find(grid.network.names, grid.network, grid.simulator.dispatchable)


@pytest.fixture
def states(day):
    return day[:12]


@pytest.fixture
def gammas(assessor, states):
    """Thresholds at which fg2 alone is at risk, with about even chances."""
    [answer] = assessor.assess(states, latest=True)
    return {"fg1": 1, "fg2": 1 - answer.margins["fg2"].q50, "fg3": 1}


def as_what_if(assessor, states, gammas, advice):
    opened, closed = ([a.element for a in advice.actions if a.kind == k] for k in ("open", "close"))
    [answer] = assessor.assess(
        states,
        latest=True,
        gammas=gammas,
        moves={move.unit: move.mw for move in advice.moves},
        opened=opened,
        closed=closed,
        taps={a.element: a.position for a in advice.actions if a.kind == "tap"},
    )
    return answer


def search_from(assessor, states, gammas, content):
    study, read = assessor.read(states, None, None, None)
    [rows] = assessor.days(study, read, len(states) - 1)
    state = last_state(rows)
    evaluator = Evaluator(state, pose_question(rows.version.manifest, gammas, None), 1)
    model = state.model
    allowed = read_remedies(content, "t").find(
        model.names, model.network, model.simulator.dispatchable
    )
    return evaluator, RemedySearch(evaluator, allowed, 0.95)


def test_a_name_holds_over_a_pattern_and_each_direction_has_its_cost(grid):
    remedies = found(grid, table("Raise gen_32,7", "move *,2", "lower gen_3?,3", "lower wind_*,9"))
    row = grid.network.names.rows["unit"]
    assert remedies.unit_costs[:, row["gen_32"]].tolist() == [7, 3]
    assert remedies.unit_costs[:, row["gen_30"]].tolist() == [2, 3]
    np.testing.assert_array_equal(remedies.unit_costs[:, row["wind_17"]], [np.nan, 9])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("shut 2-3,1", "row 3.*'shut 2-3' is no action"),
        ("open,1", "row 3.*is no action"),
        ("open 2-3,", "row 3.*has no cost"),
        ("open 2-3,cheap", "row 3.*cheap"),
        ("move gen_30,-4", "row 3.*is -4, but must be 0 or more"),
        ("move gen_99,1", "row 3.*has no unit gen_99"),
        ("open 2-99,1", "row 3.*no branch 2-99 to open"),
        ("open 99*,1", "row 3.*no branch 99"),
        ("tap 2-3,1", "row 3.*2-3 has no tap changer"),
        ("tap 26-40; open 2-3,1", "row 3.*only `open` and `close`"),
    ],
)
def test_a_faulty_row_is_named(grid, row, message):
    with pytest.raises(InputError, match=f"remedies.csv.*{message}".replace("row", "(row|line)")):
        found(grid, table(MOVES, row))


def test_a_catalogue_in_json_leaves_out_what_the_grid_lacks_and_says_so(grid):
    catalogue = {
        "split": {"switches": {"coupler 6": True}, "VoltageLevelId": "6"},
        "both": {"lines": ["2-3", "3-4"]},
        "elsewhere": {"lines": ["ALBERL71"]},
    }
    remedies = found(grid, json.dumps(catalogue).encode())
    assert [{s.column: v for s, v in each.settings.items()} for each in remedies.actions] == [
        {"switch:coupler 6": 0},
        {"status:2-3": 0, "status:3-4": 0},
    ]
    assert "ALBERL71 are left out" in remedies.notes[0]
    with pytest.raises(InputError, match="action 'odd': needs `lines`"):
        found(grid, json.dumps(catalogue | {"odd": {"switches": {"coupler 6": "no"}}}).encode())


def test_the_stored_table_of_format_1_opens():
    record = json.loads((ROOT / "tests/fixtures/remedies-1/remedies.json").read_text())
    rows = "move *,1,", "start gen_32,500,10", "open 2-3; close 4-15,20,"
    expected = read_remedies(table(*rows, header="action,cost,minutes"), "remedies.csv")
    assert [e[:3] for e in RemedyTable.from_record(record).entries] == [
        e[:3] for e in expected.entries
    ]


def test_a_free_phase_shifter_saves_redispatch_and_a_what_if_repeats_it(assessor, states, gammas):
    alone = assessor.advise(states, gammas=gammas, remedies=table(MOVES))
    advice = assessor.advise(states, gammas=gammas, remedies=table(MOVES, SHIFTER))
    assert alone.reached and advice.reached
    assert alone.cost == pytest.approx(sum(abs(move.mw) for move in alone.moves))
    assert advice.cost <= 0.8 * alone.cost
    assert [(a.kind, a.element) for a in advice.actions] == [("tap", "26-40")]
    assert as_what_if(assessor, states, gammas, advice) == advice.after
    assert [(each.actions, each.cost) for each in advice.alternatives] == [([], alone.cost)]
    dear = assessor.advise(states, gammas=gammas, remedies=table(MOVES, "tap 26-40,10000"))
    assert (dear.actions, dear.moves) == ([], alone.moves)


def test_only_the_allowed_units_move_and_the_cheap_ones_first(assessor, states, gammas):
    usual = assessor.advise(states, gammas=gammas)
    raised = usual.moves[0].unit
    advice = assessor.advise(states, gammas=gammas, remedies=table(MOVES, f"raise {raised},1000"))
    assert advice.reached
    assert raised not in [move.unit for move in advice.moves if move.mw > 0]
    one_way = assessor.advise(states, gammas=gammas, remedies=table("raise *,1"))
    assert (one_way.reached, one_way.moves) == (False, [])
    assert one_way.limited_by.startswith("Flowgate fg2 is limited by the rating of")


def test_switching_is_as_cheap_as_trying_every_action(assessor, states, gammas):
    content = table("move *,5", "open *,1", "close 4-15,1")
    advice = assessor.advise(states, gammas=gammas, remedies=content)
    search = search_from(assessor, states, gammas, content)[1]
    bound = Rank.reaching(advice.cost * 2)
    singles = [search.optimise([each], 0.95, bound) for each in search.room.actions]
    assert advice.reached and advice.actions
    assert advice.cost <= min(plan.cost for plan in singles if plan and plan.reaches)
    assert as_what_if(assessor, states, gammas, advice) == advice.after
    costs = [each.cost for each in [advice, *advice.alternatives]]
    assert len(costs) > 1 and costs == sorted(costs)
    for each in advice.alternatives:
        assert min(as_what_if(assessor, states, gammas, each).omega.values()) == each.omega_after


def test_the_linear_screen_predicts_the_exact_change_of_the_margin(assessor, states, gammas):
    switched = ["coupler 6", "4-15", "3-4", "5-8", "14-15", "17-27", "1-2"]
    rows = [f"{verb} {name},1" for name in switched for verb in ("open", "close")]
    evaluator, search = search_from(assessor, states, gammas, table(*rows))
    actions, first, checked = search.room.actions, search.first, 0
    predicted = _Screen(evaluator.state.model, actions, first).margin_changes(1)
    for action, change in zip(actions, predicted, strict=True):
        trial = evaluator.trial(Change.of(0 * first.unit_mw[0], action.settings), 0.95)
        if trial.ahead.expected.limit(0, 1) == first.ahead.expected.limit(0, 1):
            exact = trial.margins[1] - first.margins[1]
            assert change == pytest.approx(exact, rel=0.35, abs=0.01), action.settings
            checked += abs(exact) > 0.01
    assert checked >= 2


def test_a_later_horizon_allows_slow_remedies_and_says_when_to_act(assessor, states, gammas):
    slow = table("move *,1,30", header="action,cost,minutes")
    assert assessor.advise(states, gammas=gammas, remedies=slow).moves == []
    [answer] = assessor.assess(states, latest=True)
    gammas["fg2"] = 1 - answer.horizons[-1].margins["fg2"].q50
    advice = assessor.advise(states, gammas=gammas, remedies=slow, horizon=60)
    assert advice.reached and advice.omega_before < 0.6
    assert advice.omega_after == min(advice.after.horizons[-1].omega.values()) < 0.97
    assert timedelta(0) <= advice.act_by - advice.before.time < timedelta(minutes=30)
    with pytest.raises(InputError, match=r"no horizon of 20 minutes\. Its horizons are 15, 30"):
        assessor.advise(states, horizon=20)


def test_the_check_finds_the_violations_that_pandapower_finds(equipped, tmp_path):
    """The loss of 2-25 is listed, and each line is opened in turn."""
    study = shutil.copytree(equipped, tmp_path / "study") / "study.yaml"
    study.write_text(study.read_text().replace("gamma: 0.70", "contingencies: [2-25]"))
    grid = load_grid(str(study))
    simulator, saved = grid.simulator, grid.network.as_saved()
    simulator = replace(simulator, rules=replace(simulator.rules, limits=frozenset({"thermal"})))
    solution = simulator.solve(saved, limits=False)
    saved = replace(saved, unit_mw=solution.unit_mw)
    check = SecurityCheck(simulator, saved, solution.voltage)
    net = pandapower.from_json(equipped / "network.json")
    ends = [
        net.bus["name"][net.line[side]].to_numpy().astype(str) for side in ("from_bus", "to_bus")
    ]
    lines = net.line.index.to_series(index=[f"{a}-{b}" for a, b in zip(*ends, strict=True)])

    def loadings(*out):
        net.line["in_service"] = ~lines.index.isin(["4-15", *out])
        pandapower.runpp(net, numba=False)
        return net.res_line["loading_percent"].set_axis(lines.index).fillna(0)

    before, overloads = loadings("2-25"), set()
    for name in ("16-21", "21-22", "5-6", "8-9", "26-28"):
        change = Change.of(0 * saved.unit_mw[0], find_operations(grid.network, [name], [], {}))
        told = map(check.describe, check.new_violations(change.apply(simulator, saved)))
        ours = {text.split()[1] for text in told if text.endswith("after the loss of 2-25")}
        after = loadings("2-25", name) - np.where(before > 100, before + 1, 100)
        assert (
            set(after.index[after > 2]) <= ours & set(lines.index) <= set(after.index[after > -2])
        )
        overloads |= ours
    assert overloads
    change = Change.of(0 * saved.unit_mw[0], find_operations(grid.network, ["25-26"], [], {}))
    told = map(check.describe, check.new_violations(change.apply(simulator, saved)))
    assert "cut off load after the loss of 2-25" in told


def violations_after_a_load_change(before_mw, after_mw, circuits=1):
    """Each circuit is rated 100 MVA, or 130 MVA in an emergency, and is so short that MVA = MW.

    If there are two circuits, the loss of the first is a contingency.
    """
    network = small_case(
        buses=f"1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 1 {before_mw} 0 0 0 2 1 0 1 1 1.1 0",
        units="1 0 0 999 -999 1 100 1 999 0",
        branches="1 2 0 1e-3 0 100 130 0 0 0 1\n" * circuits,
    )
    contingencies = ["1-2#1"] if circuits == 2 else []
    simulator = simulator_of(network, {"branches": ["1-2"], "contingencies": contingencies})
    saved = network.as_saved()
    check = SecurityCheck(simulator, saved, simulator.solve(saved, limits=False).voltage)
    changed = replace(saved, load_mw=saved.load_mw * after_mw / before_mw)
    return [check.describe(each) for each in check.new_violations(changed)]


def test_the_check_allows_the_emergency_rating_only_after_a_contingency():
    assert violations_after_a_load_change(90, 99) == []
    assert violations_after_a_load_change(90, 101) == ["overload 1-2"]
    assert violations_after_a_load_change(90, 129, circuits=2) == []
    assert violations_after_a_load_change(90, 131, circuits=2) == [
        "overload 1-2#2 after the loss of 1-2#1"
    ]


def test_the_check_lets_an_existing_overload_grow_by_one_percent_of_the_rating_at_most():
    assert violations_after_a_load_change(110, 105) == []
    assert violations_after_a_load_change(110, 110.9) == []
    assert violations_after_a_load_change(110, 111.1) == ["overload 1-2"]


def test_the_study_s_table_is_stored_with_its_version_and_the_command_can_replace_it(
    gridmargin, equipped, states, gammas, tmp_path
):
    study = shutil.copytree(equipped, tmp_path / "study") / "study.yaml"
    study.write_text(f"{study.read_text()}remedies: remedies.csv\n")
    (study.parent / "remedies.csv").write_bytes(table(MOVES, SHIFTER))
    fields, files = small_version(str(equipped / "study.yaml"), date(2026, 12, 25), days=24)
    stored = {REMEDIES_FILE: load_grid(str(study)).remedies.to_bytes()}
    publish(store := tmp_path / "store", fields, files | stored)
    (path := tmp_path / "states.csv").write_bytes(write_csv(states))
    words = ["advise", path, "--store", store, *(f"--gamma={k}={v}" for k, v in gammas.items())]

    advice = json.loads(gridmargin(*words, "--json").stdout)
    assert advice == Assessor(store).advise(path, gammas=gammas).to_dict()
    [action] = advice["actions"]
    assert action == {"kind": "tap", "element": "26-40", "position": int(action["position"])}
    text = gridmargin(*words).stdout
    assert f"Moving the tap of 26-40 to {action['position']}" in text and "Begin by" in text
    (other := tmp_path / "other.csv").write_bytes(table(MOVES))
    assert json.loads(gridmargin(*words, "--json", "--remedies", other).stdout)["actions"] == []
    other.write_bytes(table("open 2-99,1"))
    refused = gridmargin(*words, "--remedies", other)
    assert refused.exit_code == 2 and "other.csv" in refused.stderr


def test_a_violation_that_cannot_be_made_secure_is_at_least_cleared(assessor, states):
    [answer] = assessor.assess(states, latest=True)
    assert answer.now["fg2"].limit["element"] == "2-3"
    overloaded = states.assign(**{"rating:2-3": 0.95 * abs(states["flow:2-3"].iloc[-1])})
    gammas = {"fg1": 0.05, "fg2": 0.05, "fg3": 1}
    assert assessor.advise(overloaded, gammas=gammas).moves == []
    advice = assessor.advise(overloaded, gammas=gammas, remedies=table(MOVES))
    assert not advice.reached and "clears the violation" in advice.reason
    assert advice.before.margins["fg2"].q50 < 0 < advice.after.margins["fg2"].q05 < 0.05


def test_a_branch_in_a_planned_outage_is_not_closed(assessor, states, gammas):
    evaluator, search = search_from(assessor, states, gammas, table("close 4-15,1"))
    [closing], model = search.room.actions, evaluator.state.model
    assert search.optimise([closing], 0.95, ANY)
    [row] = model.names.branch("4-15").branches
    model.planned_branch_on[:, row] = False
    try:
        assert search.optimise([closing], 0.95, ANY) is None
    finally:
        model.planned_branch_on[:, row] = True
