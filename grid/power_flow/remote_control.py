"""Remote voltage control: units and converters that regulate the voltage of another bus.

Newton's method can hold the voltage only at the bus where the Mvar are injected. The regulated bus
is therefore made a PV node with a fictitious Mvar source, and the controlling nodes become PQ
nodes. The outer loop moves Mvar from the fictitious source to the controlling nodes until the
source supplies none. The source's reactive range is the controllers' remaining reserve. When they
are all at their limits, the solver's usual switch from PV to PQ thus releases the regulated
voltage.

For example, two units with equal weights supply 20 Mvar each, and the source needs 30 Mvar to hold
the bus. The correction is +15 Mvar for each unit. A little of that is lost on the way to the bus,
so the next round makes a smaller correction.
"""

import numpy as np

from ..model.equipment import Equipment
from .cases import PQ, PV, SLACK, PowerFlowCases
from .sharing import share_batch
from .solver import PowerFlow

AT_LIMIT_MVAR = 0.01  # Controllers with less reserve than this are at their limit (a judgement).


class RemoteVoltageControl:
    """The outer loop of remote voltage control, for a batch of cases. It is a `ContinuousControl`.

    Constructing it changes the bus types in `cases`. Each regulated bus is normally held at the
    voltage that it has in `cases`, and its controlling nodes share any additional Mvar in
    proportion to their `mvar_share`. The network file's target is used instead if the controllers
    are at a reactive limit in `cases` and cannot reach that target. A node at which any equipment
    regulates locally stays a PV node. It is neither a remote controller nor regulated remotely.

    Private arrays are (cases, regulated nodes, controllers of each), and `row`, `bus` and `place`
    index those three axes. They are padded with controllers of zero weight.

    Args:
        flow: The solver.
        equipment: The network's equipment, which must have `remote_regulators`.
        cases: The batch, holding the most recent solution, in which each controller is a PV node.
        unit_on: (cases, units), true for the units that are running.
        mvar: (cases, nodes), the Mvar that voltage regulation supplies in that solution.
        to_target: (cases, regulators), true where the file's target is always used.
        from_zero: If true, the controllers share their total Mvar, and not only the change from
            `mvar`.

    Attributes:
        values: (cases, regulated nodes × controllers of each), the Mvar of each controller.
        regulated: The regulated nodes.
        stopped: (cases, regulated nodes), true where the control hunted and was stopped.
    """

    def __init__(
        self,
        flow: PowerFlow,
        equipment: Equipment,
        cases: PowerFlowCases,
        unit_on: np.ndarray,
        mvar: np.ndarray,
        to_target: np.ndarray | None = None,
        from_zero: bool = False,
    ) -> None:
        remote = equipment.remote_regulators
        assert remote is not None
        self.regulated, group = np.unique(remote.regulated_node, return_inverse=True)
        self._node, member = _members(group, equipment.regulator_node[remote.regulator])
        self._weights = _weights(equipment, cases, unit_on, group, member, self._node.shape)
        self._active = self._weights > 0
        self.stopped = np.zeros(self._active.shape[:2], bool)
        self._is_slack = self._active & (cases.role[:, self._node] == SLACK)
        self._base_pu = np.abs(cases.voltage[:, self._node])
        # Half of the row's admittance sum is about |Y_ii|, a rough dQ/dV of the node.
        self._mvar_per_pu = flow.plan.admittance_sum[flow.plan.place[self._node]] / 2
        limits = np.array([cases.min_mvar[:, self._node], cases.max_mvar[:, self._node]])
        limits[0, self._is_slack | (not flow.reactive_limits)] = -np.inf
        limits[1, self._is_slack | (not flow.reactive_limits)] = np.inf
        self._limits = np.where(self._active, limits, 0.0)
        self._base_mvar = mvar[:, self._node].clip(*self._limits)
        self._shared_from = (self._base_mvar * (not from_zero)).clip(*self._limits)
        self.values = self._base_mvar.reshape(len(mvar), -1).copy()

        present = np.abs(cases.voltage[:, self.regulated])
        target = np.zeros(len(self.regulated))
        target[group] = remote.target_pu
        # `side` is +1 where the controllers are all at their upper limit and the bus is still below
        # its target, and −1 in the opposite situation.
        down, up = np.abs(self._limits - self._base_mvar).sum(axis=3) < AT_LIMIT_MVAR
        side = (up & (target > present)).astype(np.int8) - (down & (target < present))
        uses_target = side != 0
        if to_target is not None:
            keeps_voltage = np.zeros(present.shape, bool)
            np.logical_or.at(keeps_voltage.T, group, ~to_target[:, remote.regulator].T)
            uses_target |= ~keeps_voltage
        row, bus = np.nonzero(self._active.any(axis=2))
        at = row, self.regulated[bus]
        cases.role[at], cases.at_limit[at] = PV, side[row, bus]
        cases.setpoint[at] = np.where(uses_target, target, present)[row, bus]
        row, bus, place = np.nonzero(self._active & ~self._is_slack)
        cases.role[row, self._node[bus, place]] = PQ
        self._set_reserves(cases, np.arange(len(mvar)))

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        mvar = self._set_reserves(cases, rows)
        index, bus, place = np.nonzero(self._active[rows] & ~self._is_slack[rows])
        cases.power[rows[index], self._node[bus, place]] += 1j * mvar[index, bus, place]
        # The slack must keep a fixed voltage, so its Mvar are steered through its set-point.
        index, bus, place = np.nonzero(self._is_slack[rows])
        rise = (mvar - self._base_mvar[rows]) / self._mvar_per_pu
        setpoint = (self._base_pu[rows] + rise)[index, bus, place]
        cases.setpoint[rows[index], self._node[bus, place]] = setpoint

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        unscheduled = (cases.injection[rows] - cases.power[rows]).imag
        base, limits = self._shared_from[rows], self._limits[:, rows]
        mvar = np.where(self._is_slack[rows], unscheduled[:, self._node], self._mvar(rows))
        # The Mvar to share are the controllers' present change plus the fictitious source's output.
        extra_mvar = (mvar - base).sum(axis=2) + unscheduled[:, self.regulated]
        reserve = np.where(extra_mvar[..., None] > 0, limits[1] - base, base - limits[0])
        shares = share_batch(
            self._weights[rows], reserve, np.minimum(np.abs(extra_mvar), reserve.sum(axis=2))
        )
        return np.asarray(base + np.sign(extra_mvar)[..., None] * shares - mvar).reshape(
            len(rows), -1
        )

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """Makes the controllers of each hunting bus hold their terminal voltages instead."""
        stops = np.zeros(self._active.shape, bool)
        stops[rows] = hunts.reshape(len(rows), *self._node.shape).any(axis=2, keepdims=True)
        stops &= self._active
        row, bus, place = np.nonzero(stops)
        at = row, self._node[bus, place]
        cases.role[at] = np.where(self._is_slack[stops], SLACK, PV)
        cases.setpoint[at], cases.at_limit[at] = np.abs(guess[at]), 0
        cases.role[row, self.regulated[bus]] = PQ
        self.stopped[row, bus] = True
        for values in (
            self._active,
            self._is_slack,
            self._weights,
            self._shared_from,
            *self._limits,
        ):
            values[stops] = 0

    def release(self, cases: PowerFlowCases, plain: PowerFlowCases) -> None:
        """Sets the terminal set-points in `plain` so that local control gives the same solution."""
        row, bus, place = np.nonzero(self._active & cases.solved[:, None, None])
        at = row, self._node[bus, place]
        plain.setpoint[at], plain.at_limit[at] = np.abs(cases.voltage[at]), 0
        plain.at_limit[row, self.regulated[bus]] = 0

    def _mvar(self, rows: np.ndarray) -> np.ndarray:
        return self.values[rows].reshape(len(rows), *self._node.shape)

    def _set_reserves(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        """Sets each regulated node's Mvar range to its controllers' reserve. Returns their Mvar."""
        mvar = self._mvar(rows).clip(*self._limits[:, rows])
        self.values[rows] = mvar.reshape(len(rows), -1)
        index, bus = np.nonzero(self._active[rows].any(axis=2))
        at = rows[index], self.regulated[bus]
        reserves = (self._limits[:, rows] - mvar).sum(axis=3)
        cases.min_mvar[at], cases.max_mvar[at] = reserves[:, index, bus]
        return mvar


def _members(group: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each group's controlling nodes (padded), and each regulator's index among them."""
    pairs, pair = np.unique(np.column_stack([group, node]), axis=0, return_inverse=True)
    place = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    nodes = np.zeros((group.max() + 1, place.max() + 1), int)
    nodes[pairs[:, 0], place] = pairs[:, 1]
    return nodes, place[pair.ravel()]


def _weights(
    equipment: Equipment,
    cases: PowerFlowCases,
    unit_on: np.ndarray,
    group: np.ndarray,
    member: np.ndarray,
    shape: tuple[int, ...],
) -> np.ndarray:
    """Returns each controller's weight in sharing Mvar, or 0 if it does not regulate remotely."""
    remote, regulator_node = equipment.remote_regulators, equipment.regulator_node
    assert remote is not None
    on = np.ones((len(unit_on), len(regulator_node)), bool)
    on[:, : unit_on.shape[1]] = unit_on
    # If the regulators at one node have different regulated buses, one that regulates its terminal
    # takes precedence. Otherwise the last one does.
    row, regulator = np.nonzero(on[:, remote.regulator])
    node, chosen = regulator_node[remote.regulator], np.full(cases.role.shape, -1)
    chosen[row, node[regulator]] = group[regulator]
    is_local = on & (regulator_node >= 0)
    is_local[:, remote.regulator] = False
    row, regulator = np.nonzero(is_local)
    chosen[row, regulator_node[regulator]] = -1

    active = on[:, remote.regulator] & (chosen[:, node] == group)
    active &= np.isin(cases.role[:, node], (PV, SLACK))
    active &= cases.role[:, remote.regulated_node] == PQ
    weights = np.zeros((len(unit_on), *shape))
    np.add.at(np.moveaxis(weights, 0, -1), (group, member), (active * remote.mvar_share).T)
    return weights
