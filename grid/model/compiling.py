"""Derives the solvers' arrays from a grid in one configuration.

This is topology processing: closed switches join buses into nodes, branches get their admittances,
and whatever no slack reaches is left dead. Elements keep their rows throughout.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .bus_branch import BusBranchModel, node_incidence
from .equipment import DroopLinks, Equipment, Regulation, RemoteRegulators
from .first_guess import with_missing_voltages
from .grid import BASE_MVA, TERMINALS, Columns, Grid, islands, joined_buses

# Some files model a breaker as a branch of almost zero impedance. It stays a branch, so that it can
# be metered, rated and tripped, but its admittance is capped at this value (1e-6 pu on 100 MVA).
# The cap is a judgement: it keeps rounding errors well below the solver's tolerance.
MOST_ADMITTANCE_MVA = 1e8


class Topology(NamedTuple):
    """The result of topology processing. The first three arrays follow the rows of `Grid.buses`."""

    group: np.ndarray  # the rows that closed switches join share a number
    island: np.ndarray  # the rows that closed switches or branches join share a number
    node: np.ndarray  # -1 where no slack reaches the row
    end_closed: np.ndarray  # (2, branches): the branch is connected at that end
    # (units,): the bus row at which each is connected, or would be if it were started
    unit_row: np.ndarray
    slack_units: np.ndarray  # a mask


def find_topology(grid: Grid, columns: Columns, may_move_slack: bool = False) -> Topology:
    """Finds the nodes of a configuration.

    Args:
        grid: The equipment.
        columns: Its tables in the configuration.
        may_move_slack: If true, and the switching cuts the slack off from the largest island, the
            largest regulating unit in that island becomes the slack.
    """
    buses, branches, units = columns["buses"], columns["branches"], columns["units"]
    group, on = joined_buses(columns), buses["in_service"]
    count = group.max() + 1
    has_bus = np.bincount(group[grid.bus_rows], minlength=count) > 0
    terminals = np.concatenate([columns[table][column] for table, column in TERMINALS])
    # A terminal is open if its switches connect it to no bus and to no other terminal.
    is_isolated = (~has_bus & (np.bincount(group[terminals], minlength=count) < 2))[group]
    ends = np.array([branches["start"], branches["end"]])
    closed = np.array([branches["start_closed"], branches["end_closed"]]) & ~is_isolated[ends]
    closed &= branches["in_service"] & (on[ends] | ~closed).all(axis=0)
    island = islands(count, *group[ends[:, closed.all(axis=0)]])[group]

    unit_row = units["at"]
    if (idle := is_isolated[unit_row] & ~units["in_service"]).any():
        unit_row = np.where(idle, grid.named_row[unit_row], unit_row)
    slack = units["slack"] & on[unit_row]
    if may_move_slack:
        largest = np.bincount(island[grid.bus_rows]).argmax()
        can_be_slack = (island[unit_row] == largest) & units["regulates"] & units["in_service"]
        if largest not in island[unit_row[slack]] and can_be_slack.any():
            slack = np.arange(len(slack)) == np.where(can_be_slack, _capacity(units), -1).argmax()
    supplied = np.isin(island, island[unit_row[slack]])
    node = np.full(len(group), -1)
    node[supplied] = np.unique(group[supplied], return_inverse=True)[1]
    return Topology(group, island, node, closed & supplied[ends], unit_row, slack)


def compile_bus_branch(
    grid: Grid, columns: Columns, topology: Topology, branch_names: list[str]
) -> BusBranchModel:
    """Builds the bus-branch model of a configuration, given its tables and its topology."""
    buses, branches, shunts = columns["buses"], columns["branches"], columns["shunts"]
    node, count = topology.node, topology.node.max() + 1
    slacks = np.unique(node[topology.unit_row[topology.slack_units]])
    connected = topology.end_closed[0] & topology.end_closed[1]
    end_node = node[np.array([branches["start"], branches["end"]])]
    y_ff, y_ft, y_tf, y_tt = branch_admittances(branches)

    shunt = _sum_by_node(node[shunts["at"]], shunts["admittance"] * shunts["in_service"], count)
    # A branch that is open at one end acts as a shunt at the other end. With no current at an open
    # to-end, that shunt is y_ff − y_ft y_tf / y_tt. Both of its ends are placed at the connected
    # node. A branch that is out of service is placed at a slack, with zero admittance.
    from_only, to_only = topology.end_closed & ~connected
    y_ff, y_tt = y_ff - from_only * y_ft * y_tf / y_tt, y_tt - to_only * y_ft * y_tf / y_ff
    placed = np.select([from_only, to_only], list(end_node), slacks[0])

    def by_end(column: str) -> np.ndarray:
        return np.concatenate([branches[f"start_{column}"], branches[f"end_{column}"]])

    def tightest(column: str, default: float, pick: np.ufunc) -> np.ndarray:
        limits = np.full(count + 1, default)  # The extra last entry absorbs dead rows (node -1).
        pick.at(limits, node, buses[column])
        return limits[:-1]

    names, rows = np.full(count + 1, "", object), grid.bus_rows[::-1]
    names[node[rows]] = buses["name"][rows]  # the first of a node's buses names it
    model = BusBranchModel(
        node_names=names[:-1].tolist(),
        start=saved_voltages(grid, node),
        setpoint=_setpoints(columns, topology),
        min_voltage=tightest("min_vm_pu", 0.0, np.maximum),
        max_voltage=tightest("max_vm_pu", np.inf, np.minimum),
        shunt=shunt,
        branch_names=branch_names,
        connected=connected,
        y_ff=y_ff * topology.end_closed[0],
        y_ft=y_ft * connected,
        y_tf=y_tf * connected,
        y_tt=y_tt * topology.end_closed[1],
        end_node=np.where(connected, end_node, placed).ravel(),
        end_rating=by_end("rating"),
        end_emergency_rating=by_end("emergency_rating"),
        end_rated_by_current=by_end("by_current"),
        slacks=slacks,
        bus_node=node[grid.bus_rows],
        emergency_band=np.array(
            [
                tightest("emergency_min_vm_pu", np.nan, np.fmax),
                tightest("emergency_max_vm_pu", np.nan, np.fmin),
            ]
        ),
    )
    if np.isfinite(model.start).all():
        return model
    return replace(model, start=np.nan_to_num(with_missing_voltages(model, model.start), nan=1.0))


def compile_equipment(grid: Grid, columns: Columns, topology: Topology) -> Equipment:
    """Builds the arrays of units, loads and DC links for a configuration."""
    buses, units, loads, links = (columns[name] for name in ("buses", "units", "loads", "links"))
    node, count = topology.node, topology.node.max() + 1
    unit_node, regulates = node[topology.unit_row], units["regulates"]
    link_node = np.where(links["in_service"], node[np.array([links["start"], links["end"]])], -1)

    def at_converters(column: str) -> np.ndarray:
        values = np.concatenate([links[f"from_{column}"], links[f"to_{column}"]])
        return _sum_by_node(link_node.ravel(), values, count)

    held = _sum_by_node(node, buses["held_vm_pu"], count) > 0
    converter_holds = np.concatenate([links["from_vm_pu"], links["to_vm_pu"]]) > 0
    load_mw, load_mvar = loads["p_mw"], loads["q_mvar"]
    regulator_node = np.concatenate(
        [np.where(regulates, unit_node, -1), np.where(converter_holds, link_node.ravel(), -1)]
    )
    return Equipment(
        unit_node=unit_node,
        unit_nodes=node_incidence(unit_node, count),
        unit_min_mw=units["min_mw"],
        unit_max_mw=units["max_mw"],
        unit_capacity=_capacity(units),
        unit_participates=units["participates"],
        unit_regulates=regulates,
        unit_mvar=np.where(regulates, 0.0, units["q_mvar"]),
        unit_min_mvar=np.where(regulates, units["min_mvar"], 0.0),
        unit_max_mvar=np.where(regulates, units["max_mvar"], 0.0),
        load_nodes=node_incidence(np.where(loads["in_service"], node[loads["at"]], -1), count),
        load_mvar_per_mw=load_mvar / np.where(load_mw == 0, np.inf, load_mw),
        load_fixed_mvar=np.where(load_mw == 0, load_mvar, 0.0),
        link_from_nodes=node_incidence(link_node[0], count),
        link_to_nodes=node_incidence(link_node[1], count),
        link_loss_mw=links["loss_mw"],
        link_loss_share=links["loss_share"],
        link_set_at_from=links["set_at_from"],
        bus_sums=node_incidence(node[grid.bus_rows], count),
        fixed_power=_sum_by_node(node, buses["power"], count),
        fixed_regulation=Regulation(
            holds_voltage=held | (at_converters("vm_pu") > 0),
            min_mvar=np.where(held, -np.inf, at_converters("min_mvar")),
            max_mvar=np.where(held, np.inf, at_converters("max_mvar")),
        ),
        regulator_node=regulator_node,
        remote_regulators=_remote_regulators(columns, node, regulator_node),
        droop_links=_droop_links(links, link_node, topology.island),
    )


def _remote_regulators(
    columns: Columns, row_node: np.ndarray, regulator_node: np.ndarray
) -> RemoteRegulators | None:
    units, links = columns["units"], columns["links"]
    rows = np.concatenate([units["regulated"], links["from_regulated"], links["to_regulated"]])
    node = np.where(rows >= 0, row_node[rows], -1)
    remote = np.flatnonzero((regulator_node >= 0) & (node >= 0) & (node != regulator_node))
    if not len(remote):
        return None
    targets = np.concatenate([units["vm_pu"], links["from_regulated_pu"], links["to_regulated_pu"]])
    ranges = [links[f"{side}_max_mvar"] - links[f"{side}_min_mvar"] for side in ("from", "to")]
    shares = np.concatenate([units["mvar_share"], *(mvar_share(each) for each in ranges)])
    return RemoteRegulators(remote, node[remote], targets[remote], shares[remote])


def mvar_share(range_mvar: np.ndarray) -> np.ndarray:
    """Returns a remote regulator's default weight in sharing Mvar: half of its reactive range.

    The bounds of 1 and 10,000 Mvar are judgements, which keep the weight positive and finite.
    """
    return np.clip(range_mvar / 2, 1, 1e4)


def _droop_links(
    links: dict[str, np.ndarray], link_node: np.ndarray, island: np.ndarray
) -> DroopLinks | None:
    """Returns the links with angle droop whose ends lie in one synchronous area, or None.

    The angle between two different synchronous areas has no meaning.
    """
    synchronous = (island[links["start"]] == island[links["end"]]) & (link_node >= 0).all(axis=0)
    rows = np.flatnonzero(synchronous & (links["droop_mw_per_degree"] > 0))
    if not len(rows):
        return None
    return DroopLinks(
        link=rows,
        nodes=link_node[:, rows],
        mw_per_radian=np.degrees(links["droop_mw_per_degree"][rows]),
        zero_angle_mw=links["zero_angle_mw"][rows],
        saved_mw=links["p_mw"][rows],
        mw_range=np.array([links["min_mw"][rows], links["max_mw"][rows]]),
    )


def saved_voltages(grid: Grid, row_node: np.ndarray) -> np.ndarray:
    """The complex voltage of each node in pu, or NaN where the file has none."""
    magnitude, angle = grid.columns["buses"]["vm_pu"], grid.columns["buses"]["va_degree"]
    known = (row_node >= 0) & (magnitude > 0) & np.isfinite(angle)
    voltage = np.full(row_node.max() + 1, np.nan, complex)
    voltage[row_node[known]] = magnitude[known] * np.exp(1j * np.radians(angle[known]))
    return voltage


def with_minimum_reactance(impedance: np.ndarray, base_mva: float | np.ndarray) -> np.ndarray:
    """Returns impedances in pu on `base_mva`, with tiny ones replaced by the minimum reactance."""
    least = base_mva / MOST_ADMITTANCE_MVA
    return np.where(np.abs(impedance) < least, 1j * least, impedance)


def with_shared_setpoints(
    model: BusBranchModel, equipment: Equipment, unit_on: np.ndarray
) -> BusBranchModel:
    """Gives nodes that a zero-impedance branch joins a common set-point, and at most one slack.

    Two different set-points would drive millions of Mvar through that branch. The set-point is that
    of a slack, or else of a node that holds its voltage, or else of one that could.
    """
    is_short = np.abs(model.mutual_admittance) > MOST_ADMITTANCE_MVA / 2
    # The self and mutual admittances cancel unless the branch has an off-nominal ratio.
    has_no_tap = np.abs(model.self_admittance + model.mutual_admittance) < MOST_ADMITTANCE_MVA / 1e4
    if not (is_short := is_short & has_no_tap).any():
        return model
    group = islands(model.node_count, model.end_node[is_short], model.far_node[is_short])
    holding = equipment.regulation(unit_on[None]).holds_voltage[0]
    rank = holding + (equipment.unit_nodes @ equipment.unit_regulates.astype(float) > 0) * 0.5
    rank[model.slacks] = 2 + np.arange(len(model.slacks))[::-1]
    order = np.argsort(rank, kind="stable")
    leaders = np.empty(group.max() + 1, int)
    leaders[group[order]] = order  # the node of the highest rank is written last
    leader = leaders[group]
    return replace(
        model,
        slacks=model.slacks[leader[model.slacks] == model.slacks],
        setpoint=model.setpoint[leader],
        start=model.start[leader],
    )


def branch_admittances(branches: dict[str, np.ndarray]) -> np.ndarray:
    """Returns (4, branches): y_ff, y_ft, y_tf and y_tt, in MVA at 1 pu.

    With series admittance y, complex ratio t, and shunt admittances y_f and y_t, they are (y + y_f)
    / |t|², −y / conj(t), −y / t and y + y_t. If the impedance is asymmetric, the last two use its
    value as seen from the to-end.
    """
    impedance, ratio = branches["impedance"], branches["ratio"]
    forward, backward = 1 / with_minimum_reactance(
        np.array([impedance, impedance + branches["asymmetry"]]), BASE_MVA
    )
    y_ff = (forward + branches["start_shunt"]) / np.abs(ratio) ** 2
    y_tt = backward + branches["end_shunt"]
    return np.array([y_ff, -forward / ratio.conj(), -backward / ratio, y_tt]) * BASE_MVA


def _setpoints(columns: Columns, topology: Topology) -> np.ndarray:
    """Returns (nodes,), each node's voltage set-point in pu.

    It comes from the node's last regulating unit in service. Failing that, it comes from an
    equivalent, then from a converter, and then from a unit that is off.
    """
    buses, units, links, node = columns["buses"], columns["units"], columns["links"], topology.node
    setpoints = np.ones(node.max() + 2)  # The extra last entry absorbs dead rows (node -1).
    target = np.where(np.isnan(units["local_vm_pu"]), units["vm_pu"], units["local_vm_pu"])
    for rows, values, holds in (
        (topology.unit_row, target, units["regulates"] & ~units["in_service"]),
        (links["start"], links["from_vm_pu"], links["in_service"]),
        (links["end"], links["to_vm_pu"], links["in_service"]),
        (np.arange(len(node)), buses["held_vm_pu"], True),
        (topology.unit_row, target, units["regulates"] & units["in_service"]),
    ):
        chosen = holds & (values > 0)
        setpoints[node[rows[chosen]]] = values[chosen]
    return setpoints[:-1]


def _capacity(units: dict[str, np.ndarray]) -> np.ndarray:
    return np.where(np.isinf(units["max_mw"]), units["p_mw"], units["max_mw"]).clip(0)


def _sum_by_node(nodes: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros(count + 1, values.dtype)  # The extra last entry absorbs node -1.
    np.add.at(sums, nodes, values)
    return sums[:-1]
