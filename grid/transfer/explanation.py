"""The details that let an engineer check one state's TTCs: next limits, violations and controls."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.points import OperatingPoints
from ..power_flow.cases import model_of
from ..power_flow.remote_control import RemoteVoltageControl
from .capability import cases_at_once, describe_limits, find_capability, search_cases
from .direction import schedule_rows
from .limits import HIGHEST_PU, PROBE_MW, voltage_bands
from .power_flows import TransferFlows
from .screening import can_screen, screen_contingencies
from .search import EXHAUSTED, OVERLOADED, TOLERANCE_MW
from .simulator import Simulator
from .solutions import INTACT, Limit, LimitKind, Solutions

NEXT_LIMITS = 3  # how many further limits are listed after the one that sets the TTC
MANY_CONTINGENCIES = 32  # A longer list is not examined in full, to save time (a judgement).
# A bus that is less than this outside its band is at its limit, apart from rounding (a judgement).
OUTSIDE_PU = 1e-4
FIRST = np.zeros(1, int)  # the row indices of a batch of one case

Reason = Literal["not monitored", "insensitive", "not cleared"]


@dataclass(frozen=True)
class LimitedQuantity:
    """A limiting branch's loading in percent, or a limiting bus's voltage in pu."""

    before: float | None  # without the transfer; None if that case has no solution
    at_limit: float
    allowed: float  # the rating in MVA, or the edge of the band in pu


@dataclass(frozen=True)
class TransferLimit:
    """A limit, with the transfer and the flowgate's flow at which it is reached."""

    limit: Limit
    transfer_mw: float
    ttc_mw: float
    quantity: LimitedQuantity | None = None


@dataclass(frozen=True)
class UncountedViolation:
    """A limit that is violated at the TTC, and the reason why it does not count."""

    limit: Limit
    quantity: LimitedQuantity
    reason: Reason


@dataclass(frozen=True)
class ControlMove:
    """A control that has moved from its saved position, or that hunts."""

    element: str  # named like a state table's column, such as tap:T1
    saved: float  # the position; NaN for remote voltage control, or a shunt between two steps
    at_limit: float
    hunts: bool


class Injection(NamedTuple):
    kind: str  # "unit", which is positive when it generates, or "load", when it consumes
    id: str
    mw: float
    mvar: float


@dataclass(frozen=True)
class TtcExplanation:
    """The explanation of one flowgate's TTC.

    Attributes:
        limits: First the limit that sets the TTC. Each later one would set it if those before it
            were removed.
        contingencies: For each contingency's name, the limit if that were the only contingency.
        violations: The limits that are violated at the TTC but do not count, intact and after each
            contingency. If the list of contingencies is long, only two are examined: the one that
            sets the TTC, and one that has a violation set aside.
        controls: The controls that have moved in steps, or that hunt, in the case that sets the
            TTC.
        state: The units' and loads' power in the intact grid at the TTC. It is empty if no transfer
            is secure.
    """

    limits: list[TransferLimit]
    contingencies: dict[str, TransferLimit] = field(default_factory=dict)
    violations: list[UncountedViolation] = field(default_factory=list)
    controls: list[ControlMove] = field(default_factory=list)
    state: list[Injection] = field(default_factory=list)


class _Solved(NamedTuple):
    """One case at one transfer."""

    flows: TransferFlows
    model: BusBranchModel  # with the case's taps and ratings
    mw: np.ndarray  # (branches,)
    # (limits,): each branch's loading, then each node's pu for its lower and its upper limit
    values: np.ndarray


def explain(
    simulator: Simulator, point: OperatingPoints, solutions: Solutions, balance: bool
) -> list[TtcExplanation]:
    """Returns each flowgate's explanation.

    Args:
        simulator: The grid and its flowgates.
        point: A batch of one operating point.
        solutions: The simulator's results for that point.
        balance: The value that was passed to `Simulator.solve` to get `solutions`.
    """
    flowgates = range(len(simulator.flowgates))
    if not solutions.solved[0]:
        return [
            TtcExplanation([TransferLimit(solutions.limit(0, each), 0, 0)]) for each in flowgates
        ]
    explainer = Explainer(simulator.configured(point.configurations[0]), point, solutions, balance)
    limits = explainer.successive_limits()
    return [
        TtcExplanation(
            limits[each],
            dict(explainer.contingencies(each)),
            list(explainer.violations(each)),
            list(explainer.controls(each)),
            list(explainer.state(each)),
        )
        for each in flowgates
    ]


class Explainer:
    """Computes the parts of a `TtcExplanation` for one state.

    With a single state, a flowgate's index is also the index of its transfer.
    """

    def __init__(
        self, simulator: Simulator, point: OperatingPoints, solutions: Solutions, balance: bool
    ) -> None:
        flow = simulator.power_flow()
        self._simulator, self._solutions, self._names = simulator, solutions, solutions.names[0]
        self._batch = simulator.transfer_cases(flow, simulator.base_cases(flow, point, balance))
        self._bands = voltage_bands(simulator.bus_branch, simulator.study_bands)
        fields = ("kind", "element", "contingency", "transfer_mw", "ttc_mw", "feasible")
        self._found = {name: getattr(solutions, name)[0] for name in fields}

    def successive_limits(self) -> list[list[TransferLimit]]:
        """Finds each flowgate's limit repeatedly, each time ignoring the elements found so far."""
        limits, count = self._simulator.limits, len(self._simulator.flowgates)
        limits = limits._replace(threshold=limits.threshold.copy(), band=limits.band.copy())
        results: list[list[TransferLimit]] = [[] for _ in range(count)]
        unfinished = list(range(count))
        for turn in range(NEXT_LIMITS + 1):
            found = find_capability(self._batch, limits, to_rating=False) if turn else self._found
            for flowgate in list(unfinished):
                results[flowgate].append(self._limit(flowgate, found, flowgate, with_quantity=True))
                kind, element = found["kind"][flowgate], found["element"][flowgate]
                if kind == LimitKind.THERMAL:
                    limits.threshold[flowgate, element] = np.inf
                elif kind == LimitKind.VOLTAGE:
                    limits.band[flowgate, :, :, element] = -HIGHEST_PU, HIGHEST_PU
                else:
                    unfinished.remove(flowgate)
            if not unfinished:
                break
        return results

    def contingencies(self, flowgate: int) -> Iterator[tuple[str, TransferLimit]]:
        """Yields each contingency's name, and the limit if it were the only contingency."""
        batch, limits = self._batch, self._simulator.limits
        if not len(listed := np.flatnonzero(batch.outages.listed[flowgate])):
            return
        every = np.arange(len(limits.threshold))
        intact = search_cases(batch, limits, every, None, batch.transfers.most_mw)[0]
        least_mw, pending = (
            intact["low"][flowgate],
            listed[: len(listed) * intact["secure"][flowgate]],
        )
        if len(pending) > MANY_CONTINGENCIES and can_screen(batch):
            bound, rank = np.full((2, *batch.outages.listed.shape), -np.inf)
            screen_contingencies(
                batch,
                limits,
                intact,
                batch.outages.listed,
                FIRST + flowgate,
                bound,
                rank,
                every >= 0,
            )
            pending = pending[bound[flowgate, pending] < least_mw + TOLERANCE_MW]
        most_mw = min(least_mw + 2 * TOLERANCE_MW, batch.transfers.most_mw[flowgate])
        size, lower = cases_at_once(batch.flow.bus_branch.node_count), dict[int, TransferLimit]()
        for lost in (pending[first : first + size] for first in range(0, len(pending), size)):
            transfer = np.full(len(lost), flowgate)
            found = search_cases(batch, limits, transfer, lost, np.full(len(lost), most_mw))[0]
            binds = ~found["secure"] | ((found["limit"] != EXHAUSTED) & (found["low"] < least_mw))
            fields = describe_limits(batch, limits, found[binds], transfer[binds], lost[binds])
            lower |= {k: self._limit(flowgate, fields, row) for row, k in enumerate(lost[binds])}
        fields = describe_limits(batch, limits, intact, every, np.full(len(every), INTACT))
        otherwise = self._limit(flowgate, fields, flowgate)
        # The reported limit is used for the limiting case, because `find_capability` may have
        # reduced it to where the branch is at its rating.
        limit = self._limit(flowgate, self._found, flowgate)
        if (outage := self._found["contingency"][flowgate]) == INTACT:
            otherwise, lower = limit, {}
        else:
            lower[outage] = limit
        for each in listed.tolist():
            yield self._names.contingencies[flowgate][each], lower.get(each, otherwise)

    def violations(self, flowgate: int) -> Iterator[UncountedViolation]:
        """Yields each limit that is violated at the TTC, with the reason it does not count."""
        solutions, limits, rules = self._solutions, self._simulator.limits, self._simulator.rules
        if not solutions.feasible[0, flowgate]:
            return
        outages = np.flatnonzero(self._batch.outages.listed[flowgate]).tolist()
        if len(outages) > MANY_CONTINGENCIES:
            outages = [solutions.contingency[0, flowgate], solutions.set_aside[0, flowgate, 1]]
        count, nodes = len(self._names.branches), len(self._names.nodes)
        outward = np.repeat([1, -1, 1], [count, nodes, nodes])
        is_enforced = np.repeat(
            ["thermal" in rules.limits, "voltage" in rules.limits], [count, 2 * nodes]
        )
        has_band = limits.band[flowgate, 0, 0] > -HIGHEST_PU
        monitored = np.concatenate([np.isfinite(limits.threshold[flowgate]), has_band, has_band])
        for outage in dict.fromkeys([INTACT, *outages]):
            x = solutions.transfer_mw[0, flowgate]
            if (at_limit := self._solve(flowgate, outage, x)) is None:
                continue
            band = self._bands[int(outage != INTACT)].ravel()
            edge = np.concatenate([np.full(count, OVERLOADED), band + outward[count:] * OUTSIDE_PU])
            violated = (
                is_enforced & (outward * (at_limit.values - edge) > 0) & (at_limit.values > 0)
            )
            if not violated.any():
                continue
            before, worsened = self._solve(flowgate, outage, 0.0), np.zeros(len(edge), bool)
            if before and (probe := self._solve(flowgate, outage, PROBE_MW)):
                rise = outward * (probe.values - before.values) / PROBE_MW
                rise[:count] = np.sign(before.mw) * (probe.mw - before.mw) / PROBE_MW
                least_pu = np.full(2 * nodes, self._batch.transfers.least_pu_per_mw[flowgate])
                least = np.concatenate([limits.threshold[flowgate], least_pu])
                worsened = (rise >= least) & (outward * (before.values - edge) > 0)
            for number in np.flatnonzero(violated).tolist():
                reason: Reason = "not cleared" if worsened[number] else "insensitive"
                yield UncountedViolation(
                    self._names.numbered(flowgate, number, outage),
                    self._quantity(number, outage, before, at_limit),
                    reason if monitored[number] else "not monitored",
                )

    def controls(self, flowgate: int) -> Iterator[ControlMove]:
        """Yields the controls that have moved or that hunt, in the case that sets the TTC."""
        solutions = self._solutions
        outage, x = solutions.contingency[0, flowgate], solutions.transfer_mw[0, flowgate]
        if not solutions.feasible[0, flowgate] or not (solved := self._solve(flowgate, outage, x)):
            return
        if steps := solved.flows.steps:
            steppers = steps.steppers
            for each in np.flatnonzero((steps.step[0] != steppers.present) | steps.hunts[0]):
                saved, now = steppers.positions[each, [steppers.present[each], steps.step[0, each]]]
                yield ControlMove(steppers.names[each], saved, now, bool(steps.hunts[0, each]))
        for control in solved.flows.controls:
            if isinstance(control, RemoteVoltageControl):
                for node in control.regulated[control.stopped[0]]:
                    yield ControlMove(f"vm:{self._names.nodes[node]}", np.nan, np.nan, hunts=True)

    def state(self, flowgate: int) -> Iterator[Injection]:
        """Yields each unit's and load's power in the intact grid at the TTC."""
        network, base, transfers = self._simulator.network, self._batch.base, self._batch.transfers
        x = self._solutions.transfer_mw[0, flowgate]
        solved = self._solve(flowgate, INTACT, x) if self._solutions.feasible[0, flowgate] else None
        if network is None or solved is None:
            return
        equipment, cases, on = self._simulator.equipment, solved.flows.cases, base.unit_on[0]
        scheduled = np.empty_like(cases.power)
        schedule_rows(transfers, solved.flows.schedules, FIRST, np.array([x]), scheduled)
        mw, node = base.unit_mw[0] + transfers.unit_moves, equipment.unit_node
        for slack in self._simulator.bus_branch.slacks:
            if (here := on & (node == slack)).any():
                mw[here.argmax()] += (cases.injection - cases.power)[0, slack].real
        # The units at one node are each given the same fraction of their reactive range.
        regulation, regulating = equipment.regulation(base.unit_on), on & equipment.unit_regulates
        total = (cases.injection - scheduled)[0, node].imag
        least, most = regulation.min_mvar[0, node], regulation.max_mvar[0, node]
        mvar = equipment.unit_mvar + regulating * total / (
            equipment.unit_nodes @ (1.0 * regulating)
        )[node].clip(1)
        ranged = np.flatnonzero(regulating & np.isfinite(most - least) & (most > least))
        share = (total[ranged] - least[ranged]) / (most[ranged] - least[ranged])
        lowest, highest = equipment.unit_min_mvar[ranged], equipment.unit_max_mvar[ranged]
        mvar[ranged] = lowest + share * (highest - lowest)
        units, loads = network.grid.columns["units"], network.grid.columns["loads"]
        for row in np.flatnonzero(on & (units["kind"] != "compensator")):
            yield Injection("unit", units["id"][row], mw[row], mvar[row])
        drawn = base.load_power[0] + x * transfers.load_growth[flowgate]
        for row in np.flatnonzero(equipment.load_connected):
            yield Injection("load", loads["id"][row], drawn[row].real, drawn[row].imag)

    def _limit(
        self, flowgate: int, fields: dict[str, np.ndarray], row: int, with_quantity: bool = False
    ) -> TransferLimit:
        kind, element, outage = (fields[name][row] for name in ("kind", "element", "contingency"))
        x, quantity = float(fields["transfer_mw"][row]), None
        is_read = with_quantity and kind in (LimitKind.THERMAL, LimitKind.VOLTAGE)
        if is_read and (solved := self._solve(flowgate, outage, x * fields["feasible"][row])):
            number, nodes = element, len(self._names.nodes)
            if kind == LimitKind.VOLTAGE:
                number += len(self._names.branches)
                low, high = self._bands[int(outage != INTACT), :, element]
                number += nodes * (high - solved.values[number] < solved.values[number] - low)
            quantity = self._quantity(number, outage, self._solve(flowgate, outage, 0.0), solved)
        limit = self._names.limit(flowgate, kind, element, outage)
        return TransferLimit(limit, x, float(fields["ttc_mw"][row]), quantity)

    def _quantity(
        self, number: int, outage: int, before: _Solved | None, now: _Solved
    ) -> LimitedQuantity:
        model, cases, count = now.model, now.flows.cases, now.model.branch_count
        scale, allowed = 1, self._bands[int(outage != INTACT)].ravel()[max(number - count, 0)]
        if number < count:
            ends = np.array([number, number + count])
            mva = np.abs(model.end_power(cases.voltage, ends)[0])
            pu = np.abs(cases.voltage[0, model.end_node[ends]])
            loading = (
                mva / model.end_rating[ends] / np.where(model.end_rated_by_current[ends], pu, 1)
            )
            scale, allowed = 100, model.end_rating[ends[loading.argmax()]]
        earlier = float(scale * before.values[number]) if before else None
        return LimitedQuantity(earlier, float(scale * now.values[number]), float(allowed))

    def _solve(self, flowgate: int, outage: int, x: float) -> _Solved | None:
        """Solves one flowgate's case at x MW of transfer. Returns None if it has no solution."""
        flows = self._batch.case(FIRST + flowgate, None if outage == INTACT else FIRST + outage)
        flows.reach(np.array([x], float))
        if not flows.cases.solved[0]:
            return None
        model = model_of(self._simulator.bus_branch, flows.cases, 0)
        model = model if outage == INTACT else model.with_emergency_ratings()
        [mw], [loading] = model.branch_state(flows.cases.voltage, flows.cases.branch_on)
        pu = np.abs(flows.cases.voltage[0])
        return _Solved(flows, model, mw, np.concatenate([loading, pu, pu]))
