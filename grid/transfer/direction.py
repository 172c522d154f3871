"""The direction of a transfer: how x MW of it change the injections."""

from typing import NamedTuple

import numpy as np

from ..model.bus_branch import each_row
from ..model.equipment import Equipment
from ..power_flow.base_case import BaseCases
from ..power_flow.compiling import kernel, subroutine
from ..power_flow.sharing import share
from .flowgates import MeteredFlowgate
from .rules import Rules

# The smallest participation factor. It is above zero so that a unit at 0 MW starts to rise once all
# the others are at their maximum.
LEAST_WEIGHT = 1e-9


class Transfers(NamedTuple):
    """The direction of each transfer. Row s × flowgates + f belongs to state s and flowgate f.

    At a transfer of x MW, each node's injection is:

        base case + x load_per_mw
        + the source units' shares of (x source_per_mw) − the sink units' shares of x
    """

    # (transfers, nodes): the change in MW + jMvar injected per MW of transfer
    load_per_mw: np.ndarray
    load_growth: np.ndarray  # (transfers, loads): the extra MW + jMvar drawn per MW of transfer
    weights: np.ndarray  # (transfers, units): the source units' participation factors
    room: np.ndarray  # (transfers, units): the MW by which each can rise
    reverse_room: np.ndarray  # (transfers, units): the MW by which each source unit can fall
    source_per_mw: np.ndarray  # the source's MW per MW of transfer: 1, except in uniform growth
    # (transfers, 3, units): the sink units' participation factors, the MW by which each can fall,
    # and the MW by which each can rise. The last axis is empty if every sink consists of loads.
    sink_units: np.ndarray
    # the pu per MW of transfer from which a bus that starts outside its band counts
    least_pu_per_mw: np.ndarray
    least_mw: np.ndarray  # the largest reverse transfer, which is negative
    most_mw: np.ndarray  # the transfer at which the source or the sink reaches its MW limits
    sink_is_limiting: np.ndarray  # true if it is the sink that reaches its limits at `most_mw`
    unit_node: np.ndarray  # (units,)
    unit_moves: np.ndarray  # (units,): each unit's change in MW in the last `apply_transfer`
    scratch: np.ndarray  # (3, units)


class Regions(NamedTuple):
    """Each flowgate's source and sink, as masks."""

    source: np.ndarray  # (flowgates, units)
    sink: np.ndarray  # (flowgates, loads)
    sink_units: np.ndarray  # (flowgates, units)
    uniform: np.ndarray  # (flowgates,)


def regions_of(flowgates: list[MeteredFlowgate], units: int) -> Regions:
    return Regions(
        np.array([np.isin(np.arange(units), flowgate.source_units) for flowgate in flowgates]),
        np.array([flowgate.sink_loads for flowgate in flowgates]),
        np.array([np.isin(np.arange(units), flowgate.sink_units) for flowgate in flowgates]),
        np.array([flowgate.uniform for flowgate in flowgates]),
    )


def plan_transfers(
    regions: Regions, rules: Rules, equipment: Equipment, base: BaseCases
) -> Transfers:
    """Returns the transfer of each flowgate from each base case, under the study's rules."""

    def rows(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(base) * len(regions.uniform), values.shape[-1])

    on = rows(base.unit_on[:, None] & regions.source)
    output = rows(base.unit_mw[:, None] * regions.source)
    sink = rows(base.load_power[:, None] * regions.sink)
    uniform = np.tile(regions.uniform, len(base))

    sink_mw, source_mw = sink.real.sum(axis=1), np.maximum(output, 0).sum(axis=1)
    lowered = rows(base.unit_on[:, None] & regions.sink_units)
    possible = ((sink_mw > 0) | lowered.any(axis=1)) & on.any(axis=1)
    per_mw = possible / np.where(sink_mw > 0, sink_mw, 1.0)
    growth = -each_row(equipment.load_nodes, sink)
    if regions.uniform.any():  # A pumping unit consumes power, so it grows like a load.
        growth += each_row(equipment.unit_nodes, np.minimum(output, 0) * uniform[:, None])
    source_per_mw = np.where(uniform & possible & (source_mw > 0), source_mw * per_mw, 1.0)

    maximum, weights = equipment.unit_max_mw, output
    if rules.shift != "output":
        by_capacity = np.isinf(maximum) | (rules.shift == "capacity")
        weights = np.where(by_capacity, equipment.unit_capacity, maximum - output)
        weights = np.where(uniform[:, None], output, weights)
    rising = on & possible[:, None]
    room = np.maximum(maximum - output, 0) if "active" in rules.limits else np.inf
    room = np.where(rising, room, 0.0)
    # A reverse transfer ends when the sink has no load left, or the source has no output left. A
    # unit with a negative minimum, such as an external grid or a pump, can go below zero.
    floor = np.minimum(equipment.unit_min_mw, 0)
    reverse_room = np.where(on, np.maximum(output - floor, 0), 0.0)
    relief_mw = reverse_room.sum(axis=1)
    # Units that fall in proportion to their output reach zero together, so none is stopped.
    reverse_room[uniform | (rules.shift == "output")] = np.inf
    sink_units, reverse_mw, sink_room = np.zeros((len(on), 3, 0)), sink_mw, np.full(len(on), np.inf)
    if regions.sink_units.any():
        is_of_units = np.tile(regions.sink_units.any(axis=1), len(base))
        sink_output = rows(base.unit_mw[:, None] * regions.sink_units)
        sink_units = _sink_units(rules, equipment, sink_output, lowered & possible[:, None])
        sink_room = np.where(is_of_units, sink_units[:, 1].sum(axis=1), np.inf)
        reverse_mw = reverse_mw + sink_units[:, 2].sum(axis=1)
    source_room = room.sum(axis=1) / source_per_mw
    return Transfers(
        load_per_mw=np.ascontiguousarray(growth * per_mw[:, None], complex),
        load_growth=np.ascontiguousarray(sink * per_mw[:, None], complex),
        weights=np.ascontiguousarray(np.maximum(weights, LEAST_WEIGHT) * rising),
        room=np.ascontiguousarray(room),
        reverse_room=np.ascontiguousarray(reverse_room),
        source_per_mw=source_per_mw,
        sink_units=sink_units,
        least_pu_per_mw=rules.least_pu_per_mw(sink_mw),
        least_mw=np.where(possible, -np.minimum(reverse_mw, relief_mw / source_per_mw), 0.0),
        most_mw=np.minimum(source_room, sink_room),
        sink_is_limiting=sink_room < source_room,
        unit_node=np.array(equipment.unit_node, np.int64),
        unit_moves=np.empty(len(maximum)),
        scratch=np.empty((3, len(maximum))),
    )


def _sink_units(
    rules: Rules, equipment: Equipment, output: np.ndarray, on: np.ndarray
) -> np.ndarray:
    """Returns `Transfers.sink_units`. `output` (MW) and `on` are (transfers, units)."""
    down = np.maximum(output - equipment.unit_min_mw, 0)
    weights = {
        "output": output,
        "capacity": equipment.unit_capacity,
        "headroom": np.where(np.isinf(down), equipment.unit_capacity, down),
    }[rules.shift]
    up = np.maximum(equipment.unit_max_mw - output, 0)
    down = down if "active" in rules.limits else np.inf
    parts = np.maximum(weights, LEAST_WEIGHT), down, up
    return np.stack([np.where(on, part, 0.0) for part in parts], axis=1)


class Pickup(NamedTuple):
    """How the remaining units pick up the power that a contingency removes, and the losses.

    This is the distributed slack during a transfer. For example, if a 300 MW unit trips, two other
    units of 400 and 800 MW capacity pick up 100 and 200 MW, as far as their headroom allows. Each
    synchronous area is balanced separately. With no areas (NO_PICKUP), the slack takes everything.
    """

    lost_mw: np.ndarray  # (cases, areas): the net MW injection that is lost at x = 0
    # (cases, areas): the change in `lost_mw` per MW, apart from the source units
    lost_per_mw: np.ndarray
    losses_mw: np.ndarray  # (cases, areas): the change in losses, which the units share as well
    # (cases, areas): +1 if all units are at their maximum, -1 if at their minimum
    exhausted: np.ndarray
    unit_mw: np.ndarray  # (cases, units): the outputs in the base case
    weights: np.ndarray  # (cases, units): the participation factors; 0 for a unit that is lost
    in_area: np.ndarray  # (areas, units)
    mw_limits: np.ndarray  # (2, units): the minimum and the maximum
    # (cases, nodes): each node's share of one more MW, from the units that are not at a limit. It
    # is the cases' `slack_shares`, and (cases, 0) where Newton's method does not share the losses.
    node_shares: np.ndarray


_EMPTY = np.empty((0, 0))
NO_PICKUP = Pickup(
    _EMPTY, _EMPTY, _EMPTY, _EMPTY, _EMPTY, _EMPTY, np.empty((0, 0), bool), _EMPTY, _EMPTY
)


class TransferSchedules(NamedTuple):
    """The scheduled injections of a batch of power flow cases, as a function of the transfer."""

    transfer: np.ndarray  # (cases,) the row of the Transfers
    origin: np.ndarray  # (cases, nodes) the power at x = 0
    load_per_mw: np.ndarray  # (cases, nodes)
    unit_on: np.ndarray  # (cases, units): false for a tripped unit, whose share of x is lost too
    pickup: Pickup = NO_PICKUP


@subroutine
def apply_transfer(
    transfers: Transfers, schedules: TransferSchedules, row: int, x: float, power: np.ndarray
) -> None:
    """Sets one case's `power` (nodes,) for a transfer of x MW.

    In a reverse transfer, the source's units fall by the same participation factors. A unit that
    has used its `reverse_room` stays there, and the others take over.
    """
    index, moves = schedules.transfer[row], transfers.unit_moves
    origin, growth = schedules.origin[row], schedules.load_per_mw[row]
    for node in range(len(power)):
        power[node] = origin[node] + complex(growth[node].real * x, growth[node].imag * x)
    amount = x * transfers.source_per_mw[index]
    if amount >= 0:
        share(transfers.weights[index], transfers.room[index], amount, moves)
    else:
        share(transfers.weights[index], transfers.reverse_room[index], -amount, moves)
        for unit in range(len(moves)):
            moves[unit] = -moves[unit]
    if transfers.sink_units.shape[2]:
        sink, lowered = transfers.sink_units[index], transfers.scratch[0]
        share(sink[0], sink[1 if x > 0 else 2], abs(x), lowered)
        for unit in range(len(moves)):
            moves[unit] -= lowered[unit] if x > 0 else -lowered[unit]
    for area in range(len(schedules.pickup.in_area)):
        _pick_up(transfers, schedules, row, area, x)
    for unit in range(len(moves)):
        if schedules.unit_on[row, unit]:
            power[transfers.unit_node[unit]] += moves[unit]


@subroutine
def _pick_up(
    transfers: Transfers, schedules: TransferSchedules, row: int, area: int, x: float
) -> None:
    """Shares one area's MW shortfall among its units, and adds that to `transfers.unit_moves`.

    A unit's headroom is what remains after its share of the transfer. The slack takes whatever the
    units cannot.
    """
    pickup, moves = schedules.pickup, transfers.unit_moves
    in_area, on = pickup.in_area[area], schedules.unit_on[row]
    lost_mw = pickup.lost_mw[row, area] + x * pickup.lost_per_mw[row, area]
    for unit in range(len(on)):
        if in_area[unit] and not on[unit]:
            lost_mw += moves[unit]
    lost_mw += pickup.losses_mw[row, area]
    pickup.exhausted[row, area] = 0
    if lost_mw == 0 and not pickup.node_shares.shape[1]:
        return
    weights, room, shares = transfers.scratch[0], transfers.scratch[1], transfers.scratch[2]
    sign, mw_limit = (1.0, pickup.mw_limits[1]) if lost_mw >= 0 else (-1.0, pickup.mw_limits[0])
    total_room = 0.0
    for unit in range(len(on)):
        weights[unit] = pickup.weights[row, unit] * in_area[unit]
        headroom = sign * (mw_limit[unit] - pickup.unit_mw[row, unit] - moves[unit])
        room[unit] = max(headroom, 0.0) if weights[unit] > 0 else 0.0
        total_room += room[unit]
    if lost_mw != 0 and abs(lost_mw) >= total_room:
        pickup.exhausted[row, area] = sign
        # Anti-windup: the losses to be shared are cut back to what the units can supply.
        if pickup.losses_mw[row, area]:
            pickup.losses_mw[row, area] -= lost_mw - sign * total_room
    share(weights, room, min(abs(lost_mw), total_room), shares)
    for unit in range(len(on)):
        moves[unit] += sign * shares[unit]
    if pickup.node_shares.shape[1]:
        by_node, total = pickup.node_shares[row], 0.0
        for node in range(len(by_node)):
            by_node[node] = 0
        for unit in range(len(on)):
            weights[unit] *= shares[unit] < room[unit] and abs(lost_mw) < total_room
            total += weights[unit]
        for unit in range(len(on)):
            if weights[unit] > 0:
                by_node[transfers.unit_node[unit]] += weights[unit] / total


@kernel
def schedule_rows(
    transfers: Transfers,
    schedules: TransferSchedules,
    rows: np.ndarray,
    x: np.ndarray,
    power: np.ndarray,
) -> None:
    """Runs `apply_transfer` for these rows. `x` is (rows,) in MW, and `power` (cases, nodes)."""
    for index in range(len(rows)):
        apply_transfer(transfers, schedules, rows[index], x[index], power[rows[index]])
