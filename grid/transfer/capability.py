"""One flowgate's transfer capability: the least reach of the intact grid and its contingencies."""

import numpy as np

from ..power_flow.solver import PowerFlow, States
from .direction import Transfer
from .flowgates import MeteredFlowgate, Rules, metered_mw
from .search import Reach, Search
from .solutions import INTACT, Kind

# Where a contingency leaves no solution, one is looked for at these shares of the way back.
RETREATS = (0.0, 0.05, 0.15, 0.3, 0.5, 0.75, 1.0)


def find_capability(
    intact: PowerFlow,
    outages: list[PowerFlow],
    transfer: Transfer,
    flowgate: MeteredFlowgate,
    rules: Rules,
) -> tuple[Reach, np.ndarray]:
    """The reach, with the intact grid's flow there, and the contingency that sets it."""
    rows = np.arange(len(transfer.base))
    start = transfer.base.states
    reach = Search(
        intact, transfer, flowgate, rules, rows, np.zeros(len(rows)), start, transfer.most_mw
    ).run()
    contingency = np.full(len(rows), INTACT)

    for index, flow in enumerate(outages):
        open_rows = rows[reach.cleared]
        start_x, start = _start_after_outage(flow, transfer, open_rows)
        lost = open_rows[~start.solved]
        reach.x[lost], reach.cleared[lost], contingency[lost] = (
            transfer.least_mw[lost],
            False,
            index,
        )
        reach.kind[lost], reach.element[lost] = Kind.COLLAPSE, _weakest_node(flow, transfer, lost)

        at = open_rows[start.solved]
        start_x, start = start_x[start.solved], start[start.solved]
        # Nothing beyond the least reach so far matters, so most contingencies cost three solves.
        most = np.maximum(reach.x[at], start_x)
        found = Search(flow, transfer, flowgate, rules, at, start_x, start, most).run()
        worse = (found.x < reach.x[at]) | ~found.cleared
        at = at[worse]
        reach.x[at], reach.cleared[at] = found.x[worse], found.cleared[worse]
        reach.kind[at], reach.element[at] = found.kind[worse], found.element[worse]
        reach.states[at], contingency[at] = found.states[worse], index

    at = rows[(contingency != INTACT) & reach.cleared]
    if len(at):
        states = transfer.solve_from_afar(intact, at, reach.x[at], transfer.base.states[at])
        reach.flow_mw[at] = metered_mw(intact.circuit, states.voltage, flowgate.ends)
        reach.cleared[at] = states.solved
    return reach, contingency


def _start_after_outage(
    flow: PowerFlow, transfer: Transfer, rows: np.ndarray
) -> tuple[np.ndarray, States]:
    x, states = np.zeros(len(rows)), transfer.base.states[rows]
    lanes = np.arange(len(rows))
    for share in RETREATS:
        at = rows[lanes]
        x[lanes] = share * transfer.least_mw[at]
        states[lanes] = transfer.solve_from_afar(flow, at, x[lanes], transfer.base.states[at])
        lanes = lanes[~states.solved[lanes]]
        if not len(lanes):
            break
    return x, states


def _weakest_node(flow: PowerFlow, transfer: Transfer, rows: np.ndarray) -> np.ndarray:
    """With no solution to look at, the bus that the outage leaves shortest of power."""
    surplus = (
        flow.circuit.node_power(transfer.base.states.voltage[rows]) - transfer.base.power[rows]
    )
    return np.where(flow.circuit.is_bus, surplus.real, -np.inf).argmax(axis=1)
