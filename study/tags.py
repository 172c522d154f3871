"""What can be measured on a network, and a tag list held against it."""

import csv
import io

from ..common.columns import ACTIVE, FLOW, REACTIVE, STATUS, UNIT, VOLTAGE
from ..common.errors import InputError
from ..estimation.measurements.tags import FIELDS, TagList, read_tags
from ..grid.model.lookup import Lookup
from ..grid.model.network import Network
from ..tables.names import name_key, quote, suggest
from ..tables.settings import TableSettings
from .dispatch.columns import unit_targets


def base_voltages(network: Network) -> dict[str, float]:
    """kV by bus, where the network file gives it."""
    return {str(bus): float(kv) for bus, kv in network.buses["base_kv"].items() if kv > 0}


def read_network_tags(
    content: bytes, name: str, settings: TableSettings | None, network: Network
) -> TagList:
    """Refuses a measurement of an element that the network lacks."""
    buses = {name_key(bus): bus for bus in network.buses.index}
    units, branches = unit_targets(network), Lookup(network)

    def resolve(measurement: str, place: str) -> str:
        kind, _, element = measurement.partition(":")
        if measurement.startswith((FLOW, STATUS)):
            branches.circuits(element, place)
            return measurement
        if measurement.startswith(UNIT):
            noun, found, hint = "unit", units.find(element), units.nearest(element)
        else:
            noun, found = (
                "bus",
                element if element in network.buses.index else buses.get(name_key(element)),
            )
            hint = "" if found else suggest(element, buses.values())
        if found is None:
            raise InputError(f"{place}: {network.name} has no {noun} {quote(element)}{hint}")
        return f"{kind}:{found}"

    return read_tags(content, name, settings, base_voltages(network), resolve)


def tag_list_to_fill_in(network: Network) -> str:
    """CSV with a row for all that could be measured, and an empty column of tags."""
    base_kv, buses = base_voltages(network), network.buses.index[network.buses["node"] >= 0]
    names = network.connection_names
    branches = [
        name for name, circuit in zip(names, network.connections, strict=True) if circuit.ends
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
    return text.getvalue()
