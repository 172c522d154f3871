"""Days from a small linear process whose true next-step distribution is known."""

import numpy as np

from gridmargin.common.model_settings import ModelSettings
from gridmargin.models.days import Days

STEP = 0.03
CORRELATION = 0.8
MEMORY = 0.9


def step_covariance(gates):
    return STEP**2 * (CORRELATION + (1 - CORRELATION) * np.eye(gates))


def toy_days(days, gates=2, seed=0, spots=24):
    """Margins follow a daily shape plus an autoregression, and are measured with a little noise."""
    rng = np.random.default_rng(seed)
    steps = rng.multivariate_normal(np.zeros(gates), step_covariance(gates), (days, spots + 1))
    for spot in range(1, spots + 1):
        steps[:, spot] += MEMORY * steps[:, spot - 1]
    margins = 0.4 + 0.05 * (np.arange(spots + 1) // 4 % 2)[:, None] + steps
    flows = 500 * (1 - margins) + rng.normal(0, 0.2, margins.shape)
    measurements = np.concatenate([flows, flows.sum(-1, keepdims=True)], axis=-1)
    return Days(
        measurements.astype(np.float32),
        margins,
        np.ones((days, spots + 1), dtype=bool),
        [f"flow:{gate}-9" for gate in range(gates)] + ["p:9"],
        [f"fg{gate + 1}" for gate in range(gates)],
    )


def small_settings(kind="default", **changes):
    small = {"nfn_blocks": 1, "nfn_width": 16, "jdan_blocks": 1, "jdan_width": 4, "components": 3}
    return ModelSettings(**{"kind": kind, "epochs": 3, "batch_size": 64} | small | changes)
