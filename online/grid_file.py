"""The stored file in which a version keeps its grid, its flowgates and the day's plan."""

from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np

from ..common.errors import GridmarginError
from ..common.packing import pack, unpack
from ..grid.day_model import DayModel, DeparturePrior, MeterAccuracy
from ..grid.model.configuration import Configuration
from ..grid.model.grid import TABLES, Grid, element_table
from ..grid.model.network import join_controls, network_of
from ..grid.model.points import OperatingPoints
from ..grid.model.selection import Selection
from ..grid.site_forecast import SiteForecast
from ..grid.transfer.flowgates import Contingency, MeteredFlowgate
from ..grid.transfer.rules import Rules, VoltageBand
from ..grid.transfer.simulator import Simulator
from ..tables.quality_codes import Scheme
from .legacy import format2

FORMAT_VERSION = 3


@dataclass(frozen=True)
class GridFile:
    """The content of a version's grid.safetensors."""

    model: DayModel
    # For each input in `GUARDED`, the largest value at which an Ω is trusted.
    input_limits: dict[str, float]
    tags: dict[str, Any] | None  # the study's tag list
    # The nominal voltage of each bus and other element, for tag lists that give none.
    base_kv: dict[str, float]
    sample_columns: list[str]
    # (intervals, columns): the day that `serve --demo` plays, with a trip and a redispatch.
    sample_day: np.ndarray
    quality: Scheme | None = None  # the study's `measurements.quality`

    def to_bytes(self) -> bytes:
        stored: Any = StoredSimulator.of(self.model.simulator)
        content = replace(self, model=replace(self.model, simulator=stored))
        return pack(content, CLASSES, FORMAT_VERSION)

    @staticmethod
    def from_bytes(content: bytes) -> "GridFile":
        released: dict[str, Any] = CLASSES | format2.BUILDERS
        builders: dict[str, Any] = CLASSES | {
            "grid": _grid,
            "simulator": lambda **fields: StoredSimulator(**fields).compiled(),
        }
        try:
            stored: GridFile = unpack(content, {2: released, 3: builders})
        except ValueError as error:
            raise GridmarginError(f"the stored grid cannot be read: {error}") from error
        return stored


@dataclass(frozen=True)
class StoredSimulator:
    """The data from which a `Simulator` is rebuilt. The solvers' arrays are not stored."""

    name: str
    grid: Grid
    rules: Rules
    flowgates: list[MeteredFlowgate]
    dispatchable: np.ndarray
    voltage_buses: np.ndarray
    injection_buses: np.ndarray

    @classmethod
    def of(cls, simulator: Simulator) -> "StoredSimulator":
        assert simulator.network is not None
        return cls(
            PurePath(simulator.network.name).name,
            simulator.network.grid,
            simulator.rules,
            simulator.flowgates,
            simulator.dispatchable,
            simulator.voltage_buses,
            simulator.injection_buses,
        )

    def compiled(self) -> Simulator:
        network = join_controls(network_of(self.grid, self.name))
        simulator = Simulator.of(network, self.rules, self.flowgates, self.dispatchable)
        return replace(
            simulator, voltage_buses=self.voltage_buses, injection_buses=self.injection_buses
        )


def _grid(**fields: Any) -> Grid:
    """Builds a stored grid. Columns and tables that were added since get their defaults."""
    tables = {
        name: element_table(columns, fields.get(name, [])) for name, columns in TABLES.items()
    }
    return Grid(**fields | tables)


# The fields of these classes are the stored format. A new field needs a default, and a renamed one
# needs a migration.
CLASSES: dict[str, Any] = {
    "file": GridFile,
    "model": DayModel,
    "simulator": StoredSimulator,
    "grid": Grid,
    "configuration": Configuration,
    "rules": Rules,
    "flowgate": MeteredFlowgate,
    "selection": Selection,
    "band": VoltageBand,
    "contingency": Contingency,
    "points": OperatingPoints,
    "sites": SiteForecast,
    "accuracy": MeterAccuracy,
    "prior": DeparturePrior,
}
