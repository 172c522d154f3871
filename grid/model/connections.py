"""The names of a circuit's branches, and the connections between buses that they make."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .names import ordinals
from .network import Connection

Terminal = tuple[str, int, int]  # a bus, a branch, and the branch's side there: 0 from, 1 to


class BranchElement(NamedTuple):
    """A line or transformer: two terminals on one branch, or three on a branch each."""

    terminals: tuple[Terminal, ...]
    circuit_id: str = ""
    names: tuple[str, ...] = ()


def connect(elements: list[BranchElement], live: np.ndarray) -> tuple[list[str], list[Connection]]:
    """The names of the live branches, and all connections.

    A branch goes by its buses, unless its format knows it by a name and has no circuit IDs.

    Args:
        live: (branches,), true for those in service.
    """
    position, count = (np.cumsum(live) - 1).tolist(), int(live.sum())
    pairs = [(*pair, element) for element in elements for pair in combinations(element[0], 2)]
    routes = [frozenset((start[0], end[0])) for start, end, _ in pairs]
    parallel = Counter(routes)
    namesakes = Counter(element.names[:1] for element in elements)
    names, connections = [""] * len(live), []
    for (start, end, element), route, place in zip(pairs, routes, ordinals(routes), strict=True):
        terminals, circuit_id = element.terminals, element.circuit_id or place
        whole = "-".join(bus for bus, _, _ in terminals)
        if element.names and not element.circuit_id:
            whole = element.names[0 if namesakes[element.names[:1]] == 1 else -1]
        elif len(terminals) == 2 and parallel[route] > 1:
            whole += f"#{circuit_id}"
        if len(terminals) == 2:
            names[start[1]] = whole
        else:
            for bus, row, _ in terminals:
                names[row] = f"{whole} (winding at {bus})"
        first, second = (position[row] + side * count for _, row, side in (start, end))
        connections.append(
            Connection(
                buses=(start[0], end[0]),
                ends=(first, second) if live[start[1]] and live[end[1]] else None,
                branches=tuple(sorted({position[row] for _, row, _ in terminals if live[row]})),
                circuit_id=circuit_id,
                names=element.names if (start, end) == terminals[:2] else (),
            )
        )
    return [names[row] for row in np.flatnonzero(live)], connections
