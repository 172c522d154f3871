"""Lists a network's elements for `gridmargin names`: their names, locations and saved state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...common.columns import SHUNT, TAP
from .network import Network
from .settings import Setting, positions_of


@dataclass(frozen=True)
class Element:
    """One element. Each list of locations has an entry for each distinct location of a terminal."""

    kind: str
    id: str
    names: list[str]  # besides its ID
    buses: list[str]
    voltage_levels: list[str]
    substations: list[str]
    areas: list[str]
    in_service: bool  # for a switch, whether it is closed
    state: str  # in words, with its position if it has any

    @property
    def place(self) -> str:
        places = {"voltage level": self.voltage_levels, "substation": self.substations}
        places = places if self.voltage_levels else {"bus": self.buses, "area": self.areas}
        return "; ".join(f"{kind} {', '.join(names)}" for kind, names in places.items() if names)

    def mentions(self, text: str) -> bool:
        words = (self.id, *self.names, *self.buses, *self.voltage_levels, *self.substations)
        return any(text.casefold() in word.casefold() for word in words)


def list_elements(network: Network) -> Iterator[Element]:
    grid, columns = network.grid, network.grid.columns
    buses = columns["buses"]

    def element(
        kind: str, names: Sequence[str], rows: Sequence[int], on: bool, detail: str = ""
    ) -> Element:
        """`names` starts with the ID, and `rows` are those of its terminals' buses."""
        at = grid.named_row[list(rows)]
        id_, *others = dict.fromkeys(filter(None, names))
        places = (
            list(dict.fromkeys(filter(None, buses[column][at])))
            for column in ("name", "voltage_level", "substation", "area")
        )
        words = ("open", "closed") if kind == "switch" else ("out of service", "in service")
        state = ", ".join(filter(None, (words[bool(on)], detail)))
        return Element(kind, id_, others, *places, bool(on), state)  # type: ignore[call-arg, arg-type]

    for row in np.flatnonzero(buses["name"] != "").tolist():
        kv = f"{buses['base_kv'][row]:g} kV" if buses["base_kv"][row] else ""
        yield element(
            "bus", (buses["id"][row], buses["name"][row]), [row], network.row_node[row] >= 0, kv
        )

    branches, changers = columns["branches"], columns["tap_changers"]
    for connection, by_buses in zip(network.connections, network.connection_names, strict=True):
        if connection.names:  # a three-winding transformer is listed once
            rows = list(connection.branches)
            ends = [*branches["start"][rows], *branches["end"][rows[:1] * (len(rows) == 1)]]
            taps = [
                ("phase shifter" if changers["shifts_phase"][changer] else "tap")
                + _position(network, Setting(TAP, "", (changer,)), changers["position"][changer])
                for changer in np.flatnonzero(np.isin(changers["branch"], rows)).tolist()
            ]
            kind = "transformer" if branches["transformer"][rows[0]] else "line"
            names = (connection.names[-1], *connection.names, by_buses)
            yield element(kind, names, ends, connection.in_service, ", ".join(taps))

    for row in grid.switches.itertuples():
        kind = "breaker" if row.breaker else "disconnector"
        yield element("switch", (row.id, row.name), (row.start, row.end), row.closed, kind)
    for kind, table in (("unit", network.units), ("load", network.loads)):
        for row in table.itertuples():
            yield element(kind, (row.id, row.name), [row.at], row.in_service, f"{row.p_mw:,.1f} MW")
    for row in grid.shunts.itertuples():
        steps = (
            ""
            if np.isnan(row.step)
            else "step" + _position(network, Setting(SHUNT, "", (row.Index,)), row.step)
        )
        yield element("shunt", (row.id, row.name), [row.at], row.in_service, steps)
    for row in network.links.itertuples():
        yield element(
            "link", (row.id, row.Index), (row.start, row.end), row.in_service, f"{row.p_mw:,.1f} MW"
        )


def _position(network: Network, setting: Setting, saved: float) -> str:
    positions = positions_of(network.grid, setting)
    assert positions is not None
    return (
        f" {saved:g} of {positions.min():g} to {positions.max():g}"
        if len(positions)
        else f" {saved:g}"
    )
