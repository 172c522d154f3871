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
from nights import show
from release import RELEASE, show_against_release

from gridmargin.grid.model.points import OperatingPoints
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import DayInputs, load_inputs
from support.bisection import Bisection
from support.pandapower_grid import PandapowerGrid

from .releases import in_both_releases
from .stage import WORKERS, StageTiming, report_workers, scenario_stages
from .timing import QUICK, Tally, cpu_ms

PEER_INTERVALS = (12, 72) if QUICK else (8, 32, 56, 80)
BARE_DAYS = 20 if QUICK else 200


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
    plan = plan_scenarios(inputs).as_planned()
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
    ours = {"nose": cpu_ms(lambda: to_nose.solve(day)) / len(day) / flowgates}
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
    inputs, day = built_in()
    effort = inputs.simulator.solve(day).effort  # and compiles, if need be, before any timing
    with multiprocessing.get_context("fork").Pool(WORKERS) as pool:
        transfers = pd.DataFrame(chain(*pool.map(contest, PEER_INTERVALS)))
        seconds = [timeit(partial(pool.map, solve_days, [BARE_DAYS] * n), number=1) for n in (1, 2)]
    fields = ("unit_mw", "unit_on", "load_mw", "link_mw")
    batches = [{name: getattr(part, name) for name in fields} for part in (day, day[[40]])]
    ours, release = in_both_releases([("new-england-39", batch, 9) for batch in batches])
    start, *runs = scenario_stages(inputs)
    report_peers(
        transfers, start, runs[1], [cost.ms for cost in ours], [cost.ms for cost in release]
    )
    ttcs = len(day) * len(inputs.simulator.flowgates)
    print(
        f"On average a TTC needs {effort['solves'] / ttcs:.1f} power flows, of which "
        f"{effort['fallbacks'] / effort['solves']:.2%} had to be handed to lightsim2grid.\n"
    )
    report_workers(*runs, bare_gain=2 * seconds[0] / seconds[1])


def report_peers(
    transfers: pd.DataFrame,
    start: StageTiming,
    run: StageTiming,
    ours: list[float],
    release: list[float],
) -> None:
    """`ours` and `release` are the ms per TTC in a day's batch, and for one state alone."""
    mean = transfers.mean()
    continuation_ms = min(mean.stepped, mean.adaptive)
    wall_ms = 1000 * (start.seconds + run.seconds) * run.workers / run.ttcs
    stage = f"gridmargin, the whole scenario stage: {run.samples:,} samples on Ray"
    methods = {
        "bisection over `pandapower.runpp`": mean.bisection,
        "lightsim2grid's continuation, to the nose": continuation_ms,
        f"{stage}, wall time × workers": wall_ms,
        f"{stage}, CPU time": 1000 * (start.cpu_seconds + run.cpu_seconds) / run.ttcs,
        "gridmargin, the solver alone, a day's states at once": ours[0],
        "gridmargin, the same, to the nose with no other limit": mean.nose,
        "gridmargin, one state alone": ours[1],
    }
    print("### One TTC on the built-in study\n")
    show(
        ["method", "core-ms per TTC", "times as fast as bisection"],
        [[name, f"{ms:,.3f}", f"{mean.bisection / ms:,.0f}"] for name, ms in methods.items()],
    )
    batches = "a day's states at once", "one state alone"
    show_against_release(
        "One TTC on the built-in study",
        ["", "core-ms per TTC", f"release {RELEASE}", "times as fast"],
        [
            [name, f"{new:,.3f}", f"{old:,.3f}", f"{old / new:.1f}"]
            for name, new, old in zip(batches, ours, release, strict=True)
        ],
    )
    print(
        f"The scenario stage computes {run.ttcs:,} TTCs. Its time also includes drawing, "
        f"estimating and storing the states, and {start.seconds:.0f} s for starting Ray and "
        "warming it up. The other rows are CPU time, and gridmargin's rows include solving the "
        "base case.\n\n"
        f"The two other programs were run on {len(transfers)} transfers from simulated states. "
        f"The bisection goes to a tolerance of 0.05 MW, and only its {mean.runpp_calls:.0f} calls "
        "of `runpp` for each TTC are timed, without numba. Its TTCs differ from gridmargin's by "
        f"at most {transfers.gap.max():.3f} MW. The continuation uses fixed or adaptive steps, "
        "whichever is faster. Its points of voltage collapse differ from gridmargin's by at most "
        f"{transfers.nose_gap.max():.2f} MW.\n"
    )
