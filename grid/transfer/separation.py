"""Checks that a flowgate lies across its transfer, and points the same way."""

from ..network.network import Network
from .flowgates import MeteredFlowgate


def separation_warning(network: Network, flowgate: MeteredFlowgate) -> str | None:
    circuit, equipment = network.circuit, network.equipment
    side = circuit.islands_without(list(flowgate.ends % circuit.branch_count))
    source = set(side[equipment.unit_nodes[:, flowgate.source_units].sum(axis=1) > 0])
    sink = set(side[equipment.load_nodes @ flowgate.sink_loads > 0])
    if source & sink:
        return (
            "its branches do not separate the source from the sink, "
            "so part of the transfer goes round the flowgate"
        )
    backward = [
        circuit.branch_names[end % circuit.branch_count]
        for end in flowgate.ends
        if side[circuit.end_node[end]] in sink and side[circuit.far_node[end]] in source
    ]
    if backward:
        names = ", ".join(backward)
        return f"it meters {names} from the sink to the source; write FROM-TO the other way"
    return None
