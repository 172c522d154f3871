"""The PV curve of one transfer, and the warnings that explain where the transfer ends."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...common.wording import listed
from ..model.points import OperatingPoints
from .outages import TransferCases
from .simulator import Simulator
from .solutions import INTACT, Kind, Solutions

POINTS = 60
OVERSHOOT = 0.2  # The curve goes on beyond the limit by this share of the transfer.
SHORTEST_SPAN_MW = 10.0
NEAR_LIMIT = np.geomspace(1e-5, 0.05, 12)  # Extra points before the limit resolve a nose.
OVERLOADED = 1.001


@dataclass(frozen=True)
class Curve:
    """One bus's voltage and one branch's loading, intact or after the limiting contingency."""

    transfer_mw: np.ndarray
    bus: str
    voltage: np.ndarray
    band: tuple[float, float] | None  # None where voltage is no limit
    branch: str | None  # None where no rated branch is loaded further
    loading: np.ndarray
    overloads: dict[str, float]  # overloaded branches that do not count, the worst first


def trace_curve(
    simulator: Simulator, point: OperatingPoints, solutions: Solutions, column: int, balance: bool
) -> Curve | None:
    """Solves the power flow along one flowgate's transfer, to a little beyond its limit.

    Args:
        simulator: The grid and its flowgates.
        point: A batch of one operating point.
        solutions: The simulator's results for that point.
        column: The flowgate's index.
        balance: The same value as `solutions` were found with.

    Returns:
        The curve, or None if fewer than two of its points have a solution.
    """
    if not solutions.solved[0]:
        return None
    simulator = simulator.configured(point.configurations[0])
    flow, outage = simulator.power_flow(), solutions.contingency[0, column]
    batch = simulator.transfer_cases(flow, simulator.base_cases(flow, point, balance))
    limit_mw = solutions.transfer_mw[0, column]
    voltages, branch_on = _voltages(batch, column, outage, limit_mw)
    if len(voltages) < 2:
        return None

    bus_branch, limits = simulator.bus_branch, simulator.rules.limits
    if outage != INTACT:
        bus_branch = bus_branch.with_emergency_ratings()
    x, voltage = np.array(list(voltages)), np.array(list(voltages.values()))
    magnitude, loading = np.abs(voltage), bus_branch.branch_state(voltage, branch_on)[1]
    at_limit = loading[np.abs(x - limit_mw).argmin()]
    kind, element = solutions.kind[0, column], solutions.element[0, column]
    voltage_drop = np.where(bus_branch.is_bus, magnitude[0] - magnitude[-1], -np.inf)
    node = element if kind in (Kind.VOLTAGE, Kind.COLLAPSE) else voltage_drop.argmax()
    rising = np.where(loading[-1] > loading[0] + 1e-3, at_limit, 0.0)
    branch = element if kind == Kind.THERMAL else rising.argmax()
    overloaded = (at_limit > OVERLOADED) & ("thermal" in limits) & solutions.cleared[0, column]
    worst_first = [row for row in np.argsort(-at_limit) if overloaded[row]]
    band = bus_branch.min_voltage[node], bus_branch.max_voltage[node]
    return Curve(
        transfer_mw=x,
        bus=bus_branch.node_names[node],
        voltage=magnitude[:, node],
        band=band if "voltage" in limits else None,
        branch=bus_branch.branch_names[branch] if kind == Kind.THERMAL or rising.any() else None,
        loading=loading[:, branch],
        overloads={bus_branch.branch_names[row]: float(at_limit[row]) for row in worst_first},
    )


def _voltages(
    batch: TransferCases, column: int, outage: int, limit_mw: float
) -> tuple[dict[float, np.ndarray], np.ndarray]:
    """Returns the voltages by MW of transfer, and the branches that are in service."""
    transfer, row = np.array([column]), np.zeros(1, int)
    last_solved, schedules = (
        batch.intact(transfer) if outage == INTACT else batch.after(transfer, np.array([outage]))
    )
    span, transfers = max(abs(limit_mw), SHORTEST_SPAN_MW), batch.transfers
    first = max(limit_mw - OVERSHOOT * span, transfers.least_mw[column]) if limit_mw < 0 else 0.0
    last = min(max(limit_mw, 0) + OVERSHOOT * span, transfers.most_mw[column])
    near, voltages = (limit_mw - span * NEAR_LIMIT).clip(first), {}
    for x in np.unique([*np.linspace(first, last, POINTS), *near, limit_mw]):
        cases = last_solved.take(row)
        batch.solve(cases, schedules, row, np.array([x]))
        if cases.solved[0]:
            last_solved, voltages[x] = cases, cases.voltage[0]
        elif x > limit_mw:
            break
    return voltages, last_solved.branch_on


# What an engineer should know before relying on one state's transfer capabilities.


def cautions(curves: dict[str, Curve | None], solutions: Solutions) -> Iterator[str]:
    """Yields what an engineer should know before relying on one state's transfer capabilities.

    Args:
        curves: Each flowgate's curve by its name, in the simulator's order.
        solutions: The simulator's results for the one state.
    """
    if not solutions.solved[0]:
        yield "the power flow does not converge in this state, so every flowgate is insecure"
        return
    for flowgate, (name, curve) in enumerate(curves.items()):
        if trouble := _trouble(solutions, flowgate):
            yield f"{name}: {trouble}"
        if curve and curve.overloads:
            branches = listed(
                f"{branch} ({share:.0%})" for branch, share in curve.overloads.items()
            )
            yield (
                f"{name}: overloaded at the limit, but loaded by the transfer too little to count "
                f"(transfer.min_sensitivity): {branches}"
            )


def _trouble(solutions: Solutions, flowgate: int) -> str | None:
    broken = f"a limit is broken before any transfer ({solutions.limit(0, flowgate)})"
    if not solutions.cleared[0, flowgate]:
        return f"{broken}, and no transfer the other way clears it, so the TTC is 0"
    if solutions.transfer_mw[0, flowgate] < 0:
        return broken
    if solutions.ttc_mw[0, flowgate] < solutions.flow_mw[0, flowgate]:
        return "the transfer lowers its flow. Are its branches written backward?"
    if solutions.ttc_mw[0, flowgate] <= 0:
        return "its flow is still reversed at the limit, which counts as insecure"
    return None
