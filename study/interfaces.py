"""Finds the interfaces between a network's areas, as flowgates to paste into a study."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from ..common.errors import InputError
from ..grid.model.network import Network


@dataclass(frozen=True)
class Interface:
    """All the branches on one area's boundary, in the direction of their saved net flow."""

    name: str
    flow_mw: float
    flowgate: dict[str, Any]  # Its keys, as they are written in a study.


def find_interfaces(network: Network) -> list[Interface]:
    """Returns the interfaces, largest flow first. If the network has one area, its zones are
    used."""
    buses = network.buses[network.buses["node"] >= 0]
    kind = next((k for k in ("area", "zone") if buses[k][buses[k] != ""].nunique() > 1), None)
    if kind is None:
        raise InputError(
            f"{network.name}: has one area and one zone, so it has no interfaces. List the "
            "flowgates' branches in the study yourself."
        )
    region_of = network.buses[kind].to_dict()
    power = network.bus_branch.end_power(network.bus_branch.start[None])[0].real
    outward: dict[str, dict[tuple[str, str], float]] = defaultdict(lambda: defaultdict(float))
    for connection in network.connections:
        start, end = connection.buses
        if connection.in_service and region_of[start] != region_of[end]:
            outward[region_of[start]][start, end] += power[connection.ends[0]]
            outward[region_of[end]][end, start] += power[connection.ends[1]]

    regions, interfaces = sorted(outward.keys() - {""}), []
    for region in regions[:1] if len(outward) == 2 else regions:
        flow = sum(outward[region].values())
        inside = {f"{kind}s": [region]}
        outside = {f"{kind}s": [other for other in regions if other != region]}
        flowgate = {
            "branches": ["-".join(pair if flow >= 0 else pair[::-1]) for pair in outward[region]],
            "source": inside if flow >= 0 else outside,
            "sink": outside if flow >= 0 else inside,
        }
        name = f"{'out_of' if flow >= 0 else 'into'}_{region}"
        interfaces.append(Interface(name, float(abs(flow)), flowgate))
    return sorted(interfaces, key=lambda interface: -interface.flow_mw)
