"""The power flow of a network as its file saved it, which later power flows start from."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...common.errors import InputError
from ..model.first_guess import linear_guess
from ..model.network import Network, with_bus_branch, with_outputs
from ..model.points import OperatingPoints
from .solver import PowerFlow, States

LIGHT_LOAD = 0.2  # a case with no solution even at this share of its load is refused
USUAL_LOSSES = 0.02  # of the load; only a first guess
SUSPECT_PU = 0.7  # a solution with a bus below this may be on the lower branch of its curve
MOST_FAILED_STEPS = 4
MOST_SHARING_ROUNDS = 8
SLACK_EXCESS = 0.1  # of the slack's capacity; beyond this, the case counts as unbalanced


class SavedFlow:
    """Solves one state at a time, with the units on that the file has on."""

    def __init__(self, network: Network, reactive_limits: bool = False) -> None:
        self._bus_branch, self._equipment = network.bus_branch, network.equipment
        self._flow = PowerFlow(network.bus_branch, reactive_limits)
        self._regulation = network.equipment.regulation(network.as_saved().unit_on)

    def solve(self, points: OperatingPoints, start: np.ndarray) -> np.ndarray | None:
        """The (nodes,) complex voltages, or None if Newton's method finds none from `start`."""
        power = self._equipment.node_power(points)
        states = self._flow.solve(power, self._regulation, States.guess(start, 1))
        return states.voltage[0] if states.solved[0] else None

    def search(self, points: OperatingPoints) -> np.ndarray | None:
        """As `solve`, from the file's voltages if they are not flat, and from a linear guess."""
        start = self._bus_branch.start
        found = self.solve(points, start) if np.ptp(np.angle(start)) > 0 else None
        if found is not None and np.abs(found).min() > SUSPECT_PU:
            return found
        power, holding = self._equipment.node_power(points), self._regulation.holds_voltage
        other = self.solve(points, linear_guess(self._bus_branch, power[0], holding[0]))
        solutions = [voltage for voltage in (found, other) if voltage is not None]
        return max(solutions, key=lambda voltage: np.abs(voltage).min(), default=None)


def solve_as_saved(network: Network, shared_slack: bool = False) -> tuple[Network, bool]:
    """The network with its solution as the circuit's `start`, and whether it has one.

    The slacks' outputs become those of that solution, which ignores reactive limits. Where there
    is none, `start` solves a balanced or lighter case: a dispatch may still give states that solve.

    Args:
        shared_slack: All units share the imbalance by capacity, in place of the slack alone.
    """
    flow, saved = SavedFlow(network), network.as_saved()
    points = _balanced(network, saved) if shared_slack else saved
    voltage = flow.search(points)
    if voltage is None:
        easier, start = _easier_case(network, flow)
        if (voltage := _continued(flow, easier, points, start)) is None:
            return with_bus_branch(network, start=start), False
    for _ in range(MOST_SHARING_ROUNDS * shared_slack):
        rest, better = _slack_mw(network, points, voltage), points
        island = network.bus_branch.islands_without([])[network.equipment.unit_node]
        for number in np.unique(island[rest != 0]):
            better = _shared(network, better, rest[island == number].sum(), island == number)
        if np.abs(rest).max() < 1e-4 or (found := flow.solve(better, voltage)) is None:
            break
        points, voltage = better, found
    outputs = points.unit_mw[0] + _slack_mw(network, points, voltage)
    return with_bus_branch(with_outputs(network, outputs), start=voltage), True


def imbalance_warnings(network: Network, solved: bool) -> Iterator[str]:
    """Says if the case has no solution, or if a slack gives far more or less than it can."""
    units, name = network.units[network.units["in_service"]], network.name
    if not solved:
        yield (
            f"{name}: the power flow does not converge as saved. The units are saved at "
            f"{units['p_mw'].sum():,.0f} MW for {network.loads['p_mw'].sum():,.0f} MW of load, "
            "and the slack has to make up the difference"
        )
        return
    node = network.buses["node"][units["bus"]].to_numpy()
    for slack in network.bus_branch.slacks:
        mw, least, most = units.loc[node == slack, ["p_mw", "min_mw", "max_mw"]].sum()
        allowed = max(1.0, SLACK_EXCESS * abs(most if np.isfinite(most) else mw))
        if mw > most + allowed or mw < least - allowed:
            limit = f"maximum of {most:,.1f}" if mw > most else f"minimum of {least:,.1f}"
            yield (
                f"{name}: the case is not balanced as saved: the slack at bus "
                f"{network.bus_branch.node_names[slack]} gives {mw:,.1f} MW, against a {limit}"
            )


def _slack_mw(network: Network, points: OperatingPoints, voltage: np.ndarray) -> np.ndarray:
    """(units,): what the power flow adds to each slack node's first slack unit."""
    rest = (network.bus_branch.node_power(voltage[None]) - network.equipment.node_power(points))[0]
    slacks = np.flatnonzero(network.units["slack"] & network.units["in_service"])
    nodes, first = np.unique(network.equipment.unit_node[slacks], return_index=True)
    extra = np.zeros(len(network.units))
    extra[slacks[first]] = rest.real[nodes]
    return extra


def _shared(
    network: Network, points: OperatingPoints, mw: float, among: np.ndarray | bool = True
) -> OperatingPoints:
    """The running units take `mw` more by their capacity, as far as their limits allow."""
    equipment, output = network.equipment, points.unit_mw[0]
    limit = equipment.unit_max_mw if mw > 0 else equipment.unit_min_mw
    room = (np.sign(mw) * np.nan_to_num(limit - output)).clip(0) * (among & (output != 0))
    shares = np.zeros(len(output))
    while (weights := equipment.unit_capacity * (shares < room)).any():
        if (left := abs(mw) - shares.sum()) < 1e-9:
            break
        shares = np.minimum(shares + left * weights / weights.sum(), room)
    return replace(points, unit_mw=(output + np.sign(mw) * shares)[None])


def _shortfall(network: Network, points: OperatingPoints) -> float:
    return USUAL_LOSSES * points.load_mw.sum() - network.equipment.node_power(points).real.sum()


def _balanced(network: Network, points: OperatingPoints) -> OperatingPoints:
    """Roughly balanced, if the imbalance is far more than losses explain."""
    shortfall = _shortfall(network, points)
    far = abs(shortfall) > 2 * USUAL_LOSSES * points.load_mw.sum()
    return _shared(network, points, shortfall) if far else points


def _easier_case(network: Network, flow: SavedFlow) -> tuple[OperatingPoints, np.ndarray]:
    saved = network.as_saved()
    balanced = _shared(network, saved, _shortfall(network, saved))
    for share in (1.0, 0.6, LIGHT_LOAD):
        points = replace(balanced, unit_mw=balanced.unit_mw * share, load_mw=saved.load_mw * share)
        if (voltage := flow.search(points)) is not None:
            return points, voltage
    raise InputError(
        f"{network.name}: the power flow does not converge, as saved or at {LIGHT_LOAD:.0%} "
        "of its load. Check the impedances, taps and voltage set-points."
    )


def _continued(
    flow: SavedFlow, origin: OperatingPoints, goal: OperatingPoints, voltage: np.ndarray
) -> np.ndarray | None:
    """Follows the solution from `origin` to `goal`, in steps that halve when one fails."""
    done, step = 0.0, 0.5
    while done < 1 and step > 0.5 ** (MOST_FAILED_STEPS + 1):
        left = max(1 - done - step, 0)
        points = replace(
            goal,
            unit_mw=goal.unit_mw + left * (origin.unit_mw - goal.unit_mw),
            load_mw=goal.load_mw + left * (origin.load_mw - goal.load_mw),
        )
        if (found := flow.solve(points, voltage)) is None:
            step /= 2
        else:
            done, voltage = 1 - left, found
    return voltage if done == 1 else None
