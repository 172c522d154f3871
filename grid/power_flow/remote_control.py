"""Remote voltage control: units that regulate the voltage of another bus.

The solver holds only the voltage of a unit's terminal bus. An outer loop around it finds the
set-points there that put the regulated buses on their targets in the case as saved. The units keep
those set-points during a transfer.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from ..model.grid import Grid
from ..model.network import Network
from .cases import PowerFlowCases, new_cases
from .solver import PowerFlow

MOST_ROUNDS = 25  # for each set of units that are at a reactive limit
TOLERANCE_PU = 1e-7  # The loop has converged when no set-point moves by more than this.
LONGEST_STEP_PU = 0.1
PROBE_PU = 1e-6  # Sensitivities are measured over this change of a set-point.
PROBES_AT_ONCE = 32


def remote_controls(case: Grid, nodes: np.ndarray) -> pd.DataFrame:
    """Lists the nodes whose units regulate another node.

    If any unit at a node regulates that node itself, the node is not listed.

    Args:
        case: The equipment.
        nodes: The node of each row of its buses.

    Returns:
        By controlling node: the `regulated` node, its target `vm_pu`, and the `mvar_share`.
    """
    units = case.units.query("regulates and in_service")
    node = nodes[units["at"]]
    regulated = np.where(units["regulated"] < 0, node, nodes[units["regulated"]])
    remote = (regulated != node) & (regulated >= 0)
    units = units.assign(node=node, regulated=regulated)
    units = units[remote & (node >= 0) & ~np.isin(node, node[~remote])]
    return units.groupby("node").agg({"regulated": "last", "vm_pu": "last", "mvar_share": "sum"})


def local_setpoints(network: Network, controls: pd.DataFrame) -> np.ndarray | None:
    """Finds the terminal voltages at which the units meet their remote targets.

    Units that regulate the same bus share the Mvar in proportion to `mvar_share`. A unit that
    would exceed a reactive limit stays at that limit, and leaves the target to the others.

    Args:
        network: The case as saved. The loop starts from its set-points and its solution.
        controls: The result of `remote_controls`.

    Returns:
        (nodes,), all set-points in pu, or None if the loop does not converge.
    """
    bus_branch, points = network.bus_branch, network.as_saved()
    regulation = network.equipment.regulation(points.unit_on)
    case = new_cases(bus_branch, network.equipment.node_power(points), regulation)
    slack = np.isin(np.arange(bus_branch.node_count), bus_branch.slacks)
    # A bus that holds its voltage by itself cannot be regulated from elsewhere.
    controls = controls[~(regulation.holds_voltage[0] | slack)[controls["regulated"]]]
    nodes = controls.index.to_numpy()
    if not len(nodes):
        return case.setpoint[0]
    loop = _RemoteControlLoop(PowerFlow(bus_branch, reactive_limits=False), case, controls)
    limit_mvar = np.full(len(nodes), np.nan)
    while (mvar := loop.run(limit_mvar)) is not None:
        allowed = mvar.clip(case.min_mvar[0, nodes], case.max_mvar[0, nodes])
        beyond = (allowed != mvar) & np.isnan(limit_mvar) & ~slack[nodes]
        if not beyond.any():
            return case.setpoint[0]
        limit_mvar[beyond] = allowed[beyond]
    return None


class _RemoteControlLoop:
    """Adjusts the set-points of the controlling nodes in one case, which it solves in place.

    It observes the voltage of each one's regulated bus, and the Mvar of each. The sensitivities of
    these to the set-points come from further power flows, and are renewed only if progress is slow.
    """

    def __init__(self, flow: PowerFlow, case: PowerFlowCases, controls: pd.DataFrame) -> None:
        self._flow, self._case = flow, case
        self._nodes, self._regulated = controls.index.to_numpy(), controls["regulated"].to_numpy()
        self._target_pu = controls["vm_pu"].to_numpy()
        self._mvar_share = controls["mvar_share"].to_numpy()
        self._sensitivity: np.ndarray | None = None

    def run(self, limit_mvar: np.ndarray) -> np.ndarray | None:
        """Returns each controlling node's Mvar once the targets are met, or None if they are not.

        `limit_mvar` is the reactive limit at which each of them stays, or NaN if it regulates.
        """
        conditions, wanted = self._conditions(limit_mvar)
        last_step_pu = np.inf
        for _ in range(MOST_ROUNDS):
            observed = self._observe(self._case)[0]
            if not self._case.solved[0]:
                return None
            if last_step_pu < TOLERANCE_PU:
                return observed[len(self._nodes) :]
            if self._sensitivity is None:
                self._sensitivity = self._measure_sensitivity(observed)
            try:
                error = wanted - conditions @ observed
                step = np.linalg.solve(conditions @ self._sensitivity, error)
            except np.linalg.LinAlgError:  # A unit has no influence on the bus that it regulates.
                return None
            step_pu = np.abs(step).max()
            if step_pu > last_step_pu / 3:
                self._sensitivity = None
            self._case.setpoint[0, self._nodes] += step / max(step_pu / LONGEST_STEP_PU, 1.0)
            last_step_pu = step_pu
        return None

    def _conditions(self, limit_mvar: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Returns A and b of the conditions A observed = b, one for each controlling node.

        Of the nodes that regulate one bus, the first meets the voltage target, and the others
        follow its Mvar in proportion to their shares. If their targets differ, the last prevails.
        """
        count, leaders = len(self._nodes), dict[int, int]()
        matrix, wanted = sparse.dok_array((count, 2 * count)), np.zeros(count)
        for row, bus in enumerate(self._regulated):
            if not np.isnan(limit_mvar[row]):
                matrix[row, count + row], wanted[row] = 1.0, limit_mvar[row]
                continue
            leader = leaders.setdefault(bus, row)
            matrix[leader, leader], wanted[leader] = 1.0, self._target_pu[row]
            if row != leader:
                matrix[row, count + row] = self._mvar_share[leader]
                matrix[row, count + leader] = -self._mvar_share[row]
        return matrix.tocsr(), wanted

    def _observe(self, cases: PowerFlowCases) -> np.ndarray:
        """Solves the cases. Returns a row for each: the regulated voltages, and then the Mvar."""
        self._flow.solve_far(cases, np.arange(len(cases.solved)), last_resort=True)
        mvar = (cases.injection[:, self._nodes] - cases.power[:, self._nodes]).imag
        return np.hstack([np.abs(cases.voltage[:, self._regulated]), mvar])

    def _measure_sensitivity(self, observed: np.ndarray) -> np.ndarray:
        """Returns the derivatives of what is observed (rows) by each set-point (columns)."""
        changes = []
        for first in range(0, len(self._nodes), PROBES_AT_ONCE):
            nodes = self._nodes[first : first + PROBES_AT_ONCE]
            probes = self._case.take(np.zeros(len(nodes), int))
            probes.setpoint[np.arange(len(nodes)), nodes] += PROBE_PU
            changes.append(self._observe(probes) - observed)
        return np.vstack(changes).T / PROBE_PU
