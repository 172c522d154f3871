"""How each margin moves with each injection, by DC shift factors around the exact solution.

Let F be the flowgate's flow, T its TTC and x the transfer at the limit. One more MW at some node
changes F by its shift factor f, and the limiting branch's flow by its shift factor b. One more MW
of transfer changes them by f_x and b_x. The limiting branch stays at its rating, so:

    dx = −b / b_x,   dT = f + f_x dx,   d(margin) = (F / T × dT − f) / T

For example, take F = 600 MW, T = 800 MW, f = 0, b = 0.1, f_x = 1 and b_x = 0.2. Then dx and dT are
−0.5 MW, and the margin falls by 0.00047.

A voltage limit or a collapse is taken to stay at the same flowgate flow, so its sensitivities can
be off by 40% of the largest one.
"""

from dataclasses import dataclass

import numpy as np

from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row
from ..grid.model.points import OperatingPoints
from ..grid.power_flow.sharing import share_batch
from ..grid.transfer import Solutions
from ..grid.transfer.solutions import INTACT, LimitKind

# A floor under |b_x| in MW per MW, so that one MW moves the limit by at most about 50 MW. Both
# values are judgements.
LEAST_SHIFT = 0.02
AT_LIMIT_MW = 1e-3  # A unit this close to its maximum is at it.


@dataclass(frozen=True)
class Sensitivities:
    """The change of each margin for one MW injected, which the dispatchable units balance."""

    bus: np.ndarray  # (states, flowgates, buses)
    load: np.ndarray  # (states, flowgates, loads)
    link: np.ndarray  # (states, flowgates, links)
    unit: np.ndarray  # (states, flowgates, units), including the effect on a source's headroom
    headroom: np.ndarray  # (states, flowgates): the source's spare MW at the limit, over the TTC


def find_sensitivities(
    model: DayModel, points: OperatingPoints, solutions: Solutions
) -> Sensitivities:
    """The margins' sensitivities at `points`, whose exact solutions are `solutions`."""
    groups = points.by_configuration()
    parts = [
        vars(_in_one_configuration(model.configured(configuration), points[rows], solutions[rows]))
        for configuration, rows in groups.items()
    ]
    order = np.argsort(np.concatenate(list(groups.values())))
    return Sensitivities(
        *(np.concatenate([part[name] for part in parts])[order] for name in parts[0])
    )


def _in_one_configuration(
    model: DayModel, points: OperatingPoints, solutions: Solutions
) -> Sensitivities:
    simulator, equipment = model.simulator, model.simulator.equipment
    flowgate_shift, limit_shift = _shift_factors(model, points, solutions)
    source, marginal, full, spare = _source_at_limit(model, points, solutions)
    sink = points.load_mw[:, None] * np.array([each.sink_loads for each in simulator.flowgates])
    sink *= equipment.load_connected
    sink /= np.maximum(sink.sum(-1, keepdims=True), 1e-9)
    nodes, lowered = len(simulator.bus_branch.node_names), _sink_units(model, points, solutions)

    def by_injection(shift: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns a flow's change per MW injected, before the transfer and at its limit.

        The last axis of both has the nodes and then the units. The third result is the flow's
        change per MW of transfer.
        """
        units = shift[..., equipment.unit_node]
        rising = np.vecdot(units, marginal)[..., None]
        transfer = rising - np.vecdot(shift[..., model.load_node], sink)[..., None]
        transfer -= np.vecdot(units, lowered)[..., None]
        # A source unit that is at its maximum at the limit cannot end up higher. One more MW from
        # it leaves one more MW of the transfer to the units that are still rising.
        at_limit = np.where(full, rising, units)
        return np.concatenate([shift, units], -1), np.concatenate([shift, at_limit], -1), transfer

    flow, flow_at_limit, flow_by_transfer = by_injection(flowgate_shift)
    _, limit, limit_by_transfer = by_injection(limit_shift)
    transfer = -limit / np.copysign(np.abs(limit_by_transfer).clip(LEAST_SHIFT), limit_by_transfer)
    # Where the units' MW limits end the transfer, one more MW from a source unit lowers x by 1 MW,
    # and one more MW from a sink unit raises it by 1 MW.
    exhausted = solutions.kind == LimitKind.ACTIVE
    transfer[exhausted] = 0
    by_sink = solutions.element[..., None] == 1
    transfer[..., nodes:] += np.where(by_sink, lowered > 0, -1 * source) * exhausted[..., None]
    # The margin is clipped once the TTC is below half of the flow, so the TTC gets that floor.
    ttc = np.maximum(solutions.ttc_mw, np.abs(solutions.flow_mw) / 2).clip(1)[..., None]
    ttc_change = flow_at_limit + flow_by_transfer * transfer
    margin = (solutions.flow_mw[..., None] / ttc * ttc_change - flow) / ttc

    output = solutions.unit_mw
    # The units that are not at a MW limit take back the injected MW, in proportion to capacity.
    free = (output < equipment.unit_max_mw - AT_LIMIT_MW) & (output > equipment.unit_min_mw)
    balancing = equipment.unit_capacity * (points.unit_on & simulator.dispatchable & free)
    balancing /= np.maximum(balancing.sum(1, keepdims=True), 1e-9)
    margin -= np.vecdot(margin[..., nodes:], balancing[:, None])[..., None]
    by_node = margin[..., :nodes]
    links = each_row(model.link_nodes, by_node.reshape(-1, nodes))
    return Sensitivities(
        bus=simulator.bus_branch.by_bus(by_node),
        load=by_node[..., model.load_node] * equipment.load_connected,
        link=links.reshape(*by_node.shape[:-1], -1),
        unit=margin[..., nodes:],
        headroom=spare / ttc[..., 0],
    )


def _sink_units(model: DayModel, points: OperatingPoints, solutions: Solutions) -> np.ndarray:
    """Roughly, each unit's share (states, flowgates, units) of what a sink of units gives up."""
    simulator, units = model.simulator, np.arange(points.unit_on.shape[1])
    in_sink = np.array([np.isin(units, each.sink_units) for each in simulator.flowgates])
    by_capacity = simulator.rules.shift == "capacity"
    size = simulator.equipment.unit_capacity if by_capacity else solutions.unit_mw[:, None]
    weights = size.clip(1e-9) * in_sink * points.unit_on[:, None]
    return np.asarray(weights / np.maximum(weights.sum(-1, keepdims=True), 1e-30))


def _shift_factors(
    model: DayModel, points: OperatingPoints, solutions: Solutions
) -> tuple[np.ndarray, np.ndarray]:
    """The shift factors (states, flowgates, nodes) of each flowgate, and of its limiting branch."""
    assert points.branch_on is not None
    flowgates, shift = model.simulator.flowgates, model.shift_factors.of
    metered = [tuple(flowgate.ends.tolist()) for flowgate in flowgates]
    thermal = np.where(solutions.kind == LimitKind.THERMAL, solutions.element, -1).tolist()
    of_flowgate, limiting = [], []
    for on, branches, outages in zip(
        points.branch_on, thermal, solutions.contingency.tolist(), strict=True
    ):
        lost = tuple(np.flatnonzero(~on).tolist())
        for flowgate, ends, branch, outage in zip(
            flowgates, metered, branches, outages, strict=True
        ):
            of_flowgate.append(shift(ends, lost))
            also = () if outage == INTACT else flowgate.contingencies[outage].branches
            limiting.append(shift((branch,), (*lost, *also)) if branch >= 0 else of_flowgate[-1])
    shape = (*solutions.kind.shape, -1)
    return np.array(of_flowgate).reshape(shape), np.array(limiting).reshape(shape)


def _source_at_limit(
    model: DayModel, points: OperatingPoints, solutions: Solutions
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The state of each flowgate's source at the transfer limit.

    Returns:
        As (states, flowgates, units): a mask of its units, their shares of one more MW, and a mask
        of those at their maximum. Last, the source's spare MW, as (states, flowgates).
    """
    simulator, equipment = model.simulator, model.simulator.equipment
    output, maximum = solutions.unit_mw[:, None], equipment.unit_max_mw
    source = model.source_units & points.unit_on[:, None]
    by_shift = {
        "output": output,
        "capacity": equipment.unit_capacity,
        "headroom": np.where(np.isinf(maximum), equipment.unit_capacity, maximum - output),
    }
    uniform = np.array([[flowgate.uniform] for flowgate in simulator.flowgates])
    weights = np.where(uniform, output, by_shift[simulator.rules.shift]).clip(1e-9) * source
    room = (maximum - output if "active" in simulator.rules.limits else np.inf) + 0 * weights
    shares = share_batch(weights, room, solutions.transfer_mw.clip(0))
    full = source & (shares > room - AT_LIMIT_MW)
    marginal = weights * np.where(full, 1e-9, 1)
    marginal /= np.maximum(marginal.sum(-1, keepdims=True), 1e-30)
    return source, marginal, full, np.where(source, room - shares, 0).clip(0).sum(-1)
