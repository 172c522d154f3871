"""The tap changers, phase shifters and switched shunts that regulate, as arrays for the solver."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from .bus_branch import BusBranchModel
from .compiling import branch_admittances, find_topology
from .configuration import Configuration
from .grid import Columns
from .network import Network
from .settings import shunt_steps, stepped_columns


@dataclass(frozen=True)
class Steppers:
    """The regulating taps, phase shifters and switched shunts (steppers) of one configuration.

    The first axis of each array is the stepper. A stepper's steps are sorted so that a higher index
    raises the regulated quantity.
    """

    names: list[str]  # named like a state table's column: tap:NAME or shunt:NAME
    element: np.ndarray  # as in `PowerFlowCases.stepped`
    regulates: np.ndarray  # "voltage", "mw" or "current"
    node: np.ndarray  # the node of that voltage, or the one at which that flow enters the branch
    band: np.ndarray  # (steppers, 2): the dead band. A current has the sign of the MW flow.
    present: np.ndarray  # the index of the step that the configuration has
    count: np.ndarray  # the number of steps; the next two arrays are padded beyond it
    positions: np.ndarray  # (steppers, steps), as the file counts them
    admittance_change: np.ndarray  # (steppers, steps, 4), as in `PowerFlowCases`


class _Stepper(NamedTuple):
    name: str
    element: int
    regulates: str
    node: int
    band: tuple[float, float]
    position: float
    positions: np.ndarray
    effect: np.ndarray  # for each step, a number that rises with the regulated quantity
    admittance_change: np.ndarray


def find_steppers(
    network: Network, configuration: Configuration, model: BusBranchModel, kinds: Collection[str]
) -> Steppers | None:
    """Returns the regulating equipment of these kinds that is in service, or None.

    Args:
        network: The grid.
        configuration: Gives the present positions, and the topology.
        model: The network, compiled for that configuration.
        kinds: The study's `transfer.controls`, which may be taps, shunts and phase_shifters.
    """
    if not kinds:
        return None
    columns = configuration.columns(network.grid)
    row_node = np.append(find_topology(network.grid, columns, may_move_slack=True).node, -1)
    found = list(_tap_changers(columns, model, row_node, kinds))
    if "shunts" in kinds:
        found += _shunts(network, columns, model, row_node)
    if not found:
        return None
    count = np.array([len(each.positions) for each in found])
    positions = np.full((len(found), count.max()), np.nan)
    changes = np.zeros((*positions.shape, 4), complex)
    for row, each in enumerate(found):
        order = np.argsort(each.effect, kind="stable")
        positions[row, : len(order)] = each.positions[order]
        changes[row, : len(order)] = each.admittance_change[order]
    saved = np.array([each.position for each in found])[:, None]
    is_present = np.isclose(positions, saved, rtol=0, equal_nan=True)
    return Steppers(
        names=[each.name for each in found],
        element=np.array([each.element for each in found], np.int64),
        regulates=np.array([each.regulates for each in found]),
        node=np.array([each.node for each in found]),
        band=np.array([each.band for each in found]),
        present=is_present.argmax(axis=1),
        count=count,
        positions=positions,
        admittance_change=changes,
    )


def _tap_changers(
    columns: Columns,
    model: BusBranchModel,
    row_node: np.ndarray,
    kinds: Collection[str],
) -> Iterator[_Stepper]:
    """Yields the regulating tap changers, at most one for each transformer.

    If a transformer has two, the phase shifter takes precedence.
    """
    changers, steps = columns["tap_changers"], columns["tap_steps"]
    kind = np.where(changers["regulates"] == "voltage", "taps", "phase_shifters")
    node, branch = row_node[changers["regulated"]], changers["branch"]
    wanted = (changers["regulates"] != "") & np.isin(kind, list(kinds))
    wanted &= model.connected[branch] & (node >= 0)
    shifters_last = sorted(
        np.flatnonzero(wanted).tolist(), key=lambda row: changers["shifts_phase"][row]
    )
    rows = list({branch[row]: row for row in shifters_last}.values())
    for row, at_start in zip(rows, _is_nearer_start(model, branch[rows], node[rows]), strict=True):
        position, regulates = changers["position"][row], changers["regulates"][row]
        positions = np.union1d(steps["position"][steps["changer"] == row], [position])
        values = stepped_columns(columns, row, positions)
        y_ff, y_ft, y_tf, y_tt = branch_admittances(values)
        admittance = np.column_stack([y_ff, y_ft, y_tt, y_tf])
        # A higher ratio raises the voltage at the branch's start. A larger angle lowers the flow
        # from that end.
        effect = np.abs(values["ratio"])
        if regulates != "voltage":
            effect = -np.angle(values["ratio"] / columns["branches"]["ratio"][branch[row]])
        high = changers["high"][row]
        yield _Stepper(
            name=f"tap:{model.branch_names[branch[row]]}",
            element=branch[row],
            regulates=regulates,
            node=node[row],
            band=(-high if regulates == "current" else changers["low"][row], high),
            position=position,
            positions=positions,
            effect=effect if at_start else -effect,
            admittance_change=admittance - admittance[positions == position],
        )


def _is_nearer_start(model: BusBranchModel, branches: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Returns whether each node is on its transformer's start side, by least path impedance."""
    start, end = model.end_node[branches], model.far_node[branches]
    nearer = nodes == start
    if (remote := np.flatnonzero(~nearer & (nodes != end))).size:
        places = model.end_node.astype(np.int32), model.far_node.astype(np.int32)
        graph = sparse.csr_array((np.abs(model.mutual_admittance), places))
        graph.eliminate_zeros()
        graph.data = 1 / graph.data
        distance, each = dijkstra(graph, indices=nodes[remote]), np.arange(len(remote))
        nearer[remote] = distance[each, start[remote]] < distance[each, end[remote]]
    return nearer


def _shunts(
    network: Network, columns: Columns, model: BusBranchModel, row_node: np.ndarray
) -> Iterator[_Stepper]:
    shunts = columns["shunts"]
    at, node = row_node[shunts["at"]], row_node[shunts["regulated"]]
    wanted = (shunts["regulates"] != "") & shunts["in_service"] & (at >= 0) & (node >= 0)
    for row in np.flatnonzero(wanted).tolist():
        steps, admittance = shunt_steps(network.grid, row)
        present = shunts["admittance"][row]
        is_present = np.isclose(admittance, present)
        if not is_present.any():  # The file saved it between two steps.
            steps, admittance = np.append(steps, np.nan), np.append(admittance, present)
            is_present = np.isnan(steps)
        changes = np.zeros((len(steps), 4), complex)
        changes[:, 0] = np.where(is_present, 0, admittance - present)
        yield _Stepper(
            name=f"shunt:{network.names.labels['shunt'][row]}",
            element=model.branch_count + at[row],
            regulates="voltage",
            node=node[row],
            band=(shunts["low"][row], shunts["high"][row]),
            position=steps[is_present][0],
            positions=steps,
            effect=admittance.imag,
            admittance_change=changes,
        )
