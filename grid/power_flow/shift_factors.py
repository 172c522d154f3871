"""DC shift factors (PTDFs), with a cache of the most recently used topologies."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..model.bus_branch import BusBranchModel


class ShiftFactors:
    """The DC shift factors of one network. Call `of(ends, lost)`, which caches its results."""

    def __init__(self, bus_branch: BusBranchModel) -> None:
        self._bus_branch = bus_branch
        self._factorised = lru_cache(64)(self._factorise)
        self.of = lru_cache(2048)(self._of)

    def driving_point_reactances(
        self, injections: sparse.csr_array, lost: tuple[int, ...]
    ) -> np.ndarray:
        """Returns uᵀ X u for each row u of `injections` (n, nodes), with these branches out.

        X is the inverse of the DC susceptance matrix, in radians for each MW.
        """
        (factors, _, free), found = self._factorised(lost), []
        for first in range(0, injections.shape[0], 256):  # which bounds the memory
            part = (injections[first : first + 256].toarray() * free).T
            found.append((part * factors.solve(part)).sum(axis=0))
        return np.concatenate(found)

    def _of(self, ends: tuple[int, ...], lost: tuple[int, ...]) -> np.ndarray:
        """Returns (nodes,), the MW into some branch ends per MW sent from each node to the slack.

        `ends` are the metered branch ends, whose flows are summed. `lost` are the branches that are
        out of service.
        """
        bus_branch, (factors, susceptance, free) = self._bus_branch, self._factorised(lost)
        chosen = np.array(ends, int)
        size = susceptance[chosen % bus_branch.branch_count]
        right_side = np.bincount(bus_branch.end_node[chosen], size, bus_branch.node_count)
        right_side -= np.bincount(bus_branch.far_node[chosen], size, bus_branch.node_count)
        return np.asarray(factors.solve(right_side * free))

    def _factorise(self, lost: tuple[int, ...]) -> tuple[Any, np.ndarray, np.ndarray]:
        """Returns the LU factors of the DC susceptance matrix, the branches' MW/rad, and `free`.

        `free` is (nodes,), with 0 where the angle is fixed: at a slack, or at a node that is cut
        off.
        """
        bus_branch = self._bus_branch
        susceptance = bus_branch.dc_susceptance.copy()
        susceptance[list(lost)] = 0
        free = np.ones(bus_branch.node_count)
        free[bus_branch.slacks] = free[bus_branch.cut_off(list(lost))] = 0
        near, far, both = bus_branch.end_node, bus_branch.far_node, np.tile(susceptance, 2)
        nodes = np.arange(bus_branch.node_count)
        values = np.concatenate([both * free[near], -both * free[near] * free[far], 1 - free])
        places = np.concatenate([near, near, nodes]), np.concatenate([near, far, nodes])
        return splu(sparse.csc_array((values, places))), susceptance, free
