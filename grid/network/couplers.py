"""Breakers and bus couplers that a file gives as branches of next to no impedance.

They stay branches, so that they can be metered, rated and lost. Their admittance is capped where
rounding errors in the power flow are still far below its tolerance.
"""

from dataclasses import replace

import numpy as np

from ...common.wording import listed
from .assembly import with_circuit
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
    circuit = network.circuit
    stiff = np.abs(circuit.end_mutual) > MOST_ADMITTANCE_MVA / 2
    stiff &= np.abs(circuit.end_self + circuit.end_mutual) < 1e-4 * MOST_ADMITTANCE_MVA  # no tap
    if not stiff.any():
        return network
    group = islands(circuit.node_count, circuit.end_node[stiff], circuit.far_node[stiff])
    equipment = network.equipment
    holding = equipment.regulation(network.as_saved().unit_on).holds_voltage[0]
    rank = holding + (equipment.unit_nodes @ equipment.unit_regulates.astype(float) > 0) * 0.5
    rank[circuit.slacks] = 2 + np.arange(len(circuit.slacks))[::-1]
    order = np.argsort(rank, kind="stable")
    leaders = np.empty(group.max() + 1, int)
    leaders[group[order]] = order  # the last of each group stays
    leader = leaders[group]
    if (moved := holding & (np.abs(circuit.setpoint[leader] - circuit.setpoint) > 1e-6)).any():
        network.warnings.append(
            f"{network.name}: a branch of no impedance joins buses with different voltage "
            "set-points, so these take their neighbour's: "
            f"{listed(np.array(circuit.node_names)[moved])}"
        )
    slacks = circuit.slacks[leader[circuit.slacks] == circuit.slacks]
    slack = network.units["slack"] & np.isin(equipment.unit_node, slacks)
    return with_circuit(
        replace(network, units=network.units.assign(slack=slack)),
        slacks=slacks,
        setpoint=circuit.setpoint[leader],
        start=circuit.start[leader],
    )
