"""A loaded network, under the user's own names."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import pandas as pd

from .bus_branch import BusBranchModel
from .equipment import Equipment
from .points import OperatingPoints


@dataclass(frozen=True)
class Connection:
    """A circuit between two buses. A three-winding transformer makes three of them.

    Attributes:
        buses: The buses' names, in the file's order.
        ends: The bus-branch model's branch end at each bus; None if it is out of service.
        branches: The bus-branch model's branches that trip with it.
        circuit_id: What follows # in FROM-TO#ID: the file's own circuit ID, or else its place
            among the parallel circuits, from 1.
        names: Its own names, where the format has them; the last is unique. Of a three-winding
            transformer's connections, only the first has any.
    """

    buses: tuple[str, str]
    ends: tuple[int, int] | None
    branches: tuple[int, ...]
    circuit_id: str = ""
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Network:
    """A grid as its file saved it: tables under the user's names, and arrays to compute with.

    Power is in MW and Mvar, and voltage in pu of each bus's base. A unit's MW are positive when
    it generates, a load's when it consumes, and a DC link's from FROM to TO. The rows of `units`,
    `loads` and `links` are the columns of OperatingPoints, in the same order.

    Attributes:
        name: The file, as messages call it.
        net: The pandapower net, if the file is one; else None.
        buses: By name: `area`, `zone` (each empty if none), `base_kv` (0 if not given), and
            `node`, the bus-branch model's node, which is -1 if no slack reaches the bus.
        units: By name: `bus`, `id`, `p_mw` (a slack's as solved), `min_mw`, `max_mw` (infinite if
            not given), `ramp_mw_per_min` (NaN if not given), `in_service` and `slack`.
        loads: Those that are in service and supplied: `bus`, `id`, `area`, `p_mw` and `q_mvar`.
        links: The DC links in service, by FROM-TO: `p_mw`.
        connections: Every circuit between two buses, in service or not, in the file's order.
        circuit: The branches and shunts. Its `start` is the solution as saved, if there is one.
        equipment: What units, loads and links put on the circuit's nodes.
        warnings: All that was approximated or left out, and what looks wrong.
        shunts: Those in service, for contingency files to name: `bus`, `id`, `switched`, and
            `admittance` in MVA at 1 pu. The circuit holds them already. None for pandapower.
    """

    name: str
    net: Any
    buses: pd.DataFrame
    units: pd.DataFrame
    loads: pd.DataFrame
    links: pd.DataFrame
    connections: list[Connection]
    bus_branch: BusBranchModel
    equipment: Equipment
    warnings: list[str]
    shunts: pd.DataFrame | None = None

    @property
    def areas(self) -> list[str]:
        return sorted(set(self.buses["area"]) - {""})

    @property
    def connection_names(self) -> list[str]:
        """Each connection's FROM-TO, with #ID where circuits run in parallel."""
        parallel = Counter(frozenset(connection.buses) for connection in self.connections)
        return [
            "-".join(c.buses) + (f"#{c.circuit_id}" if parallel[frozenset(c.buses)] > 1 else "")
            for c in self.connections
        ]

    def as_saved(self) -> OperatingPoints:
        """The file's own operating point, as a batch of one state."""
        on = self.units["in_service"].to_numpy(bool)
        return OperatingPoints(
            unit_mw=(self.units["p_mw"].to_numpy(float) * on)[None],
            unit_on=on[None].copy(),
            load_mw=self.loads["p_mw"].to_numpy(float)[None].copy(),
            link_mw=self.links["p_mw"].to_numpy(float)[None].copy(),
        )
