"""AC power flows for a batch of states: lightsim2grid's Newton solver, and PV-to-PQ switching.

Only the call to the solver is made state by state. All else is done for the whole batch at once,
which is what keeps Python's share of the time small.
"""

from dataclasses import dataclass, replace

import numpy as np
from lightsim2grid.algorithm import NRSing_KLU, ScalingPolicyType

from ..network.circuit import Circuit
from ..network.equipment import Regulation

TOLERANCE_MVA = 1e-6
MOST_ITERATIONS = 15
MOST_DAMPED_ITERATIONS = 50
MOST_SWITCHING_ROUNDS = 40
MOST_RELEASES = 2
MVAR_DEADBAND = 1e-4
VOLTAGE_DEADBAND = 1e-8


@dataclass
class States:
    """Solutions, or guesses at them. An unsolved row holds its last guess."""

    voltage: np.ndarray
    at_limit: np.ndarray  # per node: +1 at its highest Mvar, -1 at its lowest, else 0
    solved: np.ndarray

    @classmethod
    def guess(cls, voltage: np.ndarray, count: int) -> "States":
        rows = np.tile(voltage, (count, 1))
        return cls(rows, np.zeros(rows.shape, np.int8), np.zeros(count, bool))

    def __getitem__(self, rows: np.ndarray) -> "States":
        return States(self.voltage[rows], self.at_limit[rows], self.solved[rows])

    def __setitem__(self, rows: np.ndarray, other: "States") -> None:
        self.voltage[rows] = other.voltage
        self.at_limit[rows] = other.at_limit
        self.solved[rows] = other.solved

    def copy(self) -> "States":
        return self[np.arange(len(self.solved))]


class PowerFlow:
    def __init__(self, circuit: Circuit, reactive_limits: bool) -> None:
        self.circuit = circuit
        self._reactive_limits = reactive_limits
        # lightsim2grid refuses read-only arrays, and those from shared memory are.
        self._admittance = circuit.admittance.copy()
        self._slacks = circuit.slacks.astype(np.int32)
        self._free = ~np.isin(np.arange(circuit.node_count), circuit.slacks)
        self._slack_weights = ~self._free / len(self._slacks)
        self._node_types: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self._plain = NRSing_KLU()
        self._damped = NRSing_KLU()
        self._damped.set_scaling_policy(ScalingPolicyType.MaxVoltageChange)

    def solve_from_afar(self, power: np.ndarray, regulation: Regulation, guess: States) -> States:
        """For a rough guess: a state is given up only after a second try, in short steps."""
        states = self.solve(power, regulation, guess)
        failed = np.flatnonzero(~states.solved)
        if len(failed):
            fresh = States.guess(self.circuit.start, len(failed))
            states[failed] = self.solve(power[failed], regulation[failed], fresh, damped=True)
        return states

    def solve(
        self, power: np.ndarray, regulation: Regulation, guess: States, damped: bool = False
    ) -> States:
        """Solves each row, and again for as long as a node changes between PV and PQ.

        A node that goes back and forth cannot hold its voltage, and as PQ it is on the lower
        branch of its curve. That is a limit-induced collapse, and the row has no solution.
        """
        regulating = regulation.holds_voltage & self._free
        if not self._reactive_limits:
            voltage, solved = self._newton(power, regulating, guess.voltage, damped)
            return States(voltage, guess.at_limit, solved)

        states = guess.copy()
        releases = np.zeros(power.shape, np.int8)
        rows = np.arange(len(power))
        for _ in range(MOST_SWITCHING_ROUNDS):
            side, here, scheduled = states.at_limit[rows], regulation[rows], power[rows]
            scheduled.imag += np.where(
                side > 0, here.max_mvar, np.where(side < 0, here.min_mvar, 0)
            )
            holding = regulating[rows] & (side == 0)
            voltage, solved = self._newton(scheduled, holding, states.voltage[rows], damped)
            wanted = self._switched(voltage, side, scheduled, here)
            releases[rows] += (side != 0) & (wanted == 0)
            solved &= releases[rows].max(axis=1) <= MOST_RELEASES
            states[rows] = States(voltage, wanted, solved)
            rows = rows[solved & (wanted != side).any(axis=1)]
            if not len(rows):
                break
        states.solved[rows] = False
        return states

    def solve_predicted(self, power: np.ndarray, regulation: Regulation, guess: States) -> States:
        """For a close guess, which already shows most of the nodes that are about to switch."""
        if self._reactive_limits:
            at_limit = self._switched(guess.voltage, guess.at_limit, power, regulation)
            guess = replace(guess, at_limit=at_limit)
        return self.solve(power, regulation, guess)

    def voltage_reserve(
        self, power: np.ndarray, regulation: Regulation, states: States
    ) -> np.ndarray:
        """Roughly how many pu each node's spare Mvar could raise it, then lower it. At most 1."""
        mvar = self.circuit.node_power(states.voltage).imag - power.imag
        spare = np.array([regulation.max_mvar - mvar, mvar - regulation.min_mvar])
        stiffness = np.abs(self._admittance.diagonal()).clip(1)
        reserve = np.where(self._free & self._reactive_limits, (spare / stiffness).clip(0, 1), 1)
        holding = (regulation.holds_voltage & (states.at_limit == 0)) | ~self._free
        return np.concatenate(reserve * holding, axis=1)

    def _switched(
        self, voltage: np.ndarray, side: np.ndarray, power: np.ndarray, regulation: Regulation
    ) -> np.ndarray:
        """The Mvar limit that each node belongs at, going by these voltages."""
        mvar = self.circuit.node_power(voltage).imag - power.imag
        holding = regulation.holds_voltage & self._free & (side == 0)
        can_hold_again = side * (np.abs(voltage) - self.circuit.setpoint) > VOLTAGE_DEADBAND
        wanted = np.where(can_hold_again, np.int8(0), side)
        wanted[holding & (mvar > regulation.max_mvar + MVAR_DEADBAND)] = 1
        wanted[holding & (mvar < regulation.min_mvar - MVAR_DEADBAND)] = -1
        return wanted

    def _newton(
        self, power: np.ndarray, holding: np.ndarray, guess: np.ndarray, damped: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        solver = self._damped if damped else self._plain
        iterations = MOST_DAMPED_ITERATIONS if damped else MOST_ITERATIONS
        admittance, slacks, weights = self._admittance, self._slacks, self._slack_weights
        voltage = guess * np.where(holding | ~self._free, self.circuit.setpoint / np.abs(guess), 1)
        solved = np.zeros(len(power), bool)
        for row, (start, injection, held) in enumerate(zip(voltage, power, holding, strict=True)):
            pv, pq = self._pv_and_pq(held)
            solver.reset()
            if solver.compute_pf(
                admittance, start, injection, slacks, weights, pv, pq, iterations, TOLERANCE_MVA
            ):
                voltage[row] = solver.get_V()
                solved[row] = True
        return voltage, solved

    def _pv_and_pq(self, holding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        key = holding.tobytes()
        if key not in self._node_types:
            pv, pq = np.flatnonzero(holding), np.flatnonzero(self._free & ~holding)
            self._node_types[key] = pv.astype(np.int32), pq.astype(np.int32)
        return self._node_types[key]
