"""A loaded network, under the user's own names."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..points import OperatingPoints
from .circuit import Circuit
from .equipment import Equipment


@dataclass(frozen=True)
class Connection:
    """A circuit between two buses. A three-winding transformer makes three of them."""

    buses: tuple[str, str]
    ends: tuple[int, int] | None  # the Circuit's branch end at each bus; None if out of service
    branches: tuple[int, ...]  # the Circuit's branches that trip with it


@dataclass(frozen=True)
class Network:
    name: str
    net: Any  # pandapower's
    buses: pd.DataFrame  # area, node (-1 if no slack reaches the bus)
    units: pd.DataFrame  # bus, p_mw, min_mw, max_mw (inf if not given), in_service, slack
    loads: pd.DataFrame  # bus, area, p_mw, q_mvar
    links: pd.DataFrame  # p_mw
    connections: list[Connection]
    circuit: Circuit
    equipment: Equipment
    warnings: list[str]

    @property
    def areas(self) -> list[str]:
        return sorted(set(self.buses["area"]) - {""})

    def as_saved(self) -> OperatingPoints:
        on = self.units["in_service"].to_numpy(bool)
        return OperatingPoints(
            unit_mw=(self.units["p_mw"].to_numpy(float) * on)[None],
            unit_on=on[None].copy(),
            load_mw=self.loads["p_mw"].to_numpy(float)[None].copy(),
            link_mw=self.links["p_mw"].to_numpy(float)[None].copy(),
        )
