"""Lists what can be measured on a network, and checks a tag list against it."""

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
from ..estimation.meters import end_rows, find_meter
from ..grid.model.names import TABLE_OF
from ..grid.model.network import Network
from ..grid.model.settings import find_setting
from ..tables.names import quote
from ..tables.settings import TableSettings
from .dispatch.columns import unit_targets


def base_voltages(network: Network) -> dict[str, float]:
    """Returns the base kV for each name that a voltage or a rating can have, if the file gives one.

    A branch has the base kV of its metered end. If elements share a name, a bus takes precedence
    over a branch, and a branch over a unit, load or shunt, as in `find_meter`.
    """
    grid, names = network.grid, network.names
    base_kv, found = grid.columns["buses"]["base_kv"], dict[str, float]()
    for kind in ("shunt", "load", "unit"):
        at = grid.columns[TABLE_OF[kind]]["at"]
        found |= {name: base_kv[at[row]] for name, row in names.rows[kind].items()}
    at_end = base_kv[end_rows(network)]
    for branch in names.circuits:
        for name in (branch, *(f"{branch}@{terminal}" for terminal in (1, 2, 3))):
            if name == branch or names.spelling("branch", name):
                found[name] = at_end[names.branch(name).ends[0]]
    found |= dict(zip(grid.columns["buses"]["voltage_level"], base_kv, strict=True))
    found |= {name: base_kv[grid.bus_rows[row]] for name, row in names.rows["bus"].items()}
    return {name: float(kv) for name, kv in found.items() if name and kv > 0}


def read_network_tags(
    content: bytes, name: str, settings: TableSettings | None, network: Network
) -> TagList:
    """Reads a tag list, and refuses a measurement of an element that the network lacks."""
    names, units = network.names, unit_targets(network)

    def resolve(measurement: str, place: str) -> str:
        kind, _, element = measurement.partition(":")
        if measurement.startswith(SETTING_PREFIXES):
            find_setting(network, measurement, place)
            return measurement
        if measurement.startswith((UNIT, REACTIVE_UNIT)):
            if (unit := units.find(element) or names.spelling("unit", element)) is None:
                raise InputError(
                    f"{place}: {network.name} has no unit {quote(element)}{units.nearest(element)}"
                )
            return f"{kind}:{unit}"
        meter = find_meter(names, network, measurement, place)
        return (
            f"{kind}:{names.labels['bus'][meter.rows[0]]}" if meter.kind == "bus" else measurement
        )

    return read_tags(content, name, settings, base_voltages(network), resolve)


def tag_list_to_fill_in(network: Network) -> str:
    """Returns a tag list as CSV, with a row for each possible measurement and the tags left
    empty."""
    base_kv, buses = base_voltages(network), network.buses.index[network.buses["node"] >= 0]
    circuits = zip(network.connection_names, network.connections, strict=True)
    branches = [name for name, circuit in circuits if circuit.in_service]
    ends = [end for name in branches for end in (name, f"{name}@2")]
    loads = network.names.labels["load"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(FIELDS)
    for bus in buses:
        unit = ("kV", f"{base_kv[bus]:g}") if bus in base_kv else ("pu", "")
        writer.writerow(["", VOLTAGE + bus, 1, *unit, ""])
    for prefix, elements, unit_name in (
        (ACTIVE, buses, "MW"),
        (REACTIVE, buses, "Mvar"),
        (FLOW, ends, "MW"),
        (REACTIVE_FLOW, ends, "Mvar"),
        (CURRENT, [end for end in ends if end in base_kv], "A"),
        (UNIT, network.units.index, "MW"),
        (REACTIVE_UNIT, network.units.index, "Mvar"),
        (LOAD, loads, "MW"),
        (REACTIVE_LOAD, loads, "Mvar"),
        (STATUS, branches, ""),
    ):
        writer.writerows(["", prefix + element, 1, unit_name, "", ""] for element in elements)
    labels, grid = network.names.labels, network.grid
    tapped = (network.grid.branches["id"][row] for row in grid.tap_changers["branch"])
    for prefix, elements in (
        (TAP, dict.fromkeys(tapped)),
        (SHUNT, (labels["shunt"][row] for row in grid.shunt_steps["shunt"].unique())),
        (SWITCH, labels["switch"]),
    ):
        writer.writerows(["", prefix + element, 1, "", "", ""] for element in elements)
    return text.getvalue()
