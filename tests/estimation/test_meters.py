"""Every kind of meter, on a network that pandapower builds, solves and estimates itself."""

import copy

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from pandapower.estimation import estimate
from scipy.optimize import least_squares

from gridmargin.estimation.allocation import allocate
from gridmargin.estimation.estimator import StateEstimator
from gridmargin.estimation.kernels import LEAST_CURRENT_MVA
from gridmargin.estimation.measurements.tags import Tag
from gridmargin.estimation.meters import known_meters
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.telemetry import true_readings
from support.studies import own_inputs

NOON = np.array([48])
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


@pytest.fixture(scope="module")
def saved():
    """The IEEE 14-bus network, with a second load at one bus."""
    net = pandapower.networks.case14()
    net.bus["name"] = [f"B{bus}" for bus in net.bus.index]
    net.bus["vn_kv"] = net.bus["vn_kv"].astype(float)
    net.gen["name"], net.ext_grid["name"] = [f"G{k}" for k in net.gen.index], "slack"
    pp.create_load(net, 3, p_mw=20, q_mvar=5)
    pp.runpp(net, numba=False)
    return net


@pytest.fixture(scope="module")
def model(saved, tmp_path_factory):
    folder = tmp_path_factory.mktemp("case14")
    pp.to_json(saved, str(folder / "net.json"))
    keys = {"network": "net.json", "flowgates": {"tie": {"branches": ["line 0"]}}}
    keys["transfer"] = {"limits": ["thermal"]}
    return plan_scenarios(own_inputs(folder, {"load": {"total": 279}}, **keys)).model


@pytest.fixture(scope="module")
def net(saved):
    """A state that is off the schedule."""
    net = copy.deepcopy(saved)
    net.load[["p_mw", "q_mvar"]] *= np.random.default_rng(0).uniform(0.8, 1.2, (len(net.load), 2))
    pp.runpp(net, numba=False)
    return net


def branch_meters(net):
    """For each: our column, its true value, and pandapower's kind, table, element and side."""
    for table, sides in SIDES.items():
        for row, results in net[f"res_{table}"].iterrows():
            for terminal, side in enumerate(sides, 1):
                name = f"{table} {row}@{terminal}"
                yield f"flow:{name}", results[f"p_{side}_mw"], ("p", table, row, side)
                yield f"qflow:{name}", results[f"q_{side}_mvar"], ("q", table, row, side)
                yield f"current:{name}", 1000 * results[f"i_{side}_ka"], ("i", table, row, side)
                yield (
                    f"vm:{name}",
                    results[f"vm_{side}_pu"],
                    ("v", "bus", net[table].at[row, f"{side}_bus"], None),
                )


def element_meters(net):
    for row, results in net.res_load.iterrows():
        yield from ((f"load:load {row}", results["p_mw"]), (f"qload:load {row}", results["q_mvar"]))
    for table in ("gen", "ext_grid"):
        for name, (_, results) in zip(
            net[table]["name"], net[f"res_{table}"].iterrows(), strict=True
        ):
            yield from ((f"unit:{name}", results["p_mw"]), (f"qunit:{name}", results["q_mvar"]))


def fitted(model, tags, values):
    estimator = StateEstimator(model, known_meters(model, tags))
    assert len(estimator.meters) == len(tags)
    readings = np.array([values], float)
    fit = estimator.fit(readings, NOON, model.planned_branch_on[NOON])
    assert fit.converged.all()
    return estimator, fit, allocate(estimator, fit, readings, NOON)


def voltages(results):
    return (results["vm_pu"] * np.exp(1j * np.radians(results["va_degree"]))).to_numpy()


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize("seed", range(3))
def test_it_agrees_with_pandapowers_estimate_from_flow_meters(model, net, seed):
    net, rng, tags, values = copy.deepcopy(net), np.random.default_rng(seed), [], []
    for column, true, (kind, table, element, side) in branch_meters(net):
        # Each meter has its own accuracy. pandapower takes one voltage for each bus.
        sd = rng.uniform(0.5, 2) * {"v": 0.002, "i": 0.02 * true}.get(kind, 0.5)
        taken = net.measurement.query("measurement_type == 'v'")["element"].tolist()
        if (kind == "v" and element in taken) or (kind == "i" and table == "trafo"):
            continue
        tags.append(Tag(column, column, sd=sd))
        values.append(rng.normal(true, sd))
        unit = 1000 if kind == "i" else 1
        pp.create_measurement(net, kind, table, values[-1] / unit, sd / unit, element, side)
    for kind in "pq":  # bus 6 has nothing but branches
        pp.create_measurement(net, kind, "bus", 0, 0.1, 6)
    assert estimate(net, init="flat", tolerance=1e-9, zero_injection=None)["success"]
    _, fit, _ = fitted(model, tags, values)
    theirs = voltages(net.res_bus_est)
    difference, error = (np.abs(v - theirs).max() for v in (fit.voltage[0], voltages(net.res_bus)))
    assert difference < 5e-5 < error / 10


@pytest.mark.parametrize("prefixes", [("flow", "qflow"), ("flow", "current", "vm")])
def test_branch_meters_alone_give_the_state(model, net, prefixes):
    chosen = [each[:2] for each in branch_meters(net) if each[0].partition(":")[0] in prefixes]
    columns, values = zip(*chosen, ("vm:B0", net.res_bus.at[0, "vm_pu"]), strict=True)
    _, fit, _ = fitted(model, columns, values)
    assert fit.voltage[0] == pytest.approx(voltages(net.res_bus), abs=3e-4)


def test_single_loads_and_units_give_the_state_and_keep_their_values(model, net):
    at_loads = (
        (f"vm:load {row}", net.res_bus.at[bus, "vm_pu"]) for row, bus in net.load["bus"].items()
    )
    columns, values = zip(*element_meters(net), *at_loads, strict=True)
    _, fit, state = fitted(model, columns, values)
    assert fit.voltage[0] == pytest.approx(voltages(net.res_bus), abs=3e-4)
    assert state.points.load_mw[0] == pytest.approx(net.res_load["p_mw"].to_numpy(), abs=0.1)
    assert state.points.load_mvar[0] == pytest.approx(net.res_load["q_mvar"].to_numpy(), abs=0.1)


def test_an_unmetered_load_takes_what_its_neighbours_meter_leaves(model, net):
    metered, other = net.load.index[net.load["bus"] == 3]
    chosen = [each[:2] for each in branch_meters(net)]
    chosen += [each for each in element_meters(net) if each[0].endswith(f":load {metered}")]
    *_, state = fitted(model, *zip(*chosen, strict=True))
    assert state.points.load_mw[0, other] == pytest.approx(net.res_load.at[other, "p_mw"], abs=0.3)
    assert state.points.load_mvar[0, other] == pytest.approx(
        net.res_load.at[other, "q_mvar"], abs=0.3
    )


@pytest.mark.parametrize("column", ["vm:B4", "p:B4", "flow:line 3", "load:load 3"])
def test_meters_of_one_quantity_count_by_their_accuracy(model, column):
    low, sd = (1.02, 0.001) if column.startswith("vm:") else (8.0, 0.05)
    tags = [Tag("A", column, sd=sd), Tag("B", column, sd=2 * sd)]
    estimator, fit, _ = fitted(model, tags, [low, low + 5 * sd])
    assert [estimator.row_name(row) for row in range(2)] == [f"{column} (A)", f"{column} (B)"]
    assert abs(fit.fitted[0, 0]) == pytest.approx(low + sd, abs=sd / 20)


def test_the_simulated_readings_are_pandapowers(model, net):
    columns, values = zip(
        *(each[:2] for each in branch_meters(net)), *element_meters(net), strict=True
    )
    estimator, _, state = fitted(model, columns, values)
    simulated = true_readings(model, estimator.meters, state.points, state.voltage)
    assert simulated[0] == pytest.approx(values, rel=2e-3, abs=0.02)


def test_a_margins_variance_is_that_of_many_noisy_estimates(model, net):
    """With flow meters the errors of neighbouring buses cancel, so their variances do not add."""
    columns, true = zip(*(m[:2] for m in branch_meters(net) if "current" not in m[0]), strict=True)
    estimator, _, state = fitted(model, columns, true)
    noise = np.random.default_rng(0).standard_normal((500, len(true)))
    readings, rows = (
        true + noise * np.sqrt(estimator.errors.variance(np.array(true))),
        NOON.repeat(500),
    )
    mw = estimator.injections(estimator.fit(readings, rows, model.planned_branch_on[rows]))[0].real
    by_bus = 1.0 * (np.arange(14) > 7)[None]
    [fitted_state] = state.fits
    variance = fitted_state.covariances(by_bus)[0, estimator.injection_rows[0]] @ by_bus[0]
    assert (mw @ by_bus[0]).var() == pytest.approx(variance, rel=0.15)
    assert by_bus[0] @ fitted_state.mw_variance() > 2 * variance


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_of_currents_alone_ends_at_the_minimum_that_scipy_finds(model, net, seed):
    """Inconsistent currents make Gauss-Newton oscillate, or converge only slowly."""
    currents = {c: value for c, value, _ in branch_meters(net) if c.startswith("current:")}
    errors = 1 + 0.05 * np.random.default_rng(seed).standard_normal(len(currents))
    estimator, fit, _ = fitted(model, [Tag(c, c) for c in currents], errors * [*currents.values()])
    grid, [found] = model.simulator.bus_branch, fit.voltage
    ends = [estimator.meters[row.columns[0]].rows[0] for row in estimator.metered]

    def voltage(changes):  # The slack is the first node, and keeps its angle.
        return found * np.exp(changes[: len(found)] + 1j * np.append(0, changes[len(found) :]))

    def residuals(changes):
        v = voltage(changes)
        mva = np.abs(grid.end_power(v[None], ends)[0] / v[grid.end_node[ends]])
        [power] = grid.node_power(v[None])
        h = np.concatenate([np.hypot(mva, LEAST_CURRENT_MVA), power.real, power.imag, np.abs(v)])
        return np.sqrt(fit.weights[0]) * (fit.values[0] - h)

    best = least_squares(residuals, np.zeros(2 * len(found) - 1), method="lm", ftol=1e-14)
    assert found == pytest.approx(voltage(best.x), abs=2e-5)
