"""Resolves a study's flowgates against its network, and refuses what makes no sense."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..grid.formats.psse.monitored_file import read_monitored
from ..grid.model.lookup import Lookup
from ..grid.model.network import Network
from ..grid.transfer.flowgates import MeteredFlowgate, Rules
from ..grid.transfer.simulator import Simulator
from .contingencies import ContingencyBuilder, Reader

if TYPE_CHECKING:
    from .flowgate_keys import Flowgate, Transfer


def _read_locally(location: str) -> tuple[bytes, str]:
    return Path(location).read_bytes(), Path(location).name


def build_simulator(
    network: Network,
    flowgates: Mapping[str, "Flowgate"],
    transfer: "Transfer",
    dispatchable: np.ndarray,
    place: str,
    read: Reader = _read_locally,
) -> Simulator:
    """`dispatchable` (units,) marks the units that balance errors and carry a transfer.

    `place` starts each message, and `read` fetches the .con and .mon files that flowgates name.
    """
    builder = _FlowgateBuilder(network, np.asarray(dispatchable, bool), read)
    metered = [
        builder.flowgate(name, flowgate, f"{place}, flowgates.{name}")
        for name, flowgate in flowgates.items()
    ]
    rules = Rules(frozenset(transfer.limits), transfer.shift, transfer.min_sensitivity)
    return Simulator(
        bus_branch=network.bus_branch,
        equipment=network.equipment,
        rules=rules,
        flowgates=metered,
        dispatchable=builder.dispatchable,
        voltage_nodes=np.flatnonzero(network.bus_branch.is_bus),
        injection_nodes=_injection_nodes(network),
        meters=builder.meters,
        warnings=list(dict.fromkeys([*builder.warnings, *_missing_limits(network, rules)])),
    )


class _FlowgateBuilder:
    def __init__(self, network: Network, dispatchable: np.ndarray, read: Reader) -> None:
        self._network, self._lookup = network, Lookup(network)
        self.dispatchable = dispatchable
        self.meters: dict[str, np.ndarray] = {}
        self.warnings: list[str] = []
        self._read = read
        self._contingencies = ContingencyBuilder(network, self._lookup, read, self.warnings)

    def flowgate(self, name: str, flowgate: "Flowgate", place: str) -> MeteredFlowgate:
        network = self._network
        ends = self._ends(flowgate, place)
        contingencies = self._contingencies.build(flowgate, place)
        if flowgate.source is None or flowgate.sink is None:
            units, loads = np.arange(len(network.units)), np.ones(len(network.loads), bool)
            if network.loads["p_mw"].sum() <= 0:
                raise InputError(f"{place}: {network.name} has no load to grow")
            return MeteredFlowgate(name, ends, units, loads, True, contingencies)

        source = self._lookup.buses(flowgate.source, f"{place}.source")
        sink = self._lookup.buses(flowgate.sink, f"{place}.sink")
        units = np.flatnonzero(source[network.units["bus"]].to_numpy() & self.dispatchable)
        loads = sink[network.loads["bus"]].to_numpy(bool)
        if not len(units):
            raise InputError(f"{place}.source: it has no dispatchable unit to raise")
        if network.loads["p_mw"][loads].sum() <= 0:
            raise InputError(f"{place}.sink: it has no load to raise")
        metered = MeteredFlowgate(name, ends, units, loads, False, contingencies)
        if warning := separation_warning(network, metered):
            self.warnings.append(f"{place}: {warning}")
        return metered

    def _branches(self, flowgate: "Flowgate", place: str) -> Iterator[tuple[str, str]]:
        """Each with its place, and a .mon file's in its stead."""
        for index, entry in enumerate(flowgate.branches):
            where = flowgate.place_of(place, "branches", index)
            location, interface = flowgate.monitored_file(entry)
            if location is None:
                yield entry, where
                continue
            monitored, warnings = read_monitored(*self._read(location), self._network)
            self.warnings.extend(warnings)
            yield from ((branch, where) for branch in monitored.select(interface, where))

    def _ends(self, flowgate: "Flowgate", owner: str) -> np.ndarray:
        metered: list[int] = []
        for branch, place in self._branches(flowgate, owner):
            circuits = self._lookup.circuits(branch, place)
            ends = [circuit.ends[side] for circuit, side in circuits if circuit.ends]
            count = self._network.bus_branch.branch_count
            if {end % count for end in ends} & {end % count for end in metered}:
                raise InputError(f"{place}: {branch} is counted twice")
            if ends:
                self.meters[branch] = np.array(ends)
            else:
                self.warnings.append(f"{place}: {branch} is out of service, and carries nothing")
            metered += ends
        if not metered:
            raise InputError(f"{owner}.branches: all of them are out of service")
        return np.array(metered)


def _injection_nodes(network: Network) -> np.ndarray:
    """The buses where anything but branches is connected. Elsewhere the injection is zero."""
    bus_branch, equipment = network.bus_branch, network.equipment
    used = (bus_branch.shunt != 0) | (np.abs(equipment.fixed_power) > 1e-9)
    used |= equipment.fixed_regulation.holds_voltage
    used |= equipment.unit_nodes.sum(axis=1) + equipment.load_nodes.sum(axis=1) > 0
    used[bus_branch.end_node[~bus_branch.is_branch_end]] = True
    return np.flatnonzero(used & bus_branch.is_bus)


def _missing_limits(network: Network, rules: Rules) -> Iterator[str]:
    bus_branch = network.bus_branch
    if "thermal" in rules.limits and np.isinf(bus_branch.end_emergency_rating).all():
        yield f"{network.name}: no branch has a rating, so no thermal limit can end a transfer"
    if "voltage" in rules.limits and not bus_branch.min_voltage.any():
        yield f"{network.name}: no bus has a lowest voltage, so only collapse limits a sag"


# Checks that a flowgate lies across its transfer, and points the same way.


def separation_warning(network: Network, flowgate: MeteredFlowgate) -> str | None:
    bus_branch, equipment = network.bus_branch, network.equipment
    side = bus_branch.islands_without(list(flowgate.ends % bus_branch.branch_count))
    source = set(side[equipment.unit_nodes[:, flowgate.source_units].sum(axis=1) > 0])
    sink = set(side[equipment.load_nodes @ flowgate.sink_loads > 0])
    if source & sink:
        return (
            "its branches do not separate the source from the sink, "
            "so part of the transfer goes round the flowgate"
        )
    backward = [
        bus_branch.branch_names[end % bus_branch.branch_count]
        for end in flowgate.ends
        if side[bus_branch.end_node[end]] in sink and side[bus_branch.far_node[end]] in source
    ]
    if backward:
        names = ", ".join(backward)
        return f"it meters {names} from the sink to the source; write FROM-TO the other way"
    return None
