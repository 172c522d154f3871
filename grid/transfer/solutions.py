"""What the simulator finds for a batch of operating points."""

from collections import Counter
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ...common.margins import LOWEST_MARGIN, bounded

INTACT = -1
# A margin of zero is secure where gamma is 1. This one stays below zero in a state table too.
BEST_BROKEN_MARGIN = -1e-6


class Kind(IntEnum):
    UNSOLVED = 0  # the state has no power flow solution, or its limits were not asked for
    THERMAL = 1
    VOLTAGE = 2
    ACTIVE = 3
    COLLAPSE = 4
    UNFINISHED = 5  # the search ran out of steps; the transfer is the largest it found secure


class Limit(NamedTuple):
    kind: str
    element: str | None
    contingency: str | None

    def __str__(self) -> str:
        text = ", ".join(filter(None, (self.kind, self.element)))
        return f"{text}, after the loss of {self.contingency}" if self.contingency else text


@dataclass(frozen=True)
class LimitNames:
    """The names behind the numbers of `element` and `contingency`, in one configuration."""

    branches: list[str]
    nodes: list[str]
    contingencies: list[list[str]]  # per flowgate

    def limit(self, flowgate: int, kind: int, index: int, outage: int) -> Limit:
        element = None
        if kind == Kind.THERMAL:
            element = self.branches[index]
        elif kind in (Kind.VOLTAGE, Kind.COLLAPSE):
            element = f"bus {self.nodes[index]}"
        elif kind == Kind.ACTIVE:
            element = "sink" if index else "source"
        contingency = None if outage == INTACT else self.contingencies[flowgate][outage]
        return Limit(Kind(kind).name.lower(), element, contingency)

    def numbered(self, flowgate: int, number: int, outage: int) -> Limit:
        """Names a thermal or voltage limit by its number, as `limits.py` counts them."""
        if number < len(self.branches):
            return self.limit(flowgate, Kind.THERMAL, number, outage)
        node = (number - len(self.branches)) % len(self.nodes)
        return self.limit(flowgate, Kind.VOLTAGE, node, outage)


@dataclass(frozen=True)
class Solutions:
    """One row per state. An unsolved state has zeros, and the lowest margin."""

    solved: np.ndarray
    measurements: np.ndarray  # (states, features): pu, MW and Mvar
    losses_mw: np.ndarray
    imbalance_mw: np.ndarray  # what the solution's injections differ by from the scheduled ones
    voltage: np.ndarray  # (states, buses) complex pu; 0 where no slack reaches the bus
    unit_mw: np.ndarray  # (states, units) after balancing, the slack's too
    flow_mw: np.ndarray  # this and the following: (states, flowgates)
    ttc_mw: np.ndarray
    margin: np.ndarray
    transfer_mw: np.ndarray
    cleared: np.ndarray  # False where no transfer, however far backward, is within the limits
    kind: np.ndarray
    element: np.ndarray  # a branch for a thermal limit, else a node of the state's configuration
    contingency: np.ndarray
    # (states, flowgates, 2): a violation that the transfer worsens, but that does not count since
    # no reduction clears it, as its limit's number and its contingency. The number is -1 for none.
    set_aside: np.ndarray
    names: np.ndarray  # (states,) of LimitNames
    # Runs of Newton's method ("solves"), and those that went to lightsim2grid ("fallbacks").
    effort: Counter[str] = field(default_factory=Counter, compare=False)

    def __getitem__(self, rows: slice | np.ndarray) -> "Solutions":
        arrays: dict[str, Any] = {k: v[rows] for k, v in vars(self).items() if k != "effort"}
        return replace(self, **arrays)

    def limit(self, row: int, flowgate: int) -> Limit:
        at = row, flowgate
        return self.names[row].limit(
            flowgate, self.kind[at], self.element[at], self.contingency[at]
        )

    def violation_set_aside(self, row: int, flowgate: int) -> Limit | None:
        number, contingency = self.set_aside[row, flowgate]
        return self.names[row].numbered(flowgate, number, contingency) if number >= 0 else None


def margins(flow_mw: np.ndarray, ttc_mw: np.ndarray, transfer_mw: np.ndarray) -> np.ndarray:
    """1 - flow / TTC, bounded. A broken limit is always a negative margin, whatever the flows."""
    margin = np.where(ttc_mw > 0, 1 - flow_mw / np.where(ttc_mw > 0, ttc_mw, 1.0), LOWEST_MARGIN)
    margin = np.where(transfer_mw < 0, np.minimum(-np.abs(margin), BEST_BROKEN_MARGIN), margin)
    return bounded(margin)
