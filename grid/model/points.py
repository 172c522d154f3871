"""Operating points: what every unit, load, link and branch does, in a batch of states."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import convolve1d

from .configuration import AS_SAVED, Configuration, group_rows


@dataclass(frozen=True)
class OperatingPoints:
    """A batch of operating points, with one row for each state.

    Columns follow the rows of the grid's tables, so they keep their meaning when a switch is
    operated. A field that is None takes its values from the network file.
    """

    unit_mw: np.ndarray  # (states, units)
    unit_on: np.ndarray
    load_mw: np.ndarray  # (states, loads)
    link_mw: np.ndarray  # (states, links), positive from FROM to TO
    load_mvar: np.ndarray | None = None  # None keeps each load's power factor
    branch_on: np.ndarray | None = None  # (states, branches); False takes a connected branch out
    setpoint_pu: np.ndarray | None = None  # (states, regulators); 0 keeps the file's set-point
    # (states, buses), MW + jMvar that belong to no unit, load or link
    other_power: np.ndarray | None = None
    configuration: np.ndarray | None = None  # (states,) of Configuration

    def __len__(self) -> int:
        return len(self.unit_mw)

    def __getitem__(self, rows: slice | np.ndarray | list[int]) -> "OperatingPoints":
        return OperatingPoints(**{name: values[rows] for name, values in self._given().items()})

    @classmethod
    def join(cls, parts: Sequence["OperatingPoints"]) -> "OperatingPoints":
        """Concatenates several batches, in which the same fields must be given."""
        names = parts[0]._given()
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in names})

    @property
    def configurations(self) -> np.ndarray:
        """Each state's Configuration."""
        return np.full(len(self), AS_SAVED) if self.configuration is None else self.configuration

    def by_configuration(self) -> dict[Configuration, np.ndarray]:
        """The rows of the states that have each configuration."""
        return group_rows(self.configurations)

    def with_loads_scaled(self, factors: np.ndarray) -> "OperatingPoints":
        """Multiplies the loads' MW by these factors, and keeps their power factors."""
        mvar = None if self.load_mvar is None else self.load_mvar * factors
        return replace(self, load_mw=self.load_mw * factors, load_mvar=mvar)

    def _given(self) -> dict[str, Any]:
        return {name: values for name, values in vars(self).items() if values is not None}


def smooth(held: np.ndarray) -> np.ndarray:
    """Interpolates hourly blocks linearly between the middles of the hours.

    `held` is (intervals, ...), with four equal 15-minute values for each hour. A step from 0 to 80
    MW becomes 10 and 30 MW in the two intervals before it, and 50 and 70 MW in the two after it.
    """
    return convolve1d(held, np.array([1, 2, 2, 2, 1]) / 8, axis=0, mode="nearest")
