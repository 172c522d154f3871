"""What an engineer should know before relying on one state's transfer capabilities."""

from collections.abc import Iterator

import numpy as np

from ...common.wording import listed
from ..network.network import Network
from .curve import Curve
from .solutions import Solutions

SLACK_TOLERANCE = 0.02  # of its output


def cautions(
    network: Network, curves: dict[str, Curve | None], solutions: Solutions
) -> Iterator[str]:
    """`curves` has each flowgate, in order. `solutions` are those of one state."""
    if not solutions.solved[0]:
        yield "the power flow does not converge in this state, so every flowgate is insecure"
        return
    yield from _overdrawn_slacks(network, solutions.unit_mw[0])
    for flowgate, (name, curve) in enumerate(curves.items()):
        if trouble := _trouble(solutions, flowgate):
            yield f"{name}: {trouble}"
        if curve and curve.overloads:
            branches = listed(
                f"{branch} ({share:.0%})" for branch, share in curve.overloads.items()
            )
            yield (
                f"{name}: overloaded at the limit, but loaded by the transfer too little to count "
                f"(transfer.min_sensitivity): {branches}"
            )


def _overdrawn_slacks(network: Network, unit_mw: np.ndarray) -> Iterator[str]:
    equipment = network.equipment
    for node in network.circuit.slacks:
        here = (equipment.unit_node == node) & (unit_mw != 0)
        mw, most = unit_mw[here].sum(), equipment.unit_max_mw[here].sum()
        least = min(equipment.unit_min_mw[here].sum(), 0)
        if max(mw - most, least - mw) > max(SLACK_TOLERANCE * abs(mw), 1):
            edge = f"maximum of {most:,.1f}" if mw > most else f"minimum of {least:,.1f}"
            yield (
                f"the slack at bus {network.circuit.node_names[node]} gives {mw:,.1f} MW, against a "
                f"{edge} MW: the other units do not match the load, so the flows may be unrealistic"
            )


def _trouble(solutions: Solutions, flowgate: int) -> str | None:
    broken = f"a limit is broken before any transfer ({solutions.limit(0, flowgate)})"
    if not solutions.cleared[0, flowgate]:
        return f"{broken}, and no transfer the other way clears it, so the TTC is 0"
    if solutions.transfer_mw[0, flowgate] < 0:
        return broken
    if solutions.ttc_mw[0, flowgate] < solutions.flow_mw[0, flowgate]:
        return "the transfer lowers its flow. Are its branches written backward?"
    if solutions.ttc_mw[0, flowgate] <= 0:
        return "its flow is still reversed at the limit, which counts as insecure"
    return None
