"""Islands: which buses a slack reaches, and what is said of the others."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ...common.errors import InputError
from ...common.wording import listed


def islands(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """(count,): the number of each point's island, where edges join `starts` to `ends`."""
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def check_supply(
    name: str,
    buses: np.ndarray,
    island: np.ndarray,
    supplied: np.ndarray,
    slack: np.ndarray,
    load_mw: np.ndarray,
) -> list[str]:
    """A warning of the buses that are left out. If those are the main grid, an InputError.

    Every array has one entry a bus: its name, its island, whether a slack reaches it, whether it
    is a slack, and its load.
    """
    if supplied.all():
        return []
    sizes = np.bincount(island[~supplied])
    largest = ~supplied & (island == sizes.argmax())
    alone = supplied.sum() == slack.sum()
    if alone or (sizes.max() > supplied.sum() and load_mw[largest].sum() > load_mw[supplied].sum()):
        raise InputError(
            f"{name}: the slack at bus {listed(buses[slack])} is cut off from the rest of the "
            f"grid: it reaches {supplied.sum():,} of {len(buses):,} buses. Put a branch to it "
            "in service, or make another bus the slack."
        )
    return [
        f"{name}: isolated buses are left out, with {load_mw[~supplied].sum():.1f} MW of load: "
        f"{listed(buses[~supplied])}"
    ]
