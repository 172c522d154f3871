"""One TTC on the built-in study, against a bisection and lightsim2grid's own continuation."""

import multiprocessing
from collections.abc import Callable
from dataclasses import replace
from datetime import date
from functools import cache, partial
from itertools import chain
from pathlib import Path
from timeit import timeit
from typing import Any
from unittest import mock

import numpy as np
import pandapower as pp
import pandas as pd
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.continuationPowerflow import ContinuationPowerFlow
from lightsim2grid.network import init_from_pandapower

from gridmargin.grid.inputs import DayInputs, load_inputs
from gridmargin.grid.points import OperatingPoints
from gridmargin.grid.scenarios.plan import Stream
from gridmargin.grid.scenarios.planning import plan_scenarios
from support.bisection import Bisection
from support.pandapower_grid import PandapowerGrid

from .stage import WORKERS, Run, report_workers, scenario_stages
from .timing import QUICK, Tally, cost, cpu_ms, table

PEER_INTERVALS = (12, 72) if QUICK else (8, 24, 40, 56, 72, 88)
BARE_DAYS = 2 if QUICK else 25


def in_pandapower(inputs: DayInputs, point: OperatingPoints) -> PandapowerGrid:
    """The built-in network with one simulated state written into it."""
    simulator, grid = inputs.simulator, PandapowerGrid(Path(inputs.study.network))
    base = simulator.base_cases(simulator.power_flow(), point, balance=True)
    net, first_gen = grid.net, len(grid.net.ext_grid)
    for kind, column in (("p_mw", base.unit_mw[0]), ("in_service", base.unit_on[0])):
        net.gen[kind], net.sgen[kind] = np.split(column[first_gen:], [len(net.gen)])
    net.load["p_mw"], net.load["q_mvar"] = base.load_power[0].real, base.load_power[0].imag
    return grid


def continuation(bisection: Bisection, **options: Any) -> Callable[[], float]:
    """lightsim2grid's own, along the same transfer, which doubles the sink's load at λ = 1."""
    net, units, loads = bisection.net, bisection.units, bisection.loads
    shares = units.output / units.output.sum() * loads.p_mw.sum()
    direction = {
        "load_p": loads.p_mw.reindex(net.load.index, fill_value=0),
        "load_q": loads.q_mvar.reindex(net.load.index, fill_value=0),
        # It adds the external grid to its generators, as the last.
        "gen_p": [*(shares.get(("gen", index), 0) for index in net.gen.index), 0],
    }
    direction = {key: np.array(values, float) for key, values in direction.items()}
    tracer = ContinuationPowerFlow(init_from_pandapower(net), AlgorithmType.NRSing_KLU)
    return lambda: tracer.run(direction=direction, **options).lam_max * loads.p_mw.sum()


@cache
def built_in() -> tuple[DayInputs, OperatingPoints]:
    """The built-in study, and one simulated day of it."""
    inputs = load_inputs("new-england-39", date(2026, 6, 1))
    plan = plan_scenarios(inputs)
    return inputs, plan.operating_points(plan.draw([0], Stream.TRAINING), 0)


def contest(interval: int) -> list[dict[str, float]]:
    """For each flowgate in one state, every method's ms per TTC, and how far the answers differ."""
    inputs, day = built_in()
    study, simulator, point = inputs.study, inputs.simulator, day[[interval]]
    to_nose = replace(simulator, rules=replace(simulator.rules, limits=frozenset()))
    flowgates, found, noses = (
        len(simulator.flowgate_names),
        simulator.solve(point),
        to_nose.solve(point),
    )
    use = cost(simulator, day)
    ours = {
        "batch": cpu_ms(lambda: simulator.solve(day)) / len(day) / flowgates,
        "nose": cpu_ms(lambda: to_nose.solve(day), rounds=1) / len(day) / flowgates,
        "alone": cpu_ms(lambda: simulator.solve(point)) / flowgates,
        "power_flows": use.power_flows,
        "solver_share": use.solver_share,
    }
    fixed, rows = list(inputs.network.units.index[~inputs.roles.dispatchable]), []
    for column, flowgate in enumerate(study.flowgates.values()):
        grid, runpp = in_pandapower(inputs, point), Tally()
        bisection = Bisection(grid, flowgate.model_dump(), study.transfer.model_dump(), fixed)
        with mock.patch.object(pp, "runpp", runpp.watching(pp.runpp)):
            ttc_mw = bisection.run()["ttc_mw"]
        stepped, adaptive = (continuation(bisection, adapt_step=adapt) for adapt in (False, True))
        theirs = {
            "bisection": 1000 * runpp.seconds,
            "runpp_calls": runpp.calls,
            "gap": abs(ttc_mw - found.ttc_mw[0, column]),
            "stepped": cpu_ms(stepped),
            "adaptive": cpu_ms(adaptive),
            "nose_gap": abs(stepped() - noses.transfer_mw[0, column]),
        }
        rows.append(ours | theirs)
    return rows


def solve_days(count: int) -> None:
    inputs, day = built_in()
    inputs.simulator.solve(day[np.tile(np.arange(len(day)), count)])


def peers() -> None:
    inputs, _ = built_in()
    with multiprocessing.get_context("fork").Pool(WORKERS) as pool:
        transfers = pd.DataFrame(chain(*pool.map(contest, PEER_INTERVALS)))
        seconds = [timeit(partial(pool.map, solve_days, [BARE_DAYS] * n), number=1) for n in (1, 2)]
    start_seconds, runs = scenario_stages(inputs)
    report_peers(transfers, start_seconds, runs[1], len(inputs.simulator.flowgate_names))
    report_workers(*runs, bare_gain=2 * seconds[0] / seconds[1])


def report_peers(transfers: pd.DataFrame, start_seconds: float, run: Run, flowgates: int) -> None:
    mean = transfers.mean()
    continuation_ms = min(mean.stepped, mean.adaptive)
    stage_ms = 1000 * (start_seconds + run.seconds) * run.workers / run.samples / flowgates
    methods = {
        "bisection over `pandapower.runpp`": mean.bisection,
        "lightsim2grid's continuation, to the nose": continuation_ms,
        f"gridmargin, the whole scenario stage: {run.samples:,} samples on Ray": stage_ms,
        "gridmargin, a day's states at once": mean.batch,
        "gridmargin, a day's states at once, to the nose with no other limit": mean.nose,
        "gridmargin, one state alone": mean.alone,
    }
    print("### One TTC on the built-in study\n")
    table(
        ["method", "core-ms per TTC", "times as fast as bisection", "time / continuation's"],
        [
            [name, f"{ms:,.2f}", f"{mean.bisection / ms:,.0f}", f"{ms / continuation_ms:,.2f}"]
            for name, ms in methods.items()
        ],
    )
    print(
        f"Every row is measured with {WORKERS} cores busy. The stage is wall time times its "
        f"workers, with {start_seconds:.0f} s for starting Ray and warming it up. The other rows "
        f"are CPU time. gridmargin's include the base case: {mean.power_flows:.1f} power flows per "
        f"TTC, with {mean.solver_share:.0%} of the time inside the solver. The peers ran on "
        f"{len(transfers)} transfers from simulated states. Of the bisection, to 0.05 MW, only the "
        f"{mean.runpp_calls:.0f} calls of `runpp` per TTC are timed (without numba); its TTCs "
        f"differ from gridmargin's by at most {transfers.gap.max():.3f} MW. The continuation has "
        "the faster of its fixed and adaptive steps; its noses differ by at most "
        f"{transfers.nose_gap.max():.2f} MW.\n"
    )
