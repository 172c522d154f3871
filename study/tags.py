"""What can be measured on a network, and a tag list held against it."""

import csv
import io

from ..common.columns import (
    ACTIVE,
    CURRENT,
    FLOW,
    LOAD,
    REACTIVE,
    REACTIVE_FLOW,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    SETTING_PREFIXES,
    SHUNT,
    STATUS,
    SWITCH,
    TAP,
    UNIT,
    VOLTAGE,
)
from ..common.errors import InputError
from ..estimation.measurements.tags import FIELDS, TagList, read_tags
from ..grid.model.network import Network
from ..grid.model.settings import find_setting
from ..tables.names import quote
from ..tables.settings import TableSettings
from .dispatch.columns import unit_targets


def base_voltages(network: Network) -> dict[str, float]:
    """The base kV by bus, and by each name of a branch at its metered end, where they are given."""
    buses, branches = network.grid.columns["buses"], network.grid.columns["branches"]
    at_end = buses["base_kv"][[*branches["start"], *branches["end"]]]
    found = {name: at_end[circuits.ends[0]] for name, circuits in network.names.circuits.items()}
    found |= network.buses["base_kv"].to_dict()
    return {str(name): float(kv) for name, kv in found.items() if kv > 0}


def read_network_tags(
    content: bytes, name: str, settings: TableSettings | None, network: Network
) -> TagList:
    """Reads a tag list, and refuses a measurement of an element that the network lacks."""
    names, units = network.names, unit_targets(network)

    def resolve(measurement: str, place: str) -> str:
        kind, _, element = measurement.partition(":")
        if measurement.startswith(SETTING_PREFIXES):
            find_setting(network, measurement, place)
        elif measurement.startswith((FLOW, REACTIVE_FLOW, CURRENT)):
            names.branch(element, place)
        elif measurement.startswith((LOAD, REACTIVE_LOAD)):
            names.row("load", element, place)
        elif measurement.startswith((UNIT, REACTIVE_UNIT)):
            if (unit := units.find(element) or names.spelling("unit", element)) is None:
                raise InputError(
                    f"{place}: {network.name} has no unit {quote(element)}{units.nearest(element)}"
                )
            return f"{kind}:{unit}"
        else:
            return f"{kind}:{names.labels['bus'][names.row('bus', element, place)]}"
        return measurement

    return read_tags(content, name, settings, base_voltages(network), resolve)


def tag_list_to_fill_in(network: Network) -> str:
    """CSV with a row for all that could be measured, and an empty column of tags."""
    base_kv, buses = base_voltages(network), network.buses.index[network.buses["node"] >= 0]
    names = network.connection_names
    branches = [
        name for name, circuit in zip(names, network.connections, strict=True) if circuit.in_service
    ]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(FIELDS)
    for bus in buses:
        unit = ("kV", f"{base_kv[bus]:g}") if bus in base_kv else ("pu", "")
        writer.writerow(["", VOLTAGE + bus, 1, *unit])
    for prefix, elements, unit_name in (
        (ACTIVE, buses, "MW"),
        (REACTIVE, buses, "Mvar"),
        (FLOW, branches, "MW"),
        (UNIT, network.units.index, "MW"),
        (STATUS, branches, ""),
    ):
        writer.writerows(["", prefix + element, 1, unit_name, ""] for element in elements)
    labels, grid = network.names.labels, network.grid
    tapped = (network.grid.branches["id"][row] for row in grid.tap_changers["branch"])
    for prefix, elements in (
        (TAP, dict.fromkeys(tapped)),
        (SHUNT, (labels["shunt"][row] for row in grid.shunt_steps["shunt"].unique())),
        (SWITCH, labels["switch"]),
    ):
        writer.writerows(["", prefix + element, 1, "", ""] for element in elements)
    return text.getvalue()
