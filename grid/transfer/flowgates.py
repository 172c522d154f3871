"""A study's flowgates and rules, resolved against the network into plain arrays."""

from dataclasses import dataclass

import numpy as np

from ..network.circuit import Circuit


@dataclass(frozen=True)
class Rules:
    limits: frozenset[str]
    shift: str
    min_sensitivity: float


@dataclass(frozen=True)
class Contingency:
    name: str
    branches: tuple[int, ...]


@dataclass(frozen=True)
class MeteredFlowgate:
    name: str
    ends: np.ndarray  # the branch ends at which it is metered
    source_units: np.ndarray  # indices
    sink_loads: np.ndarray  # a mask
    uniform: bool  # all loads and set-points grow by one factor
    contingencies: tuple[Contingency, ...]


def metered_mw(circuit: Circuit, voltage: np.ndarray, ends: np.ndarray) -> np.ndarray:
    return circuit.end_power(voltage, ends).real.sum(axis=1)
