"""Operating points: what every unit, load and DC link does, in a batch of states."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class OperatingPoints:
    """One row per state. Columns follow Network.units, .loads and .links."""

    unit_mw: np.ndarray
    unit_on: np.ndarray
    load_mw: np.ndarray  # each load keeps the power factor it has in the network file
    link_mw: np.ndarray

    def __len__(self) -> int:
        return len(self.unit_mw)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "OperatingPoints":
        return OperatingPoints(
            self.unit_mw[rows], self.unit_on[rows], self.load_mw[rows], self.link_mw[rows]
        )
