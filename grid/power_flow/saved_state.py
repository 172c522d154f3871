"""The power flow of a network as its file saved it, and its comparison with the saved solution.

Later power flows start from this solution. The comparison is a check of the whole import.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...common.errors import InputError
from ...common.wording import listed
from ..model.compiling import saved_voltages
from ..model.first_guess import linear_guess, with_missing_voltages
from ..model.network import Network, with_bus_branch, with_outputs, with_tables
from ..model.points import OperatingPoints
from .base_case import BaseControls, solve_with_distributed_slack, synchronous_areas
from .cases import PowerFlowCases, new_cases
from .sharing import share_out
from .solver import PowerFlow

# These values are judgements, except where a comment gives a source.
LIGHT_LOAD = 0.2  # A network is refused if it has no solution even at this fraction of its load.
USUAL_LOSSES = 0.02  # The first guess at the losses, as a share of the load.
# A solution with a bus below this may be on the lower branch of its PV curve. For a load at unity
# power factor behind a reactance, the nose is at 1/√2 of the source voltage.
LOWER_BRANCH_PU = 0.7
MOST_FAILED_STEPS = 4  # how often the continuation may halve its step
# A saved solution counts as balanced if each slack's output changes by no more than this. The value
# is twice the 1 MW that OpenLoadFlow itself leaves on the slack.
SOLVED_IMBALANCE_MW = 2.0
# If the saved voltages satisfy the MW balance at every bus, our losses may differ from the file's
# by this fraction of the load. Such a difference comes from our model, so it is not treated as an
# imbalance of the case.
MODEL_LOSS_ERROR = 0.001
# A slack is reported if it is outside its MW range by this fraction of its capacity.
SLACK_EXCESS = 0.1
RESERVE_MVAR = 0.5  # A unit with less than this to spare is taken to be at its reactive limit.
# Our solution agrees with the saved one if every bus is within these tolerances.
VOLTAGE_TOLERANCE_PU = 0.003
ANGLE_TOLERANCE_DEGREES = 0.3


class SavedFlow:
    """Solves one operating point at a time, with the unit statuses that the file saved."""

    def __init__(self, network: Network, reactive_limits: bool = False) -> None:
        self._bus_branch, self._equipment = network.bus_branch, network.equipment
        self._flow = PowerFlow(network.bus_branch, reactive_limits)
        self._regulation = network.equipment.regulation(network.as_saved().unit_on)

    def solve(self, points: OperatingPoints, start: np.ndarray) -> np.ndarray | None:
        """Returns the (nodes,) complex voltages, or None if it does not converge from `start`."""
        case = self._case(points, start)
        self._flow.solve_with_fallback(case, np.arange(1))
        return case.voltage[0] if case.solved[0] else None

    def search(self, points: OperatingPoints) -> np.ndarray | None:
        """Returns the (nodes,) complex voltages of a solution, or None if it finds none.

        It starts from the file's voltages, unless they are a flat start. If that fails or gives a
        very low voltage, it also starts from a linear guess, and keeps the solution whose lowest
        voltage is higher.
        """
        start = self._bus_branch.start
        found = self.solve(points, start) if np.ptp(np.angle(start)) > 0 else None
        if found is not None and np.abs(found).min() > LOWER_BRANCH_PU:
            return found
        power, holding = self._equipment.node_power(points), self._regulation.holds_voltage
        other = self.solve(points, linear_guess(self._bus_branch, power[0], holding[0]))
        solutions = [voltage for voltage in (found, other) if voltage is not None]
        return max(solutions, key=lambda voltage: np.abs(voltage).min(), default=None)

    def balance(
        self, points: OperatingPoints, start: np.ndarray
    ) -> tuple[OperatingPoints, np.ndarray] | None:
        """Solves with a distributed slack. Returns the new outputs and the voltages, or None.

        The rules are OpenLoadFlow's. A unit takes no part if it is at 0 MW or outside its MW range,
        and no unit changes between generating and pumping.
        """
        equipment, output = self._equipment, points.unit_mw[0]
        least, most = equipment.unit_min_mw, equipment.unit_max_mw
        sharing = (output != 0) & (least <= output) & (output <= most) & (equipment.unit_node >= 0)
        equipment = replace(
            equipment,
            unit_min_mw=np.where(output > 0, np.maximum(least, 0), least),
            unit_max_mw=np.where(output < 0, np.minimum(most, 0), most),
        )
        case, areas = self._case(points, start), synchronous_areas(self._bus_branch)
        shares = solve_with_distributed_slack(
            self._flow.solve_with_fallback,
            self._bus_branch,
            equipment,
            case,
            points.unit_mw,
            points.load_mw,
            sharing[None],
            areas,
        )
        balanced = replace(points, unit_mw=points.unit_mw + shares)
        return (balanced, case.voltage[0]) if case.solved[0] else None

    def _case(self, points: OperatingPoints, start: np.ndarray) -> PowerFlowCases:
        case = new_cases(self._bus_branch, self._equipment.node_power(points), self._regulation)
        case.voltage[:] = start
        return case


def solve_as_saved(network: Network, shared_slack: bool = False) -> tuple[Network, bool]:
    """Solves the case that the file saved, without reactive limits.

    Args:
        network: The network as it was read.
        shared_slack: If true, the running units share the imbalance and the losses, unless the file
            already holds a balanced solution. If false, the slack takes them.

    Returns:
        The updated network, and whether the case has a solution. The solution is stored as
        `bus_branch.start`, and the units have their outputs after balancing. If there is no
        solution, `start` is the solution of a balanced or more lightly loaded case. The network is
        still usable then, since a dispatch may give states that can be solved.
    """
    flow, saved = SavedFlow(network), network.as_saved()
    saved_outputs = _balanced_outputs(network, flow) if shared_slack else None
    distribute = shared_slack and saved_outputs is None
    points = _approximately_balanced(network, saved) if distribute else saved
    voltage = flow.search(points)
    if voltage is None:
        easier, start = _easier_case(network, flow)
        if (voltage := _solve_by_continuation(flow, easier, points, start)) is None:
            return with_bus_branch(network, start=start), False
    if distribute:
        if (balanced := flow.balance(saved, voltage)) is None:
            return with_bus_branch(network, start=voltage), False
        points, voltage = balanced
    outputs = saved_outputs
    if outputs is None:
        outputs = points.unit_mw[0] + _slack_mw(network, points, voltage)
    return with_bus_branch(with_outputs(network, outputs), start=voltage), True


def meet_targets(network: Network) -> tuple[np.ndarray, np.ndarray] | None:
    """Solves the saved case with remote voltage control and angle droop.

    It first enforces the reactive limits of all units, as most studies do. If that has no solution,
    it enforces only those of the units and converters that regulate a remote bus.

    Returns:
        The (nodes,) terminal voltage set-points in pu and the (links,) MW, or None if there is no
        solution.
    """
    bus_branch, equipment, points = network.bus_branch, network.equipment, network.as_saved()
    regulation, first = equipment.regulation(points.unit_on), np.arange(1)
    is_local = np.ones(bus_branch.node_count, bool)
    if remote := equipment.remote_regulators:
        is_local[equipment.regulator_node[remote.regulator]] = False
    flow = PowerFlow(bus_branch, reactive_limits=True)
    every = np.ones((1, len(equipment.regulator_node)), bool)
    for unlimited in (np.zeros_like(is_local), is_local):
        case = new_cases(bus_branch, equipment.node_power(points), regulation)
        PowerFlow(bus_branch, False, flow.plan).solve_with_fallback(case, first)
        case.min_mvar[:, unlimited], case.max_mvar[:, unlimited] = -np.inf, np.inf
        controls = BaseControls(flow, equipment, case, points.unit_on, points.link_mw, every, True)
        controls.solve(controls.cases, first)
        link_mw = controls.release()
        if case.solved[0]:
            return case.setpoint[0], link_mw[0]
    return None


def with_solved_targets(network: Network) -> Network:
    """Makes the solved voltage of each remotely regulated bus its target.

    A saved solution meets a target only to within the tolerance of the program that solved it. The
    target may also be out of date, and a warning then names the bus. A bus whose controllers are
    all at a reactive limit keeps the file's target.
    """
    bus_branch, equipment, points = network.bus_branch, network.equipment, network.as_saved()
    remote, regulation = equipment.remote_regulators, equipment.regulation(points.unit_on)
    assert remote is not None
    mvar = (bus_branch.node_power(bus_branch.start[None]) - equipment.node_power(points)).imag
    has_reserve = (
        np.minimum(regulation.max_mvar - mvar, mvar - regulation.min_mvar)[0] > RESERVE_MVAR
    )
    is_met = np.isin(
        remote.regulated_node,
        remote.regulated_node[has_reserve[equipment.regulator_node[remote.regulator]]],
    )
    units, links = network.grid.units, network.grid.links
    targets = np.concatenate([units["vm_pu"], links["from_regulated_pu"], links["to_regulated_pu"]])
    solved_pu = np.abs(bus_branch.start[remote.regulated_node])
    targets[remote.regulator[is_met]] = solved_pu[is_met]
    if (stale := is_met & (np.abs(solved_pu - remote.target_pu) > VOLTAGE_TOLERANCE_PU)).any():
        buses = listed(
            bus_branch.node_names[node] for node in np.unique(remote.regulated_node[stale])
        )
        network.warnings.append(
            f"{network.name}: remote voltage control holds the solved voltage at bus {buses}, "
            "because the file's target there differs from its saved solution. If the target is "
            "the right value, solve the case again and save it"
        )
    of_units, at_from, at_to = np.split(targets, np.cumsum([len(units), len(links)]))
    links = links.assign(from_regulated_pu=at_from, to_regulated_pu=at_to)
    return with_tables(network, units=units.assign(vm_pu=of_units), links=links)


def imbalance_warnings(network: Network, solved: bool) -> Iterator[str]:
    """Warns if the case has no solution, or if a slack is far outside its MW range."""
    units, name = network.units[network.units["in_service"]], network.name
    if not solved:
        yield (
            f"{name}: the power flow does not converge as saved. The units are saved at "
            f"{units['p_mw'].sum():,.0f} MW for {network.loads['p_mw'].sum():,.0f} MW of load, "
            "and the slack has to make up the difference. Balance the case, or give the study a "
            "dispatch"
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
                f"{network.bus_branch.node_names[slack]} gives {mw:,.1f} MW, against a {limit}. "
                "Balance the case, or give the study a dispatch"
            )


def _slack_mw(network: Network, points: OperatingPoints, voltage: np.ndarray) -> np.ndarray:
    """Returns (units,): the MW that the power flow adds to the first slack unit at each slack."""
    rest = (network.bus_branch.node_power(voltage[None]) - network.equipment.node_power(points))[0]
    slacks = np.flatnonzero(network.units["slack"] & network.units["in_service"])
    nodes, first = np.unique(network.equipment.unit_node[slacks], return_index=True)
    extra = np.zeros(len(network.units))
    extra[slacks[first]] = rest.real[nodes]
    return extra


def _balanced_outputs(network: Network, flow: SavedFlow) -> np.ndarray | None:
    """Returns the (units,) MW of the file's solution, or None if it has no balanced solution.

    A file does not say whether it was solved with reactive limits. So both power flows are run, and
    the one that changes the slacks' outputs less is used. The result includes that change.
    """
    if not network.grid.solved:
        return None
    bus_branch, points = network.bus_branch, network.as_saved()
    allowed_mw = SOLVED_IMBALANCE_MW
    if np.abs(saved_mw_errors(network)).max() <= SOLVED_IMBALANCE_MW:
        allowed_mw = max(allowed_mw, MODEL_LOSS_ERROR * points.load_mw.sum())
    outputs = None
    for reactive_limits in (False, True):
        solver = SavedFlow(network, reactive_limits) if reactive_limits else flow
        if (voltage := solver.solve(points, bus_branch.start)) is None:
            continue
        extra_mw = _slack_mw(network, points, voltage)
        if np.abs(extra_mw).max() <= allowed_mw:
            outputs, allowed_mw = points.unit_mw[0] + extra_mw, np.abs(extra_mw).max()
    return outputs


def _approximately_balanced(network: Network, points: OperatingPoints) -> OperatingPoints:
    """Returns the operating point with the units sharing its imbalance and the estimated losses."""
    equipment, output = network.equipment, points.unit_mw
    shortfall = USUAL_LOSSES * points.load_mw.sum() - equipment.node_power(points).real.sum(axis=1)
    return replace(points, unit_mw=output + share_out(equipment, output, output != 0, shortfall))


def _easier_case(network: Network, flow: SavedFlow) -> tuple[OperatingPoints, np.ndarray]:
    """Returns a balanced case that can be solved, with reduced load if needed, and its voltages."""
    saved = network.as_saved()
    balanced = _approximately_balanced(network, saved)
    for share in (1.0, 0.6, LIGHT_LOAD):
        points = replace(balanced, unit_mw=balanced.unit_mw * share, load_mw=saved.load_mw * share)
        if (voltage := flow.search(points)) is not None:
            return points, voltage
    raise InputError(
        f"{network.name}: the power flow does not converge, as saved or at {LIGHT_LOAD:.0%} "
        "of its load. Check the impedances, taps and voltage set-points."
    )


def _solve_by_continuation(
    flow: SavedFlow, origin: OperatingPoints, goal: OperatingPoints, voltage: np.ndarray
) -> np.ndarray | None:
    """Moves the injections from `origin` to `goal` in steps, halving the step after each failure.

    `voltage` is the solution of `origin`. Returns the solution of `goal`, or None.
    """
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


def mismatch(network: Network, saved: np.ndarray) -> np.ndarray:
    """Returns (nodes,), the MW + jMvar injection at the `saved` voltages minus the schedule.

    A node with no saved voltage, such as a transformer's star point, is taken to inject nothing.
    """
    scheduled = network.equipment.node_power(network.as_saved())[0]
    voltage = with_missing_voltages(network.bus_branch, saved)
    return np.asarray(network.bus_branch.node_power(voltage[None])[0] - scheduled)


def saved_mw_errors(network: Network) -> np.ndarray:
    """Returns (nodes,), the MW mismatch at the file's saved voltages, or 0 where it is unknown.

    It is not known at a node that injects power but has no saved voltage, or at its neighbours.
    """
    bus_branch, saved = network.bus_branch, saved_voltages(network.grid, network.row_node)
    unknown = np.isnan(saved) & (network.equipment.node_power(network.as_saved())[0] != 0)
    errors = np.where(unknown, 0.0, mismatch(network, saved).real)
    errors[bus_branch.end_node[unknown[bus_branch.far_node]]] = 0
    return errors


def difference(network: Network, saved: np.ndarray) -> str | None:
    """Returns a warning that names the worst buses if our solution differs from the saved one.

    A file does not say whether it was solved with reactive limits, so agreement with either power
    flow is accepted.

    Args:
        network: The result of `solve_as_saved`, whose `start` is the solution without those limits.
        saved: (nodes,), the file's complex voltages, with NaN where it has none.
    """
    bus_branch = network.bus_branch
    found = [_voltage_differences(network, bus_branch.start, saved)]
    if found[0][0].max() <= 1:
        return None
    limited = SavedFlow(network, reactive_limits=True).solve(network.as_saved(), bus_branch.start)
    if limited is not None:
        found.append(_voltage_differences(network, limited, saved))
    size, magnitude, angle = min(found, key=lambda gaps: gaps[0].max())
    worst = [node for node in np.argsort(-size)[:3] if size[node] > 1]
    if not worst:
        return None
    buses = (
        f"{bus_branch.node_names[n]} ({magnitude[n]:+.4f} pu, {angle[n]:+.2f} degrees)"
        for n in worst
    )
    return (
        f"{network.name}: our power flow differs from the saved solution at {(size > 1).sum():,} "
        f"of {bus_branch.is_bus.sum():,} buses, most at bus {listed(buses)}. Either the saved "
        "voltages do not solve this case, or some equipment is modelled differently here. Check "
        "the equipment at those buses, and the other warnings about this file"
    )


def _voltage_differences(
    network: Network, ours: np.ndarray, saved: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Returns each node's difference as a multiple of the tolerance, in pu, and in degrees."""
    bus_branch = network.bus_branch
    known = bus_branch.is_bus & np.isfinite(saved)
    saved = np.where(known, saved, ours)
    magnitude, angle = np.abs(ours) - np.abs(saved), np.angle(ours / saved, deg=True)
    size = np.maximum(
        np.abs(magnitude) / VOLTAGE_TOLERANCE_PU, np.abs(angle) / ANGLE_TOLERANCE_DEGREES
    )
    return size, magnitude, angle
