"""Holds our power flow against the solution that a file carries: a check of the whole import."""

import numpy as np

from ...common.wording import listed
from ..model.first_guess import completed
from ..model.network import Network
from .saved_state import SavedFlow

VOLTAGE_TOLERANCE_PU = 0.003
ANGLE_TOLERANCE_DEGREES = 0.3


def mismatch(network: Network, saved: np.ndarray) -> np.ndarray:
    """(nodes,): the MW + jMvar that the saved voltages need beyond the scheduled injections.

    A node with no saved voltage, such as a transformer's star, is taken to inject nothing.
    """
    scheduled = network.equipment.node_power(network.as_saved())
    return (network.bus_branch.node_power(completed(network.bus_branch, saved)[None]) - scheduled)[
        0
    ]


def difference(network: Network, saved: np.ndarray) -> str | None:
    """A warning that names the worst buses, if our solution is not the saved one.

    A file does not say whether it was solved with reactive limits, so either will do. The
    network's `start` is its solution without them.
    """
    bus_branch = network.bus_branch
    found = [_gaps(network, bus_branch.start, saved)]
    if found[0][0].max() <= 1:
        return None
    limited = SavedFlow(network, reactive_limits=True).solve(network.as_saved(), bus_branch.start)
    if limited is not None:
        found.append(_gaps(network, limited, saved))
    size, magnitude, angle = min(found, key=lambda gaps: gaps[0].max())
    worst = [node for node in np.argsort(-size)[:3] if size[node] > 1]
    if not worst:
        return None
    buses = (
        f"{bus_branch.node_names[n]} ({magnitude[n]:+.4f} pu, {angle[n]:+.2f} degrees)"
        for n in worst
    )
    return (
        f"{network.name}: our power flow differs from the saved solution at {(size > 1).sum():,} "
        f"of {bus_branch.is_bus.sum():,} buses, most at bus {listed(buses)}. Either the saved "
        "voltages do not solve this case, or something in it is not modelled as it was solved"
    )


def _gaps(network: Network, ours: np.ndarray, saved: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each (nodes,): the gap in tolerances, in pu and in degrees."""
    bus_branch = network.bus_branch
    known = bus_branch.is_bus & np.isfinite(saved)
    saved = np.where(known, saved, ours)
    magnitude, angle = np.abs(ours) - np.abs(saved), np.angle(ours / saved, deg=True)
    size = np.maximum(
        np.abs(magnitude) / VOLTAGE_TOLERANCE_PU, np.abs(angle) / ANGLE_TOLERANCE_DEGREES
    )
    return size, magnitude, angle
