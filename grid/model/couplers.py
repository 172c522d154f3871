"""Breakers and bus couplers that a file gives as branches of next to no impedance.

They stay branches, so that they can be metered, rated and lost. Their admittance is capped where
rounding errors in the power flow are still far below its tolerance.
"""

from dataclasses import replace

import numpy as np

from ...common.wording import listed
from .assembly import with_bus_branch
from .network import Network
from .topology import islands

MOST_ADMITTANCE_MVA = 1e8


def floored(impedance: np.ndarray, base_mva: float | np.ndarray) -> np.ndarray:
    """Impedances in pu on `base_mva`, with the least reactance in place of any below it."""
    least = base_mva / MOST_ADMITTANCE_MVA
    return np.where(np.abs(impedance) < least, 1j * least, impedance)


def join_controls(network: Network) -> Network:
    """Gives the nodes that couplers join one set-point, one first guess, and at most one slack.

    Two set-points would drive millions of Mvar through the coupler.
    """
    bus_branch = network.bus_branch
    stiff = np.abs(bus_branch.mutual_admittance) > MOST_ADMITTANCE_MVA / 2
    stiff &= (
        np.abs(bus_branch.self_admittance + bus_branch.mutual_admittance)
        < 1e-4 * MOST_ADMITTANCE_MVA
    )  # no tap
    if not stiff.any():
        return network
    group = islands(bus_branch.node_count, bus_branch.end_node[stiff], bus_branch.far_node[stiff])
    equipment = network.equipment
    holding = equipment.regulation(network.as_saved().unit_on).holds_voltage[0]
    rank = holding + (equipment.unit_nodes @ equipment.unit_regulates.astype(float) > 0) * 0.5
    rank[bus_branch.slacks] = 2 + np.arange(len(bus_branch.slacks))[::-1]
    order = np.argsort(rank, kind="stable")
    leaders = np.empty(group.max() + 1, int)
    leaders[group[order]] = order  # the last of each group stays
    leader = leaders[group]
    if (
        moved := holding & (np.abs(bus_branch.setpoint[leader] - bus_branch.setpoint) > 1e-6)
    ).any():
        network.warnings.append(
            f"{network.name}: a branch of no impedance joins buses with different voltage "
            "set-points, so these take their neighbour's: "
            f"{listed(np.array(bus_branch.node_names)[moved])}"
        )
    slacks = bus_branch.slacks[leader[bus_branch.slacks] == bus_branch.slacks]
    slack = network.units["slack"] & np.isin(equipment.unit_node, slacks)
    return with_bus_branch(
        replace(network, units=network.units.assign(slack=slack)),
        slacks=slacks,
        setpoint=bus_branch.setpoint[leader],
        start=bus_branch.start[leader],
    )
