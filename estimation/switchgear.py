"""What a station's switches connect: its couplers, and the breakers of each branch."""

from collections.abc import Iterable

import numpy as np

from ..grid.model.grid import Columns, Grid, islands, joined_buses


def couplers(grid: Grid, columns: Columns) -> np.ndarray:
    """The rows of the breakers that lie between two busbars."""
    switches = columns["switches"]
    if not len(grid.switches):
        return np.empty(0, int)
    start, end = grid.busbar_paths[0][np.array([switches["start"], switches["end"]])]
    return np.flatnonzero((start != end) & switches["breaker"] & switches["modelled"])


def sides_of(columns: Columns, switch: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns masks of the bus rows that would stay joined to each end of a switch if it opened."""
    switches = columns["switches"]
    closed = switches["closed"] & (np.arange(len(switches["closed"])) != switch)
    group = joined_buses(columns | {"switches": switches | {"closed": closed}})
    return group == group[switches["start"][switch]], group == group[switches["end"][switch]]


def switched_by(grid: Grid, operated: Iterable[int]) -> np.ndarray:
    """Returns (branches,), true for each branch that one of the `operated` breakers switches.

    A breaker switches a branch if it adjoins the branch's bay, and no other branch ends in that
    bay.
    """
    switches, branches = grid.columns["switches"], grid.columns["branches"]
    rows = np.array([row for row in operated if switches["breaker"][row]], int)
    ends = np.array([branches["start"], branches["end"]])
    if not len(rows):
        return np.zeros(ends.shape[1], bool)
    # A bay is a set of nodes that disconnectors join, bounded by breakers and busbars.
    is_busbar = grid.columns["buses"]["name"] != ""
    inside = ~(switches["breaker"] | is_busbar[switches["start"]] | is_busbar[switches["end"]])
    bay = islands(len(is_busbar), switches["start"][inside], switches["end"][inside])
    beside = np.isin(bay, bay[np.append(switches["start"][rows], switches["end"][rows])])
    feeders = np.bincount(bay[ends.ravel()], minlength=len(bay))
    return (beside & (feeders[bay] == 1))[ends].any(axis=0)
