"""What if, and advice, against what the simulator does with the same changes."""

import json

import numpy as np
import pytest

from gridmargin.estimation.measurements.states import write_csv
from gridmargin.online import InputError
from gridmargin.scenarios.plan import Stream
from support.simulated_days import fresh_day


@pytest.fixture
def planned(plan):
    return fresh_day(plan, 3, off_schedule=False)


@pytest.fixture
def doubtful(assessor, planned):
    """The rows at which Ω is low, but not hopeless."""
    lowest = [min(answer.omega.values()) for answer in assessor.assess(planned)]
    rows = [row for row in range(8, 90) if 0.1 < lowest[row] < 0.85]
    assert len(rows) >= 4
    return rows[:: len(rows) // 4][:4]


def test_an_opened_branch_gives_the_margins_of_the_day_on_which_it_tripped(
    assessor, planned, day_with
):
    [answer] = assessor.assess(planned[:41], latest=True, opened=["3-2"])
    [tripped] = assessor.assess(day_with("2-3", off_schedule=False)[:41], latest=True)
    assert answer.warnings == ["What if 2-3 is opened."]
    assert answer.trusted
    for name, now in tripped.now.items():
        assert answer.now[name].margin == pytest.approx(now.margin, abs=0.01)
        assert answer.margins[name].q50 == pytest.approx(tripped.margins[name].q50, abs=0.015)


def test_moves_give_the_margins_of_the_day_on_which_they_were_made(assessor, plan, planned):
    moves = {"gen_38": -80, "gen_32": 80}
    made = np.array([moves.get(unit, 0) for unit in plan.model.unit_names])
    truth = fresh_day(plan, 3, off_schedule=False, moves=made).iloc[20]
    [answer] = assessor.assess(planned[:21], latest=True, moves=moves)
    for name, now in answer.now.items():
        assert now.margin == pytest.approx(truth[f"margin:{name}"], abs=0.005)
    assert abs(answer.now["fg2"].margin - planned["margin:fg2"].iloc[20]) > 0.05
    [capped] = assessor.assess(planned[:21], latest=True, moves={"gen_32": 5000})
    assert "its limit" in capped.warnings[0]


def test_advice_is_balanced_within_limits_small_and_reaches_the_target(
    assessor, plan, planned, doubtful
):
    equipment, index = plan.simulator.equipment, plan.model.names.rows["unit"]
    for row in doubtful:
        states = planned[: row + 1]
        advice = assessor.advise(states)
        moves = {move.unit: move.mw for move in advice.moves}
        assert advice.reached
        assert advice.omega_before < 0.95 <= advice.omega_after < 0.97
        assert sum(moves.values()) == pytest.approx(0, abs=1e-6)
        for unit, mw in moves.items():
            assert plan.simulator.dispatchable[index[unit]]
            assert abs(mw) <= 0.3 * equipment.unit_capacity[index[unit]]
            assert 0 < states[f"unit:{unit}"].iloc[-1] + mw < equipment.unit_max_mw[index[unit]] + 2
        [checked] = assessor.assess(states, latest=True, moves=moves)
        assert checked == advice.after
        [less] = assessor.assess(
            states, latest=True, moves={u: 0.8 * mw for u, mw in moves.items()}
        )
        assert min(less.omega.values()) < 0.95


@pytest.mark.parametrize("off_schedule", [False, True])
def test_rounding_and_curvature_do_not_put_a_near_target_out_of_reach(assessor, plan, off_schedule):
    day = fresh_day(plan, 3, off_schedule=off_schedule)
    lowest = [min(answer.omega.values()) for answer in assessor.assess(day)]
    rows = [row for row in range(8, 90) if 0.2 < lowest[row] < 0.99]
    assert len(rows) >= 5
    assert all(assessor.advise(day[: row + 1], target=0.99).reached for row in rows)


def test_out_of_reach_it_says_so_does_its_best_and_harms_nothing(assessor, plan, planned):
    states = planned[:45]
    for gamma in np.arange(0.38, 0.2, -0.02):
        if not (advice := assessor.advise(states, gammas={"fg1": gamma})).reached:
            break
    assert "out of reach" in advice.reason
    assert advice.after.margins["fg1"].q50 > advice.before.margins["fg1"].q50 + 0.05
    for name in ("fg2", "fg3"):
        assert (
            advice.after.margins[name].p_secure
            > min(advice.before.margins[name].p_secure, 0.95) - 0.006
        )
    made = np.zeros(len(plan.model.unit_names))
    made[[plan.model.names.rows["unit"][move.unit] for move in advice.moves]] = [
        m.mw for m in advice.moves
    ]
    point = plan.as_planned()
    point = point.operating_points(point.draw([3], Stream.REPLAY), 0)[[44]]
    point.unit_mw[:] = plan.simulator.solve(point).unit_mw + made
    assert (
        plan.simulator.bus_branch.branch_state(plan.simulator.solve(point).voltage)[1].max() < 1.005
    )


def test_a_secure_state_needs_no_moves_and_an_untrusted_one_gets_none(assessor, planned, doubtful):
    secure = assessor.advise(planned[:12])
    assert (secure.reached, secure.moves) == (True, [])
    untrusted = assessor.advise(planned[doubtful[0] : doubtful[0] + 1])
    assert (untrusted.reached, untrusted.moves) == (False, [])
    assert "not trusted (short_window)" in untrusted.reason
    with pytest.raises(InputError, match="below 1, not 95"):
        assessor.advise(planned, target=95)


def test_the_commands_give_what_the_api_does(
    gridmargin, assessor, store, planned, doubtful, tmp_path
):
    (path := tmp_path / "states.csv").write_bytes(write_csv(planned[: doubtful[0] + 1]))
    advice = json.loads(
        gridmargin("advise", path, "--store", store, "--target", 0.9, "--json").stdout
    )
    assert advice == assessor.advise(path, target=0.9).to_dict()
    assert (
        advice["moves"][0]["unit"]
        in gridmargin("advise", path, "--store", store, "--target", 0.9).stdout
    )
    words = [f"--move={move['unit']}={move['mw']}" for move in advice["moves"]]
    told = gridmargin("assess", path, "--store", store, "--latest", "--json", *words)
    assert json.loads(told.stdout)["assessments"] == [advice["after"]]


def test_moves_that_leave_omega_where_it_was_are_not_proposed(assessor, states):
    advice = assessor.advise(states[60:73], gammas={"fg1": 0.05, "fg2": 0.05, "fg3": 0.05})
    assert (advice.moves, advice.reached, advice.omega_after) == ([], False, advice.omega_before)
    assert advice.omega_before < 0.001


def test_a_unit_is_started_only_if_it_is_allowed_and_there_is_time(assessor, day_with):
    states = day_with(units=["gen_30"], off_schedule=False)[:45]
    [answer] = assessor.assess(states, latest=True)
    gammas = {"fg1": 1, "fg2": 1, "fg3": 1 - answer.margins["fg3"].q50}

    def advise(row):
        table = f"action,cost,minutes\nlower *,1,\n{row}\n".encode()
        return assessor.advise(states, gammas=gammas, remedies=table)

    advice = advise("start gen_30,100,5")
    moves = {move.unit: move.mw for move in advice.moves}
    assert advice.reached
    assert advice.to_dict()["actions"] == [{"kind": "start", "element": "gen_30"}]
    assert advice.cost == pytest.approx(100 + moves["gen_30"])
    assert sum(moves.values()) == pytest.approx(0, abs=1e-6)
    assert assessor.assess(states, latest=True, gammas=gammas, moves=moves) == [advice.after]
    assert "unit gen_30 is out of service against the plan" in advice.notes[0]
    assert advise("start gen_30,100,20").moves == advise("raise gen_30,1,").moves == []
