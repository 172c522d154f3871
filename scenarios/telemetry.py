"""What exact meters would read in solved states."""

import numpy as np

from ..common.columns import (
    ACTIVE,
    CURRENT,
    FLOW,
    LOAD,
    REACTIVE,
    REACTIVE_FLOW,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    UNIT,
    VOLTAGE,
)
from ..estimation.meters import Meter
from ..estimation.placement import DEAD, meter_nodes
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, node_incidence
from ..grid.model.points import OperatingPoints


def true_readings(
    model: DayModel, meters: list[Meter], points: OperatingPoints, voltage: np.ndarray
) -> np.ndarray:
    """The readings (states, meters), with NaN for the voltage of a station that is split.

    Args:
        model: The day.
        meters: What is measured.
        points: The states, with each unit's MW as the power flow has balanced them.
        voltage: Their solution, by bus.
    """
    readings = np.empty((len(points), len(meters)))
    for configuration, rows in points.by_configuration().items():
        configured = model.configured(configuration)
        readings[rows] = _in_one_configuration(configured, meters, points[rows], voltage[rows])
    return readings


def _in_one_configuration(
    model: DayModel, meters: list[Meter], points: OperatingPoints, by_bus: np.ndarray
) -> np.ndarray:
    bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
    voltage = bus_branch.by_node(by_bus)
    size = np.abs(voltage)
    flows = bus_branch.end_power(voltage, branch_on=points.branch_on)
    sent = bus_branch.net_injection(voltage, points.branch_on)
    injected = each_row(node_incidence(bus_branch.end_node, bus_branch.node_count), flows)
    injected += size**2 * bus_branch.shunt.conj()
    # The units that regulate a node share its Mvar equally.
    regulating = points.unit_on & equipment.unit_regulates & (equipment.unit_node >= 0)
    sharing = each_row(equipment.unit_nodes, 1.0 * regulating).clip(1)
    regulated = ((injected - equipment.node_power(points)).imag / sharing)[:, equipment.unit_node]
    loads = equipment.load_power(points)
    by_element = {
        UNIT: points.unit_mw * points.unit_on,
        REACTIVE_UNIT: equipment.unit_mvar * points.unit_on + regulated * regulating,
        LOAD: loads.real,
        REACTIVE_LOAD: loads.imag,
        FLOW: flows.real,
        REACTIVE_FLOW: flows.imag,
    }
    readings, showing = np.zeros((len(points), len(meters))), dict[tuple[str, int], object]()
    for column, (meter, node) in enumerate(zip(meters, meter_nodes(model, meters), strict=True)):
        rows = list(meter.rows)
        if node < 0:
            readings[:, column] = 0 if node == DEAD else np.nan
        elif meter.prefix == VOLTAGE:
            readings[:, column] = size[:, node]
        elif meter.prefix == CURRENT:
            readings[:, column] = np.abs(flows[:, rows].sum(1)) / size[:, node].clip(1e-9)
            readings[:, column] /= meter.scale
        elif meter.prefix not in (ACTIVE, REACTIVE):
            readings[:, column] = by_element[meter.prefix][:, rows].sum(1)
        # Where switches join several metered buses, the first of them shows the whole injection.
        elif showing.setdefault((meter.prefix, node), rows) == rows:
            readings[:, column] = (sent.real if meter.prefix == ACTIVE else sent.imag)[:, node]
    return readings
