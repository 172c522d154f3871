"""The state estimate, against the truth, dense algebra and power-grid-model."""

import shutil
from dataclasses import replace
from datetime import date

import numpy as np
import power_grid_model as pgm
import pytest

from gridmargin.estimation.allocation import allocate
from gridmargin.estimation.bad_data import is_suspicious
from gridmargin.estimation.estimator import StateEstimator
from gridmargin.estimation.meters import known_meters
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support import ROOT
from support.public_data import rts_study

INTERVALS = np.arange(3, 96, 12)


@pytest.fixture(scope="module")
def plan():
    return plan_scenarios(load_inputs("new-england-39", date(2026, 6, 1)))


def solved(plan, day):
    points = plan.operating_points(plan.draw([day], Stream.TRAINING), 0)[INTERVALS]
    truth = plan.simulator.solve(points)
    kept = truth.solved
    return points[kept], plan.simulator.solve(points[kept]), INTERVALS[kept]


def estimator_of(plan, columns=None):
    return StateEstimator(plan.model, known_meters(plan.model, columns or plan.features))


def estimated(plan, readings, points, intervals, columns=None):
    estimator = estimator_of(plan, columns)
    fit = estimator.fit(readings, intervals, points.branch_on)
    return estimator, fit, allocate(estimator, fit, readings, intervals)


@pytest.mark.parametrize("day", range(12))
def test_exact_meters_give_the_state_back_whatever_has_left_the_plan(plan, day, monkeypatch):
    # The estimator takes a unit's meter to be noisy, and weighs it against the forecast of a load
    # at the same bus. So it finds the exact split only if single loads stay near their forecast.
    monkeypatch.setattr("gridmargin.scenarios.departures.LOADS_VOLATILE", 0)
    # Each test estimates in one configuration, and tests/equipment has the others.
    points, truth, intervals = solved(plan.with_settings(settings_share=0), day)
    columns = plan.features + [f"unit:{name}" for name in plan.model.unit_names]
    readings = np.hstack([truth.measurements, truth.unit_mw])
    _, fit, states = estimated(plan, readings, points, intervals, columns)
    assert fit.voltage == pytest.approx(truth.voltage, abs=1e-4)
    again = plan.simulator.solve(states.points)
    assert again.voltage == pytest.approx(truth.voltage, abs=2e-4)
    assert (states.points.unit_on == points.unit_on).mean() > 0.98
    # No meter shows the set-point of a unit that is at its Mvar limit.
    told = plan.simulator.solve(replace(states.points, setpoint_pu=points.setpoint_pu))
    assert np.median(np.abs(told.margin - truth.margin)) < 1e-4
    assert told.margin == pytest.approx(truth.margin, abs=0.02)
    # Where a voltage is already too high, that set-point decides whether a transfer worsens it.
    within = (np.abs(truth.voltage) <= plan.simulator.bus_branch.max_voltage).all(axis=1)
    assert again.margin[within] == pytest.approx(truth.margin[within], abs=0.02)


def test_the_residuals_and_variances_are_those_that_noise_gives(plan):
    points, truth, intervals = solved(plan.as_planned(), 0)
    rows, estimator = np.zeros(600, int), estimator_of(plan)
    true = truth.measurements[rows]
    sd = np.sqrt(estimator.errors.variance(true))
    readings = true + sd * np.random.default_rng(0).standard_normal(true.shape)
    fit = estimator.fit(readings, intervals[rows], points.branch_on[rows])
    meters = slice(estimator.metered_count)
    assert fit.cost.mean() == pytest.approx(fit.degrees_of_freedom.mean(), rel=0.05)
    assert fit.fitted.var(0)[meters] == pytest.approx(fit.variance.mean(0)[meters], rel=0.3)
    assert np.median(fit.normalised[:, meters].mean(0)) == pytest.approx(1, abs=0.1)


def test_the_rows_leverages_add_up_to_the_number_of_unknowns(plan):
    points, truth, intervals = solved(plan.as_planned(), 0)
    _, fit, _ = estimated(plan, truth.measurements, points, intervals)
    unknowns = 2 * plan.simulator.bus_branch.node_count - 1
    assert np.vecdot(fit.weights, fit.variance) == pytest.approx(unknowns, rel=1e-6)


@pytest.mark.parametrize("copies", [1, 6, 60])
def test_more_meters_start_no_more_searches_and_hide_no_bad_one(plan, copies):
    points, truth, intervals = solved(plan.as_planned(), 0)
    rows, estimator = (
        np.zeros(200, int),
        estimator_of(plan, plan.features + plan.features[:39] * (2 * copies)),
    )
    true = np.hstack([truth.measurements, np.tile(truth.measurements[:, :39], 2 * copies)])[rows]
    sd = np.sqrt(estimator.errors.variance(true))
    readings = true + sd * np.random.default_rng(0).standard_normal(true.shape)

    def suspicious():
        return is_suspicious(estimator.fit(readings, intervals[rows], points.branch_on[rows]))

    assert suspicious().mean() < 0.2
    readings[:, 0] = true[:, 0] + 6 * sd[:, 0]
    assert suspicious().mean() > 0.95


def test_it_agrees_with_power_grid_model(plan):
    points, truth, intervals = solved(plan.as_planned(), 1)
    bus_branch, kv = plan.simulator.bus_branch, 1e3  # so that an admittance in MVA is in siemens
    names = [name for name in plan.features if not name.startswith("flow:")]
    readings = plan.measure(truth.measurements, 1, Stream.TRAINING)[:1, : len(names)]
    estimator, fit, _ = estimated(plan, readings, points[:1], intervals[:1], names)
    sd = np.sqrt(estimator.errors.variance(readings))[0]
    nodes, used = (
        np.arange(bus_branch.node_count),
        bus_branch.bus_node[plan.simulator.injection_buses],
    )
    voltage, mw, mvar = np.split(np.arange(len(names)), [len(nodes), len(nodes) + len(used)])
    own, mutual = (
        bus_branch.self_admittance.reshape(2, -1),
        bus_branch.mutual_admittance.reshape(2, -1),
    )
    ratio = np.sqrt((own[1] / own[0]).real)
    series = -mutual[0] * ratio
    ids = iter(range(1000, 10_000, 1000))

    def table(kind, count, **columns):
        array = pgm.initialize_array("input", kind, count)
        for name, values in ({"id": next(ids) + np.arange(count)} | columns).items():
            array[name] = values
        return array

    data = {
        "node": table("node", len(nodes), id=nodes, u_rated=kv),
        "generic_branch": table(
            "generic_branch",
            bus_branch.branch_count,
            from_node=bus_branch.end_node[: bus_branch.branch_count],
            to_node=bus_branch.far_node[: bus_branch.branch_count],
            from_status=1,
            to_status=1,
            r1=(1 / series).real,
            x1=(1 / series).imag,
            g1=2 * (own[1] - series).real,
            b1=2 * (own[1] - series).imag,
            k=ratio,
            theta=0,
            sn=1e9,
        ),
        "source": table("source", 1, node=bus_branch.slacks, status=1, u_ref=1),
        "sym_gen": table("sym_gen", len(used), node=used, status=1, type=0),
        "sym_voltage_sensor": table(
            "sym_voltage_sensor",
            len(nodes),
            measured_object=nodes,
            u_sigma=kv * sd[voltage],
            u_measured=kv * readings[0, voltage],
        ),
        "sym_power_sensor": table(
            "sym_power_sensor",
            len(used),
            measured_object=used,
            measured_terminal_type=pgm.MeasuredTerminalType.node,
            p_measured=1e6 * readings[0, mw],
            q_measured=1e6 * readings[0, mvar],
            p_sigma=1e6 * sd[mw],
            q_sigma=1e6 * sd[mvar],
        ),
    }
    theirs = pgm.PowerGridModel(data).calculate_state_estimation(
        calculation_method="newton_raphson"
    )
    assert np.abs(fit.voltage[0]) == pytest.approx(theirs["node"]["u_pu"], abs=2e-4)
    angles = np.angle(fit.voltage[0] / fit.voltage[0, bus_branch.slacks])
    assert angles == pytest.approx(
        theirs["node"]["u_angle"] - theirs["node"]["u_angle"][bus_branch.slacks], abs=5e-4
    )


def test_it_says_which_buses_the_meters_leave_open(plan):
    points, truth, intervals = solved(plan.as_planned(), 0)

    def undetermined(absent):
        readings = np.where(np.isin(plan.features, absent), np.nan, truth.measurements)
        estimator, fit, _ = estimated(plan, readings, points, intervals)
        nodes = estimator.undetermined(fit, intervals).any(0)
        return set(np.array(plan.simulator.bus_branch.node_names)[nodes])

    assert not undetermined([])
    assert not undetermined(
        [name for name in plan.features if name[:2] == "vm" and name != "vm:31"]
    )
    blind = [f"{kind}:{bus}" for kind in ("p", "q", "vm") for bus in (26, 27, 28, 29, 38)]
    assert {"28", "29"} <= undetermined(blind)


def test_mixed_buses_and_a_dc_link_are_told_apart_with_or_without_unit_meters(tmp_path):
    plan = plan_scenarios(load_inputs(rts_study(tmp_path), date(2020, 7, 8)))
    points, truth, intervals = solved(plan.as_planned(), 0)
    points.link_mw[:] = -points.link_mw
    truth = plan.simulator.solve(points)
    columns = plan.features + [f"unit:{name}" for name in plan.model.unit_names]
    readings = np.hstack([truth.measurements, truth.unit_mw])
    *_, metered = estimated(plan, readings, points, intervals, columns)
    assert metered.points.link_mw == pytest.approx(points.link_mw, abs=8)
    assert plan.simulator.solve(metered.points).margin == pytest.approx(truth.margin, abs=0.01)
    *_, blind = estimated(plan, truth.measurements, points, intervals)
    assert np.median(np.abs(plan.simulator.solve(blind.points).margin - truth.margin)) < 0.005


def test_a_breaker_of_no_impedance_does_not_upset_it(tmp_path):
    shutil.copytree(ROOT / "tests/fixtures/format-1", tmp_path, dirs_exist_ok=True)
    case = (tmp_path / "network.m").read_text()
    head, branches = case.split("mpc.branch = [\n")
    first, rest = branches.split("\n", 1)
    start, end, *cells = first.split()
    (tmp_path / "network.m").write_text(
        f"{head}mpc.branch = [\n{start} {end} 0 0 {' '.join(cells[2:])}\n{rest}"
    )
    plan = plan_scenarios(load_inputs(str(tmp_path / "study.yaml"), date(2026, 3, 2)))
    points, truth, intervals = solved(plan.as_planned(), 0)
    readings = plan.measure(truth.measurements, 0, Stream.TRAINING)
    _, fit, states = estimated(plan, readings, points, intervals)
    assert (fit.residual_ratio < 2).all() and fit.converged.all()
    assert plan.simulator.solve(states.points).margin == pytest.approx(truth.margin, abs=0.02)
