"""Turns a bus-branch Case into a Network, whose power flow is yet to be solved."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...common.errors import InputError
from .assembly import assemble
from .bus_branch import BusBranchModel, gather
from .connections import BranchElement, Terminal, connect
from .couplers import floored
from .first_guess import completed
from .grid import BASE_MVA, Grid
from .names import numbered, ordinals
from .network import Network
from .topology import check_supply, islands


def to_network(case: Grid, name: str) -> tuple[Network, np.ndarray]:
    """The network, and (buses,) the node of each row of `case.buses`, or -1."""
    nodes, warnings = _nodes(case, name)
    buses = case.buses.rename(columns={"name": "bus"}).assign(node=nodes)
    count = nodes.max() + 1

    def placed(elements: pd.DataFrame) -> pd.DataFrame:
        at = elements["at"].to_numpy()
        elements = elements.assign(**{c: buses[c].to_numpy()[at] for c in ("bus", "area", "node")})
        if not (elements["id"] != "").any():
            elements["id"] = ordinals(at)
        return elements

    units, loads, shunts = placed(case.units), placed(case.loads), placed(case.shunts)
    units["in_service"] &= units["node"] >= 0
    units.index = numbered(units["name"].where(units["name"] != "", "gen " + units["bus"]))
    shunts = shunts[shunts["in_service"] & (shunts["node"] >= 0)]
    links = _links(case.links, buses)

    branches = case.branches
    starts, ends = nodes[branches["start"]], nodes[branches["end"]]
    closed = branches["in_service"].to_numpy() & (starts >= 0) & (ends >= 0)
    live, looped = closed & (starts != ends), closed & (starts == ends)
    own, mutual = _admittances(branches)
    shunt = gather(shunts["node"].to_numpy(), count) @ shunts["admittance"].to_numpy()
    np.add.at(shunt, starts[looped], (own + mutual).sum(axis=0)[looped])
    branch_names, connections = connect(_elements(branches, buses["bus"].tolist()), live)

    def both(column: str) -> np.ndarray:
        return branches[[f"start_{column}", f"end_{column}"]].to_numpy()[live].T.ravel()

    by_node = buses[nodes >= 0].groupby("node")
    bus_branch = BusBranchModel(
        node_names=by_node["bus"].first().tolist(),
        slacks=np.unique(units["node"][units["slack"] & units["in_service"]]),
        start=saved_voltages(case, nodes),
        setpoint=_setpoints(count, units, links),
        min_voltage=by_node["min_vm_pu"].max().to_numpy(),
        max_voltage=by_node["max_vm_pu"].min().to_numpy(),
        shunt=shunt,
        branch_names=branch_names,
        end_node=np.concatenate([starts[live], ends[live]]),
        self_admittance=own[:, live].ravel(),
        mutual_admittance=mutual[:, live].ravel(),
        end_rating=both("rating"),
        end_emergency_rating=both("emergency_rating"),
        end_rated_by_current=both("by_current"),
    )
    bus_branch = replace(
        bus_branch, start=np.nan_to_num(completed(bus_branch, bus_branch.start), nan=1.0)
    )
    # Slacks first: the first unit that is on at a slack node takes what the power flow leaves.
    units = units.iloc[np.lexsort((~units["regulates"], ~units["slack"]))]
    network = assemble(
        name,
        bus_branch,
        connections,
        buses[buses["bus"] != ""],
        units,
        loads[loads["in_service"]],
        links,
        fixed_power=gather(nodes, count) @ buses["power"].to_numpy(),
        holding_nodes=np.zeros(count, bool),
    )
    notes = [f"{name}: {note}" for note in case.notes]
    shunts = shunts[["bus", "id", "switched", "admittance"]]
    return replace(network, shunts=shunts, warnings=[*notes, *warnings]), nodes


def saved_voltages(case: Grid, nodes: np.ndarray) -> np.ndarray:
    """(nodes,) complex pu, NaN where the file has none. `nodes` is each bus's, or -1."""
    magnitude, angle = case.buses["vm_pu"].to_numpy(), case.buses["va_degree"].to_numpy()
    known = (nodes >= 0) & (magnitude > 0) & np.isfinite(angle)
    voltage = np.full(nodes.max() + 1, np.nan, complex)
    voltage[nodes[known]] = magnitude[known] * np.exp(1j * np.radians(angle[known]))
    return voltage


def _nodes(case: Grid, name: str) -> tuple[np.ndarray, list[str]]:
    buses, branches = case.buses, case.branches
    count, on = len(buses), buses["in_service"].to_numpy()
    first = np.where(buses["joined_to"] < 0, np.arange(count), buses["joined_to"])
    closed = branches[branches["in_service"] & on[branches["start"]] & on[branches["end"]]]
    island = islands(count, first[closed["start"]], first[closed["end"]])[first]
    slack = np.isin(np.arange(count), case.units.query("slack and in_service")["at"]) & on
    if not slack.any():
        raise InputError(f"{name}: no slack: no unit in service holds a voltage")
    supplied = np.isin(island, island[slack])
    loads = case.loads[case.loads["in_service"]]
    load_mw = np.bincount(loads["at"], loads["p_mw"], count)
    named = (buses["name"] != "").to_numpy()
    facts = (buses["name"].to_numpy(), island, supplied, slack, load_mw)
    warnings = check_supply(name, *(values[named] for values in facts))
    nodes = np.full(count, -1)
    nodes[supplied] = np.unique(first[supplied], return_inverse=True)[1]
    return nodes, warnings


def _admittances(branches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The self and the mutual admittances in MVA, each as (2, branches)."""
    impedance, ratio = branches["impedance"].to_numpy(), branches["ratio"].to_numpy()
    series = 1 / floored(np.array([impedance, impedance + branches["asymmetry"]]), BASE_MVA)
    own = series + branches[["start_shunt", "end_shunt"]].to_numpy().T
    own[0] /= np.abs(ratio) ** 2
    return own * BASE_MVA, -series / np.array([ratio.conj(), ratio]) * BASE_MVA


def _elements(branches: pd.DataFrame, buses: list[str]) -> list[BranchElement]:
    """A branch that ends at a point with no name is a winding, and that point is its star."""
    elements: dict[int, BranchElement] = {}
    columns = ["start", "end", "circuit_id", "name", "other_name", "id"]
    for row, (start, end, circuit_id, *names) in enumerate(branches[columns].to_numpy().tolist()):
        terminals: tuple[Terminal, ...] = ((buses[start], row, 0), (buses[end], row, 1))
        key = row if buses[end] else -1 - end
        if not buses[end]:
            terminals = (*(elements[key].terminals if key in elements else ()), terminals[0])
        elements[key] = BranchElement(terminals, circuit_id, (*dict.fromkeys(filter(None, names)),))
    return list(elements.values())


def _links(links: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    start, end = buses.iloc[links["start"]], buses.iloc[links["end"]]
    names = numbered(f"{a}-{b}" for a, b in zip(start["bus"], end["bus"], strict=True))
    links = links.assign(from_node=start["node"].to_numpy(), to_node=end["node"].to_numpy())
    return links.set_axis(names)[links["in_service"].to_numpy()]


def _setpoints(count: int, units: pd.DataFrame, links: pd.DataFrame) -> np.ndarray:
    """A node's last unit in service sets its voltage; else a DC link; else a unit that is off."""
    setpoints = np.ones(count + 1)  # the extra place takes node -1
    on, off = (units[units["regulates"] & (units["in_service"] == state)] for state in (1, 0))
    setpoints[off["node"]] = off["vm_pu"]
    for side in ("from", "to"):
        holding = links[links[f"{side}_vm_pu"] > 0]
        setpoints[holding[f"{side}_node"]] = holding[f"{side}_vm_pu"]
    setpoints[on["node"]] = on["vm_pu"]
    return setpoints[:-1]
