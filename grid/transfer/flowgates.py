"""A study's flowgates and rules, resolved against the network into plain arrays."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rules:
    limits: frozenset[str]
    shift: str
    min_sensitivity: float  # MW on a branch per MW of transfer
    screening: bool = True  # False searches every contingency, for the same result


@dataclass(frozen=True)
class Contingency:
    """Elements that are lost together, by their rows in the grid."""

    name: str
    branches: tuple[int, ...]
    units: tuple[int, ...] = ()
    loads: tuple[int, ...] = ()
    power: tuple[tuple[int, float, float], ...] = ()  # a node, and MW and Mvar injected there
    slack: int = -1  # the node that takes over, if the slack is among what is lost


@dataclass(frozen=True)
class MeteredFlowgate:
    name: str
    ends: np.ndarray  # the branch ends at which it is metered
    source_units: np.ndarray  # indices
    sink_loads: np.ndarray  # a mask
    uniform: bool  # all loads and set-points grow by one factor
    contingencies: tuple[Contingency, ...]
