"""The file in which a version carries its network, flowgates and schedule."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common.errors import GridmarginError
from ..common.packing import pack, unpack
from ..grid.day_model import DayModel
from ..grid.meters import ElementNames, MeterAccuracy
from ..grid.model.bus_branch import BusBranchModel
from ..grid.model.equipment import Equipment, Regulation
from ..grid.model.points import OperatingPoints
from ..grid.site_forecast import SiteForecast
from ..grid.transfer.flowgates import Contingency, MeteredFlowgate, Rules
from ..grid.transfer.simulator import Simulator

FORMAT_VERSION = 2


@dataclass(frozen=True)
class GridFile:
    model: DayModel
    input_limits: dict[str, float]  # the largest shares at which an Ω is trusted
    tags: dict[str, Any] | None  # the study's tag list
    base_kv: dict[str, float]  # by bus, for tag lists that give none
    sample_columns: list[str]
    sample_day: np.ndarray  # (intervals, columns), with a trip and a redispatch

    def to_bytes(self) -> bytes:
        return pack(self, CLASSES, FORMAT_VERSION)

    @staticmethod
    def from_bytes(content: bytes) -> "GridFile":
        try:
            stored: GridFile = unpack(content, CLASSES | RENAMED, FORMAT_VERSION)
        except ValueError as error:
            raise GridmarginError(f"the stored grid cannot be read: {error}") from error
        return stored


# These classes' fields are the format: a new one needs a default, and a renamed one a migration.
CLASSES = {
    "file": GridFile,
    "model": DayModel,
    "simulator": Simulator,
    "circuit": BusBranchModel,
    "equipment": Equipment,
    "regulation": Regulation,
    "rules": Rules,
    "flowgate": MeteredFlowgate,
    "contingency": Contingency,
    "names": ElementNames,
    "points": OperatingPoints,
    "sites": SiteForecast,
    "accuracy": MeterAccuracy,
}


def _renamed(kind: type, **names: str) -> Any:
    return lambda **fields: kind(**{names.get(key, key): value for key, value in fields.items()})


RENAMED = {
    "simulator": _renamed(Simulator, circuit="bus_branch"),
    "circuit": _renamed(BusBranchModel, end_self="self_admittance", end_mutual="mutual_admittance"),
}
