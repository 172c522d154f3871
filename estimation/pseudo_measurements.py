"""Pseudo-measurements of each node's injection, taken from the schedule.

They have low weights, and keep the estimate solvable where buses are not metered.
"""

from typing import NamedTuple

import numpy as np

from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row

# Both values are judgements.
EMPTY_NODE_MW = 0.1  # the standard deviation of a zero injection, in MW and Mvar
LARGEST_MVAR_RANGE = 1000.0  # A wider or unlimited reactive range is cut to this.


class PseudoMeasurements(NamedTuple):
    """The scheduled injections and their standard deviations, for each interval of the day.

    The first half of each row is in MW, and the second half in Mvar. The elements are the units
    followed by the loads. A node's standard deviation is the sum of those of its elements, plus an
    allowance for any other equipment.
    """

    node_power: np.ndarray  # (intervals, 2 × nodes)
    node_sd: np.ndarray
    element_power: np.ndarray  # (intervals, 2 × elements), as a meter of the element reads it
    element_sd: np.ndarray
    # (2 × nodes,): how many elements make up the node's power, or inf if other equipment adds to it
    element_count: np.ndarray


def pseudo_measurements(model: DayModel) -> PseudoMeasurements:
    """Returns the pseudo-measurements of the day's schedule, in the model's configuration."""
    schedule, prior = model.schedule, model.prior
    bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
    power, load_power = equipment.node_power(schedule), equipment.load_power(schedule)
    load_sd = prior.pseudo_load_sd * np.abs(load_power)
    largest = np.maximum(equipment.unit_capacity, np.abs(schedule.unit_mw).max(0))
    unit_sd = prior.pseudo_unit_sd * largest
    terminals = equipment.link_from_nodes + equipment.link_to_nodes
    mw = each_row(equipment.load_nodes, load_sd) + equipment.unit_nodes @ unit_sd
    mw += prior.pseudo_unit_sd * (terminals @ (2 * model.link_capacity))
    mw += np.abs(equipment.fixed_power)
    # The slack takes the errors of the whole grid. A tenth of all loads' standard deviations is a
    # judgement.
    mw[:, bus_branch.slacks] += load_sd.sum(1, keepdims=True) / 10
    elements = equipment.unit_nodes.sum(1) + equipment.load_nodes.sum(1)
    used = (mw.max(0) > 1e-6) | (elements > 0)

    def range_sd(lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        return prior.pseudo_unit_sd * np.nan_to_num(highest - lowest).clip(0, LARGEST_MVAR_RANGE)

    regulation = equipment.regulation(np.ones_like(schedule.unit_on[:1]))
    # A shunt adds to the uncertainty, since it may be switched without being reported.
    mvar = mw + np.abs(bus_branch.shunt) + range_sd(regulation.min_mvar, regulation.max_mvar)
    free = np.concatenate([used, used | (bus_branch.shunt != 0) | regulation.holds_voltage[0]])
    has_others = (terminals.sum(1) > 0) | (np.abs(equipment.fixed_power) > 1e-6)
    has_other_mvar = has_others | (bus_branch.shunt != 0) | equipment.fixed_regulation.holds_voltage

    units = np.where(schedule.unit_on, schedule.unit_mw + 1j * equipment.unit_mvar, 0)
    unit_sd = np.broadcast_to(unit_sd, units.shape)
    unit_mvar_sd = unit_sd + range_sd(equipment.unit_min_mvar, equipment.unit_max_mvar)
    return PseudoMeasurements(
        np.hstack([power.real, power.imag]),
        np.where(free, np.hstack([mw, mvar]) + prior.pseudo_least_sd_mw, EMPTY_NODE_MW),
        np.hstack([units.real, load_power.real, units.imag, load_power.imag]),
        np.hstack([unit_sd, load_sd, unit_mvar_sd, load_sd]),
        np.where(np.concatenate([has_others, has_other_mvar]), np.inf, np.tile(elements, 2)),
    )
