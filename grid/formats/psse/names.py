"""Finds what PSS/E's contingency and monitored-element files name, in a network of any format."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from ...model.network import Connection, Network


class UnknownElementError(LookupError):
    """Its text completes "the network has no ..."."""


class Elements:
    """Where a format has no IDs, a circuit or machine goes by its place: 1, 2 and so on."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._circuits: dict[tuple[frozenset[str], str], list[Connection]] = defaultdict(list)
        for connection in network.connections:
            key = frozenset(connection.buses), connection.circuit_id.upper()
            self._circuits[key].append(connection)

    def circuit(self, buses: Sequence[int], circuit_id: str) -> list[Connection]:
        """A line or transformer between two buses, or a transformer's windings between three."""
        found = [
            self._circuits.get((frozenset(map(str, pair)), circuit_id.strip().upper()), [])
            for pair in combinations(buses, 2)
        ]
        if not all(found):
            route = "-".join(map(str, buses))
            raise UnknownElementError(f"branch {route} with circuit ID {circuit_id}")
        if len(buses) == 2:  # a line comes before a three-winding transformer of the same ID
            return found[0][:1]
        return [connections[-1] for connections in found]

    def node(self, bus: int) -> int:
        if str(bus) not in self._network.buses.index:
            raise UnknownElementError(f"bus {bus}")
        return int(self._network.buses.at[str(bus), "node"])

    def rows(self, table: pd.DataFrame, kind: str, bus: int, own_id: str | None) -> list[int]:
        """The positions of a table's elements at this bus: all of them, or the one of this ID."""
        rows = np.flatnonzero(table["bus"].to_numpy() == str(bus)).tolist()
        if own_id is not None:
            rows = [row for row in rows if table["id"].iat[row].upper() == own_id.strip().upper()]
        if not rows:
            raise UnknownElementError(f"{kind} {own_id + ' ' if own_id else ''}at bus {bus}")
        return rows
