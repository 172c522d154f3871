"""Places meters on the nodes and branch ends of one configuration, as the estimator's rows."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..common.columns import (
    ACTIVE,
    CURRENT,
    FLOW,
    REACTIVE,
    REACTIVE_FLOW,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    VOLTAGE,
)
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import node_incidence
from .equations import ACTIVE_ROW, CURRENT_ROW, REACTIVE_ROW, VOLTAGE_ROW, MeasurementEquation
from .meters import LEVEL, Meter

BRANCH_ROWS = {FLOW: ACTIVE_ROW, REACTIVE_FLOW: REACTIVE_ROW, CURRENT: CURRENT_ROW}
POWER_ROWS = (ACTIVE_ROW, REACTIVE_ROW)
# These take the place of a meter's node. A DEAD meter is not energised. A SPLIT meter belongs to a
# voltage level that is split into several nodes.
DEAD, SPLIT = -1, -2


class MeteredRow(NamedTuple):
    """One equation, whose value is one reading or the sum of several.

    Readings are summed if closed switches join their buses, or if they belong to the units and
    loads of one node.
    """

    equation: MeasurementEquation
    columns: tuple[int, ...]  # the indices of the meters that are summed
    injection: int = -1  # the index of the pseudo-measurement of the same quantity, or -1
    # true for a sum of unit and load meters, which the schedule completes
    of_elements: bool = False


class MeterPlacement(NamedTuple):
    """The node of each meter, and the measurement equations in the order of a `Fit`'s rows."""

    metered: list[MeteredRow]
    equations: list[MeasurementEquation]
    node: np.ndarray  # by meter; DEAD or SPLIT for one that has no row
    element: np.ndarray  # by meter: its place in `PseudoMeasurements.element_power`, or -1


def place_meters(model: DayModel, meters: list[Meter]) -> MeterPlacement:
    """Builds the measurement equations of these meters in the model's configuration."""
    bus_branch = model.simulator.bus_branch
    count, named = bus_branch.node_count, bus_branch.is_branch_end
    ends = sparse.csr_array(node_incidence(bus_branch.end_node, count))
    at_node = [tuple(part.tolist()) for part in np.split(ends.indices, ends.indptr[1:-1])]
    nodes, units = meter_nodes(model, meters), len(model.unit_names)
    elements = np.full(len(meters), -1)
    metered: list[MeteredRow] = []
    # The key is (whether they are unit and load meters, 0 for MW or 1 for Mvar, the node). The
    # value lists the meters of each bus or element there.
    summed: dict[tuple[bool, int, int], dict[object, list[int]]] = {}
    for column, (meter, node) in enumerate(zip(meters, nodes.tolist(), strict=True)):
        if node < 0:
            continue
        if meter.prefix == VOLTAGE:
            metered.append(MeteredRow(MeasurementEquation(VOLTAGE_ROW, node=node), (column,)))
        elif meter.prefix in BRANCH_ROWS:
            metered.append(
                MeteredRow(MeasurementEquation(BRANCH_ROWS[meter.prefix], meter.rows), (column,))
            )
        else:
            part = int(meter.prefix in (REACTIVE, REACTIVE_UNIT, REACTIVE_LOAD))
            if of_element := meter.prefix not in (ACTIVE, REACTIVE):
                first = part * (units + len(model.load_area)) + units * (meter.kind == "load")
                elements[column] = first + meter.rows[0]
            terms = summed.setdefault((of_element, part, node), {})
            terms.setdefault(meter.quantity, []).append(column)
    for (of_elements, part, node), terms in summed.items():
        equation = MeasurementEquation(POWER_ROWS[part], at_node[node], node)
        if not of_elements:  # A bus's injection meter includes its shunts and equivalents.
            equation = MeasurementEquation(
                POWER_ROWS[part], tuple(end for end in at_node[node] if named[end])
            )
        # Duplicate meters of a quantity give further equations.
        for k in range(max(map(len, terms.values()))):
            columns = tuple(alike[min(k, len(alike) - 1)] for alike in terms.values())
            metered.append(MeteredRow(equation, columns, part * count + node, of_elements))
    equations = [row.equation for row in metered]
    equations += [
        MeasurementEquation(kind, at_node[node], node)
        for kind in POWER_ROWS
        for node in range(count)
    ]
    equations += [MeasurementEquation(VOLTAGE_ROW, node=node) for node in range(count)]
    return MeterPlacement(metered, equations, nodes, elements)


def meter_nodes(model: DayModel, meters: list[Meter]) -> np.ndarray:
    """Each meter's node in the model's configuration, or else DEAD or SPLIT."""
    simulator = model.simulator
    bus_branch, equipment = simulator.bus_branch, simulator.equipment
    by_kind = {
        "bus": bus_branch.bus_node,
        "branch": bus_branch.end_node,
        "unit": equipment.unit_node,
        "load": np.where(equipment.load_connected, model.load_node, DEAD),
    }
    if model.network:
        grid = model.network.grid
        bus = grid.bus_rows.searchsorted(grid.named_row[grid.columns["shunts"]["at"]])
        by_kind["shunt"] = bus_branch.bus_node[bus.clip(max=len(grid.bus_rows) - 1)]
    nodes = np.full(len(meters), DEAD)
    for column, meter in enumerate(meters):
        rows = meter.rows
        if meter.prefix == VOLTAGE and meter.kind == "branch":
            rows = tuple(end for end in rows if bus_branch.self_admittance[end] != 0)
        if meter.kind == LEVEL:
            live = set(bus_branch.bus_node[list(rows)].tolist()) - {DEAD}
            nodes[column] = SPLIT if len(live) > 1 else min(live, default=DEAD)
        elif rows:
            nodes[column] = by_kind[meter.kind][rows[0]]
    return nodes
