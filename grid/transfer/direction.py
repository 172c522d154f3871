"""What a transfer of x MW does to the injections."""

from typing import NamedTuple

import numpy as np

from ..model.bus_branch import each_row
from ..model.equipment import Equipment
from ..power_flow.base_case import BaseCases
from ..power_flow.compiling import kernel, subroutine
from ..power_flow.sharing import share
from .flowgates import MeteredFlowgate, Rules

# A unit with no weight, such as one at zero output, still takes over once all others are full.
LAST_IN_LINE = 1e-9


class Transfers(NamedTuple):
    """One row for each state and flowgate, with the flowgates of a state together.

    At x MW, the nodes' power is the base case's + x load_per_mw + the units' shares of
    x source_per_mw.
    """

    load_per_mw: np.ndarray  # (transfers, nodes), MW + jMvar
    load_growth: np.ndarray  # (transfers, loads): each load's part in that, as drawn
    weights: np.ndarray  # (transfers, units)
    room: np.ndarray  # (transfers, units), MW
    source_per_mw: np.ndarray  # 1, but for uniform growth
    sink_mw: np.ndarray
    least_mw: np.ndarray  # how far x can go backward
    most_mw: np.ndarray
    unit_node: np.ndarray  # (units,)
    shares: np.ndarray  # (units,), scratch


class Regions(NamedTuple):
    """Masks, with a row for each flowgate."""

    source: np.ndarray  # (flowgates, units)
    sink: np.ndarray  # (flowgates, loads)
    uniform: np.ndarray  # (flowgates,)


def regions_of(flowgates: list[MeteredFlowgate], units: int) -> Regions:
    return Regions(
        np.array([np.isin(np.arange(units), flowgate.source_units) for flowgate in flowgates]),
        np.array([flowgate.sink_loads for flowgate in flowgates]),
        np.array([flowgate.uniform for flowgate in flowgates]),
    )


def plan_transfers(
    regions: Regions, rules: Rules, equipment: Equipment, base: BaseCases
) -> Transfers:
    def rows(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(base) * len(regions.uniform), values.shape[-1])

    on = rows(base.unit_on[:, None] & regions.source)
    output = rows(base.unit_mw[:, None] * regions.source)
    sink = rows(base.load_power[:, None] * regions.sink)
    uniform = np.tile(regions.uniform, len(base))

    sink_mw, source_mw = sink.real.sum(axis=1), np.maximum(output, 0).sum(axis=1)
    possible = (sink_mw > 0) & on.any(axis=1)
    per_mw = possible / np.where(possible, sink_mw, 1.0)
    growth = -each_row(equipment.load_nodes, sink)
    if regions.uniform.any():  # pumps grow as loads do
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
    # Backward, the transfer ends when the sink has no load left, or the source no output.
    # An external grid or a pump can go on below zero.
    floor = np.minimum(equipment.unit_min_mw, 0)
    relief_mw = np.where(on, np.maximum(output - floor, 0), 0.0).sum(axis=1)
    return Transfers(
        load_per_mw=np.ascontiguousarray(growth * per_mw[:, None], complex),
        load_growth=np.ascontiguousarray(sink * per_mw[:, None], complex),
        weights=np.ascontiguousarray(np.maximum(weights, LAST_IN_LINE) * rising),
        room=np.ascontiguousarray(room),
        source_per_mw=source_per_mw,
        sink_mw=sink_mw,
        least_mw=np.where(possible, -np.minimum(sink_mw, relief_mw / source_per_mw), 0.0),
        most_mw=room.sum(axis=1) / source_per_mw,
        unit_node=np.array(equipment.unit_node, np.int64),
        shares=np.empty(len(maximum)),
    )


class Schedules(NamedTuple):
    """What a batch of power flow cases has scheduled, wherever its transfers stand."""

    transfer: np.ndarray  # (cases,) the row of the Transfers
    origin: np.ndarray  # (cases, nodes) the power at x = 0
    load_per_mw: np.ndarray  # (cases, nodes)
    unit_on: np.ndarray  # (cases, units): a unit that trips takes its share with it


@subroutine
def schedule(
    transfers: Transfers, schedules: Schedules, row: int, x: float, power: np.ndarray
) -> None:
    """Sets one case's `power` (nodes,) for a transfer of x MW."""
    index, shares = schedules.transfer[row], transfers.shares
    origin, growth = schedules.origin[row], schedules.load_per_mw[row]
    for node in range(len(power)):
        power[node] = origin[node] + complex(growth[node].real * x, growth[node].imag * x)
    amount = x * transfers.source_per_mw[index]
    share(transfers.weights[index], transfers.room[index], amount, shares)
    for unit in range(len(shares)):
        if schedules.unit_on[row, unit]:
            power[transfers.unit_node[unit]] += shares[unit]


@kernel
def schedule_rows(
    transfers: Transfers, schedules: Schedules, rows: np.ndarray, x: np.ndarray, power: np.ndarray
) -> None:
    for index in range(len(rows)):
        schedule(transfers, schedules, rows[index], x[index], power[rows[index]])
