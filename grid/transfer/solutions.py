"""What the simulator finds for a batch of operating points."""

from collections import Counter
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from ...common.margins import LOWEST_MARGIN, bounded

INTACT = -1
# The margin of a state with a violated limit is at most this. A margin of exactly 0 would be secure
# where gamma is 1. This value stays below zero when it is written to a state table.
HIGHEST_VIOLATED_MARGIN = -1e-6


class LimitKind(IntEnum):
    """The kind of limit that ends a transfer."""

    UNSOLVED = 0  # the state has no power flow solution, or its limits were not asked for
    THERMAL = 1
    VOLTAGE = 2
    ACTIVE = 3  # the units of the source or the sink have reached their MW limits
    COLLAPSE = 4
    UNFINISHED = 5  # the search ran out of steps; the transfer is the largest it found secure


class Limit(NamedTuple):
    """A limit by name: its kind, the limiting element, and the contingency if there is one."""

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
        if kind == LimitKind.THERMAL:
            element = self.branches[index]
        elif kind in (LimitKind.VOLTAGE, LimitKind.COLLAPSE):
            element = f"bus {self.nodes[index]}"
        elif kind == LimitKind.ACTIVE:
            element = "sink" if index else "source"
        contingency = None if outage == INTACT else self.contingencies[flowgate][outage]
        return Limit(LimitKind(kind).name.lower(), element, contingency)

    def numbered(self, flowgate: int, number: int, outage: int) -> Limit:
        """Returns the thermal or voltage limit that has this number (see `limits.py`)."""
        if number < len(self.branches):
            return self.limit(flowgate, LimitKind.THERMAL, number, outage)
        node = (number - len(self.branches)) % len(self.nodes)
        return self.limit(flowgate, LimitKind.VOLTAGE, node, outage)


@dataclass(frozen=True)
class Solutions:
    """The simulator's results, with one row for each state.

    A state with no power flow solution has zeros, and the lowest margin.
    """

    solved: np.ndarray
    measurements: np.ndarray  # (states, features): pu, MW and Mvar
    losses_mw: np.ndarray
    imbalance_mw: np.ndarray  # the solution's total MW injection minus the scheduled total
    voltage: np.ndarray  # (states, buses) complex pu; 0 where no slack reaches the bus
    unit_mw: np.ndarray  # (states, units), after balancing, and including the slack's output
    flow_mw: np.ndarray  # this and the following: (states, flowgates)
    ttc_mw: np.ndarray
    margin: np.ndarray
    transfer_mw: np.ndarray
    feasible: np.ndarray  # false where no transfer, even a reversed one, satisfies the limits
    kind: np.ndarray
    # A branch for a thermal limit, or a node of the state's configuration for a voltage limit or a
    # collapse. For LimitKind.ACTIVE, it is 1 for the sink and 0 for the source.
    element: np.ndarray
    contingency: np.ndarray  # an index into the flowgate's contingencies, or INTACT
    # (states, flowgates, 2): the limit number and the contingency of one violation that was set
    # aside. The transfer worsens such a violation, but no reduction clears it. The number is -1 if
    # there is none.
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
    """Returns 1 − flow / TTC, clipped to the range of margins. The arguments have one shape, in MW.

    If the TTC is not positive, the result is the lowest margin. If the transfer is negative, a
    limit is already violated, so the margin is made negative whatever the flows are.

    For example, a flow of 600 MW with a TTC of 800 MW gives 0.25. If that TTC needs a reverse
    transfer, the result is −0.25.
    """
    margin = np.where(ttc_mw > 0, 1 - flow_mw / np.where(ttc_mw > 0, ttc_mw, 1.0), LOWEST_MARGIN)
    margin = np.where(transfer_mw < 0, np.minimum(-np.abs(margin), HIGHEST_VIOLATED_MARGIN), margin)
    return bounded(margin)
