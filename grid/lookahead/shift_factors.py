"""DC shift factors (PTDFs), kept for the topologies that were asked for last."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..network.circuit import Circuit


class ShiftFactors:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._factorised = lru_cache(64)(self._factorise)
        self.of = lru_cache(2048)(self._of)

    def _of(self, ends: tuple[int, ...], lost: tuple[int, ...]) -> np.ndarray:
        """(nodes,): the MW into these branch ends for each MW sent from a node to the slack."""
        circuit, (factors, susceptance, free) = self._circuit, self._factorised(lost)
        chosen = np.array(ends, int)
        size = susceptance[chosen % circuit.branch_count]
        pull = np.bincount(circuit.end_node[chosen], size, circuit.node_count)
        pull -= np.bincount(circuit.far_node[chosen], size, circuit.node_count)
        return np.asarray(factors.solve(pull * free))

    def _factorise(self, lost: tuple[int, ...]) -> tuple[Any, np.ndarray, np.ndarray]:
        circuit = self._circuit
        susceptance = np.abs(circuit.end_mutual[: circuit.branch_count])
        susceptance[list(lost)] = 0
        free = np.ones(circuit.node_count)
        free[circuit.slacks] = free[circuit.cut_off(list(lost))] = 0
        near, far, both = circuit.end_node, circuit.far_node, np.tile(susceptance, 2)
        nodes = np.arange(circuit.node_count)
        values = np.concatenate([both * free[near], -both * free[near] * free[far], 1 - free])
        places = np.concatenate([near, near, nodes]), np.concatenate([near, far, nodes])
        return splu(sparse.csc_array((values, places))), susceptance, free
