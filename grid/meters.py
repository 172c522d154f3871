"""Which quantity of the grid each column of a state table measures, and how well."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.columns import ACTIVE, FLOW, REACTIVE, STATUS, UNIT, VOLTAGE
from ..tables.names import name_key


@dataclass(frozen=True)
class MeterAccuracy:
    """A reading's error has the variance noise² + (gain × reading)²."""

    power_noise_mw: float
    voltage_noise_pu: float
    power_gain_sd: float
    voltage_gain_sd: float

    def noise(self, is_voltage: np.ndarray) -> np.ndarray:
        return np.where(is_voltage, self.voltage_noise_pu, self.power_noise_mw)

    def gain(self, is_voltage: np.ndarray) -> np.ndarray:
        return np.where(is_voltage, self.voltage_gain_sd, self.power_gain_sd)

    def variance(self, readings: np.ndarray, is_voltage: np.ndarray) -> np.ndarray:
        # Even an exact meter is rounded, and needs a finite weight.
        noise = np.maximum(self.noise(is_voltage), np.where(is_voltage, 1e-4, 0.1))
        return noise**2 + (self.gain(is_voltage) * readings) ** 2


@dataclass(frozen=True)
class ElementNames:
    """What users call the elements of a circuit. A branch has a name for each direction."""

    bus_node: dict[str, int]
    units: list[str]
    branch_ends: dict[str, list[int]]  # at which a flow of that name is metered
    branch_rows: dict[str, list[int]]  # the circuit's branches that are lost with it

    def column(self, header: str) -> str | None:
        """A measurement in the grid's own spelling, or None if the grid has no such thing."""
        return self._columns.get(name_key(header))

    @cached_property
    def _columns(self) -> dict[str, str]:
        kinds: list[tuple[tuple[str, ...], Sequence[str]]] = [
            ((VOLTAGE, ACTIVE, REACTIVE), list(self.bus_node)),
            ((FLOW, STATUS), list(self.branch_rows)),
            ((UNIT,), self.units),
        ]
        columns = (prefix + name for own, names in kinds for prefix in own for name in names)
        return {name_key(column): column for column in columns}


def places_of(columns: Sequence[str], prefix: str) -> dict[str, int]:
    """The elements that have a column of this kind, with its place."""
    return {
        column.removeprefix(prefix): place
        for place, column in enumerate(columns)
        if column.startswith(prefix)
    }
