"""Which thermal and voltage limits count for a transfer, and how far each is exceeded.

A limit is known by its column: one for each branch, then each node's floor, then its ceiling.
"""

import numpy as np

from ..network.circuit import Circuit
from .flowgates import Rules

PROBE_MW = 0.1  # sensitivities are measured over this first step
LEAST_MW_PER_MW = 1e-4  # smaller sensitivities are lost in the solver's tolerance
# A bus that starts outside its band counts at once if doubling the sink's load would push it this
# much further out. Otherwise it counts when it is this much worse.
WORSENING_PU = 0.005
LEAST_SINK_MW = 500.0  # a small sink may yet take a large transfer
ROUNDING_PU = 1e-10  # set-points often lie exactly on the edge of the band
IGNORED = -1.0
# Keeps a branch that is just too insensitive from looking like a limit that is about to be met.
JOINING_STEEPNESS = 100.0


class Limits:
    """The limits of a batch of transfers, from their start and one probing step beyond it."""

    def __init__(
        self,
        circuit: Circuit,
        rules: Rules,
        start: np.ndarray,
        probe: np.ndarray,
        sink_mw: np.ndarray,
    ) -> None:
        self._circuit = circuit
        self._thermal = "thermal" in rules.limits
        self._voltage = "voltage" in rules.limits
        edges = np.array([circuit.min_voltage, circuit.max_voltage])
        self.needs_reserve = self._voltage and np.isclose(edges, circuit.setpoint, 1e-4).any()
        self._threshold = max(rules.min_sensitivity, LEAST_MW_PER_MW)
        self.broken = np.zeros(len(start), bool)  # a limit that counts is broken at the start

        if self._thermal:
            self._start_mw, loading = circuit.branch_state(start)
            sensitivity = (circuit.branch_state(probe)[0] - self._start_mw) / PROBE_MW
            self._direction = np.sign(sensitivity) * (np.abs(sensitivity) >= self._threshold)
            self._sensitivity = sensitivity
            self.broken |= ((loading > 1) & (self._direction * self._start_mw > 0)).any(axis=1)
        if self._voltage:
            outside = self._outside_band(start)
            push = (self._outside_band(probe) - outside) / PROBE_MW
            pushed = push * sink_mw.clip(LEAST_SINK_MW)[:, None] > WORSENING_PU
            self.broken |= (pushed & (outside > 0)).any(axis=1)
            self._allowance = np.where((outside > 0) & ~pushed, outside + WORSENING_PU, 0.0)
            # Going backward only undoes the push, so no other bus has a say there.
            self._allowance[self.broken[:, None] & ~pushed] = -IGNORED
        if self._thermal:
            self._may_join = (loading <= 1) & ~self.broken[:, None]

    def excess(
        self,
        rows: np.ndarray,
        voltage: np.ndarray,
        moved_mw: np.ndarray,
        reserve: np.ndarray | float,
    ) -> np.ndarray:
        """Per limit: above zero where it counts and is broken, `moved_mw` from the start.

        A bus that is held on the edge of its band is still as far from leaving it as its
        units' `reserve` goes. Without that, it would always look like a limit just met.
        """
        branches = self._circuit.branch_count
        width = branches + 2 * self._circuit.node_count * self._voltage
        excess = np.full((len(rows), width), IGNORED)
        if self._thermal:
            excess[:, :branches] = self._overload(rows, voltage, moved_mw[:, None])
        if self._voltage:
            outside = self._outside_band(voltage) - self._allowance[rows]
            excess[:, branches:] = outside - reserve * (outside <= 0)
        return excess

    def _overload(self, rows: np.ndarray, voltage: np.ndarray, moved: np.ndarray) -> np.ndarray:
        flow, loading = self._circuit.branch_state(voltage)
        heading = np.sign(flow)
        change = (flow - self._start_mw[rows]) / np.where(moved == 0, 1.0, moved)
        further = heading * np.where(moved == 0, self._sensitivity[rows], change)
        # The sharing changes as units fill up, so a branch that was insensitive at the start
        # joins in if the transfer as a whole has loaded it by enough.
        joined = np.maximum(JOINING_STEEPNESS * (further - self._threshold), IGNORED)
        overload = np.where(self._may_join[rows], np.minimum(loading - 1, joined), IGNORED)
        # A flow that the transfer relieves is a negative loading: it may yet reverse and grow.
        along = heading * self._direction[rows]
        counts = (along > 0) | ((along < 0) & (further < 0))
        return np.where(counts, along * loading - 1, overload)

    def _outside_band(self, voltage: np.ndarray) -> np.ndarray:
        magnitude = np.abs(voltage)
        ceiling = np.minimum(self._circuit.max_voltage, 10.0)  # keeps differences finite
        return np.hstack([self._circuit.min_voltage - magnitude, magnitude - ceiling]) - ROUNDING_PU
