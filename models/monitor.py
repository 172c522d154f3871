"""What the training data says about measurements: their usual values, and how they move together."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np
from safetensors.numpy import save

if TYPE_CHECKING:
    from .days import Days

MONITOR_DAYS = 200


@dataclass(frozen=True)
class Monitor:
    profile: np.ndarray  # (spots, F) the mean at each spot
    covariance: np.ndarray  # (F, F) of the deviations from the profile

    def to_bytes(self) -> bytes:
        arrays = {f.name: np.ascontiguousarray(getattr(self, f.name)) for f in fields(self)}
        return save(arrays, metadata={"format_version": "1"})


def fit_monitor(train: "Days") -> Monitor:
    states = np.asarray(train.measurements[:MONITOR_DAYS], dtype=np.float64)
    solved = np.asarray(train.solved[:MONITOR_DAYS], dtype=bool)
    profile = (states * solved[..., None]).sum(0) / np.maximum(solved.sum(0), 1)[:, None]
    return Monitor(profile, np.cov((states - profile)[solved], rowvar=False))
