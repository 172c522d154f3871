"""What the closed forms save: a training step of the paper's model, and the default's Ω.

Usage: python benchmarks/models.py [--quick]
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from nights import show
from scipy.stats import multivariate_normal

from gridmargin.common.days import Days
from gridmargin.common.model_inputs import BY_FLOWGATE, OVERALL, input_names
from gridmargin.common.model_settings import ModelSettings
from gridmargin.models.forecaster import Forecaster
from gridmargin.models.networks.base import Shape
from gridmargin.models.networks.catalogue import build_network
from gridmargin.models.trainer import as_tensors
from gridmargin.models.training import fit
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.nested_autograd import nested_log_prob
from support.simulated_days import simulate_days

QUICK = "--quick" in sys.argv
DAYS, STEPS, ROUNDS, STATES = (6, 50, 3, 2) if QUICK else (50, 400, 11, 10)
COUNTED = 10_000
MANY_FLOWGATES = 12


def milliseconds(*contenders: Callable[[], object]) -> list[float]:
    """Median CPU time. Contenders take turns, so that a busy machine slows them alike."""
    times = []
    for _ in range(ROUNDS):
        for contender in contenders:
            contender()  # warms the caches
            began = time.process_time()
            contender()
            times.append(1000 * (time.process_time() - began))
    return list(np.median(np.reshape(times, (ROUNDS, -1)), axis=0))


def training_step_row(name: str, settings: ModelSettings, days: Days) -> list[str]:
    network = build_network(settings, Shape.of(days, settings))
    network.prepare(days, days)
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-5, fused=True)
    batch = days.take(days.spread_out(settings.batch_size), settings.lags)
    windows, interval, margins = as_tensors(batch, network)

    def step(log_prob: Callable[[], torch.Tensor]) -> None:
        optimiser.zero_grad()
        (-log_prob().mean()).backward()
        optimiser.step()

    closed, nested = milliseconds(
        partial(step, lambda: network.log_prob(network(windows, interval), margins)),
        partial(step, lambda: nested_log_prob(network, windows, interval, margins)),
    )
    cells = [f"{closed:.1f}", f"{nested:.1f}", f"{nested / closed:.1f}×"]
    return [name, str(len(days.flowgates)), str(settings.batch_size), *cells]


def with_flowgates(days: Days, count: int) -> Days:
    """More flowgates: random blends of the real ones, each with a little noise of its own."""
    rng = np.random.default_rng(0)
    blends, names = (
        rng.dirichlet(np.ones(len(days.flowgates)), count).T,
        list(map(str, range(count))),
    )
    margins = days.margins @ blends + rng.normal(0, 0.002, (*days.solved.shape, count))
    old, new = input_names(days.flowgates), input_names(names)
    inputs = np.zeros((*days.inputs.shape[:-1], len(new)), np.float32)
    for key in BY_FLOWGATE:
        real = days.inputs[..., [old.index(f"{key}:{name}") for name in days.flowgates]]
        inputs[..., [new.index(f"{key}:{name}") for name in names]] = real @ blends
    inputs[..., list(map(new.index, OVERALL))] = days.inputs[..., list(map(old.index, OVERALL))]
    return replace(days, inputs=inputs, margins=margins, flowgates=names, all_flowgates=names)


def largest_omega_error(default: Forecaster, days: Days) -> float:
    """Against SciPy's normal CDF for each Gaussian, at thresholds that leave Ω in doubt."""
    forecast = default.forecast_samples(days.take(days.spread_out(STATES), default.lags))
    thresholds = forecast.quantiles([0.3])[:, 0]
    mixture = forecast.coupling
    outputs = forecast.units.values((thresholds - forecast.location) / forecast.scale)
    expected = np.zeros(STATES)
    for state, component in np.ndindex(mixture.weights.shape):
        factor = mixture.factor[state, component]
        expected[state] += mixture.weights[state, component] * multivariate_normal.cdf(
            mixture.means[state, component] - outputs[state],
            cov=factor @ factor.T,
            maxpts=200_000,
            rng=0,
        )
    return float(np.abs(forecast.omega(thresholds) - expected).max())


def omega_row(days: Days) -> list[str]:
    default, flow = (
        fit(ModelSettings(kind=kind, max_steps=STEPS), days, days, seed=0)
        for kind in ("default", "zuko-nsf")
    )
    state = days.take(slice(50, 51), default.lags)
    forecast = default.forecast_samples(state)
    thresholds = forecast.quantiles([0.3])[0, 0]
    ours, counted, omega_alone, one_cdf = milliseconds(
        lambda: default.forecast_samples(state).omega(thresholds),
        lambda: (flow.forecast_samples(state).sample(COUNTED) >= thresholds).all(-1).mean(),
        lambda: forecast.omega(thresholds),
        lambda: forecast.cdf(thresholds),
    )
    return [
        str(len(days.flowgates)),
        f"{ours:.2f}",
        f"{counted:.0f}",
        f"{counted / ours:.0f}×",
        f"{omega_alone / one_cdf:.1f}, not {2 ** len(days.flowgates):,}",
        f"{largest_omega_error(default, days):.0e}",
    ]


def main() -> None:
    torch.set_num_threads(1)
    days = simulate_days(plan_scenarios(load_inputs("new-england-39")), range(DAYS))
    print(
        "## Models\n\n"
        "These times are for the built-in study, in milliseconds on one core. Each is the median "
        f"of {ROUNDS} runs.\n"
    )
    print(
        "The first table times one training step of `paper`, including the optimiser, with the "
        "density computed in two ways.\n"
    )
    show(
        ["sizes", "flowgates", "batch", "closed form", "nested autograd", "speed-up"],
        [
            training_step_row("default", ModelSettings(kind="paper"), days),
            training_step_row("default", ModelSettings(kind="paper"), with_flowgates(days, 5)),
            training_step_row("Table III", ModelSettings(preset="table-iii"), days),
        ],
    )
    print(
        f"The second table times Ω for one state, including the neural network, after {STEPS} "
        f"training steps on {days.samples:,} samples. The {MANY_FLOWGATES} flowgates are mixtures "
        "of the study's three. The error is the largest difference from SciPy's multivariate "
        f"normal CDF over {STATES} states.\n"
    )
    show(
        [
            "flowgates",
            "`default`",
            f"counting {COUNTED:,} `zuko-nsf` samples",
            "speed-up",
            "Ω alone, in CDF calls",
            "error",
        ],
        [omega_row(days), omega_row(with_flowgates(days, MANY_FLOWGATES))],
    )


if __name__ == "__main__":
    main()
