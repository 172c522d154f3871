"""The PV curve of one transfer, and the loading of a branch along it."""

from dataclasses import dataclass

import numpy as np

from ..model.points import OperatingPoints
from ..power_flow.cases import PowerFlowCases, model_of
from .limits import HIGHEST_PU
from .outages import TransferCases
from .search import OVERLOADED
from .simulator import Simulator
from .solutions import INTACT, LimitKind, Solutions

# These values affect only the plot.
POINTS = 60
OVERSHOOT = 0.2  # The curve extends beyond the limit by this fraction of the transfer.
SHORTEST_SPAN_MW = 10.0
# Extra points just before the limit resolve the nose of the PV curve.
NEAR_LIMIT = np.geomspace(1e-5, 0.05, 12)


@dataclass(frozen=True)
class Curve:
    """One bus's voltage and one branch's loading, intact or after the limiting contingency."""

    transfer_mw: np.ndarray
    bus: str
    voltage: np.ndarray
    band: tuple[float, float] | None  # None if voltage limits do not apply
    branch: str | None  # None if the transfer increases the loading of no rated branch
    loading: np.ndarray
    is_overloaded: bool  # The branch is overloaded at the limit, so its rating does not count.


def trace_curve(
    simulator: Simulator, point: OperatingPoints, solutions: Solutions, column: int, balance: bool
) -> Curve | None:
    """Solves the power flow along one flowgate's transfer, to a little beyond its limit.

    Args:
        simulator: The grid and its flowgates.
        point: A batch of one operating point.
        solutions: The simulator's results for that point.
        column: The flowgate's index.
        balance: The value that was passed to `Simulator.solve` to get `solutions`.

    Returns:
        The curve, or None if fewer than two of its points have a solution.
    """
    if not solutions.solved[0]:
        return None
    simulator = simulator.configured(point.configurations[0])
    flow, outage = simulator.power_flow(), solutions.contingency[0, column]
    batch = simulator.transfer_cases(flow, simulator.base_cases(flow, point, balance))
    limit_mw = solutions.transfer_mw[0, column]
    solved = _solutions(batch, column, outage, limit_mw)
    if len(solved) < 2:
        return None

    bus_branch, limits = simulator.bus_branch, simulator.rules.limits
    if outage != INTACT:
        bus_branch = bus_branch.with_emergency_ratings()
    x, magnitude = np.array(list(solved)), np.abs([case.voltage[0] for case in solved.values()])
    states = (
        model_of(bus_branch, c, 0).branch_state(c.voltage, c.branch_on) for c in solved.values()
    )
    loading = np.vstack([state[1] for state in states])
    at_limit = loading[np.abs(x - limit_mw).argmin()]
    kind, element = solutions.kind[0, column], solutions.element[0, column]
    voltage_drop = np.where(bus_branch.is_bus, magnitude[0] - magnitude[-1], -np.inf)
    node = element if kind in (LimitKind.VOLTAGE, LimitKind.COLLAPSE) else voltage_drop.argmax()
    rising = np.where(loading[-1] > loading[0] + 1e-3, at_limit, 0.0)
    branch = element if kind == LimitKind.THERMAL else rising.argmax()
    overloaded = (at_limit > OVERLOADED) & ("thermal" in limits) & solutions.feasible[0, column]
    lowest, highest = simulator.limits.band[column, int(outage != INTACT), :, node]
    return Curve(
        transfer_mw=x,
        bus=bus_branch.node_names[node],
        voltage=magnitude[:, node],
        band=(lowest, highest) if lowest > -HIGHEST_PU else None,
        branch=bus_branch.branch_names[branch]
        if kind == LimitKind.THERMAL or rising.any()
        else None,
        loading=loading[:, branch],
        is_overloaded=bool(overloaded[branch]),
    )


def _solutions(
    batch: TransferCases, column: int, outage: int, limit_mw: float
) -> dict[float, PowerFlowCases]:
    """Returns the solved case at each MW of transfer that has a solution."""
    row = np.zeros(1, int)
    flows = batch.case(row + column, None if outage == INTACT else row + outage)
    span, transfers = max(abs(limit_mw), SHORTEST_SPAN_MW), batch.transfers
    first = max(limit_mw - OVERSHOOT * span, transfers.least_mw[column]) if limit_mw < 0 else 0.0
    last = min(max(limit_mw, 0) + OVERSHOOT * span, transfers.most_mw[column])
    near, solved = (limit_mw - span * NEAR_LIMIT).clip(first), {}
    latest = flows.cases.take(row)
    for x in np.unique([*np.linspace(first, last, POINTS), *near, limit_mw]):
        flows.cases.voltage[:], flows.cases.at_limit[:] = latest.voltage, latest.at_limit
        flows.solve(row, np.array([x]))
        if flows.cases.solved[0]:
            solved[x] = latest = flows.cases.take(row)
        elif x > limit_mw:
            break
    return solved
