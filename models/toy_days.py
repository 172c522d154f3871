"""Days from a small linear process whose true next-step distribution is known.

They need no grid, so the GPU check and the tests train on them.
"""

import numpy as np

from ..common.days import Days
from ..common.model_inputs import input_names

INTERVALS = 24
STEP = 0.03
CORRELATION = 0.8
MEMORY = 0.9


def step_covariance(flowgates: int) -> np.ndarray:
    return STEP**2 * (CORRELATION + (1 - CORRELATION) * np.eye(flowgates))


def toy_days(days: int, flowgates: int = 2, seed: int = 0) -> Days:
    """Margins follow a daily shape plus an autoregression, and are measured with a little noise."""
    rng = np.random.default_rng(seed)
    steps = rng.multivariate_normal(
        np.zeros(flowgates), step_covariance(flowgates), (days, INTERVALS + 1)
    )
    for interval in range(1, INTERVALS + 1):
        steps[:, interval] += MEMORY * steps[:, interval - 1]
    margins = 0.4 + 0.05 * (np.arange(INTERVALS + 1) // 4 % 2)[:, None] + steps
    flows = 500 * (1 - margins) + rng.normal(0, 0.2, margins.shape)
    measurements = np.concatenate([flows, flows.sum(-1, keepdims=True)], axis=-1)
    names = [f"fg{flowgate + 1}" for flowgate in range(flowgates)]
    toy = Days(
        measurements.astype(np.float32),
        np.zeros((days, INTERVALS + 1, 1, len(input_names(names))), np.float32),
        margins,
        np.ones((days, INTERVALS + 1), dtype=bool),
        np.arange(days) % 2,
        [f"flow:{flowgate}-9" for flowgate in range(flowgates)] + ["p:9"],
        names,
        names,
    )
    anchor(toy, margins - steps + MEMORY * np.roll(steps, 1, axis=1), margins)
    return toy


def anchor(days: Days, expected: np.ndarray, present: np.ndarray) -> None:
    """Sets the inputs. The anchor is a little off, in a way that the network can learn."""
    place = input_names(days.flowgates).index
    days.inputs[..., place("lead")] = 1
    for column, name in enumerate(days.flowgates):
        then, now = np.roll(expected, -1, axis=1)[..., [column]], present[..., [column]]
        days.inputs[..., place(f"anchor:{name}")] = then + 0.1 * (now - 0.4).clip(-0.2, 0.2)
        days.inputs[..., place(f"now:{name}")] = now
        days.inputs[..., place(f"spread:{name}")] = np.log(0.8 * STEP)
