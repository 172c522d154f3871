"""Builds a Network from pandapower's own bus-branch model of a net.

pandapower resolves switches, taps and three-winding transformers. It offers that model only
through private names, and the cross-check would catch a change in their meaning.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_bus
from pandapower.pypower.idx_brch import BR_STATUS, F_BUS, T_BUS
from pandapower.pypower.makeYbus import branch_vectors

from ...model.assembly import assemble
from ...model.bus_branch import BusBranchModel, gather
from ...model.connections import connect
from ...model.network import Network
from ...model.topology import check_supply, islands
from .branches import branch_elements, rate_branches
from .elements import bus_table, link_table, load_table, numbers, unit_table


def to_network(net: Any, name: str) -> Network:
    """`net` has been through runpp, which sets its options."""
    whole, model = _pd2ppc(net)
    bus, count = model["bus"], len(model["bus"])
    rows = net._pd2ppc_lookups["bus"][net.bus.index]
    nodes = np.where((rows >= 0) & (rows < count), rows, -1)
    buses = bus_table(net, nodes)
    units, loads, links = unit_table(net, buses), load_table(net, buses), link_table(net, buses)
    slacks = np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF)

    closed = whole["branch"][whole["branch"][:, BR_STATUS].real > 0]
    island = islands(len(whole["bus"]), *closed[:, [F_BUS, T_BUS]].real.astype(int).T)[rows]
    load_mw = loads.groupby("bus")["p_mw"].sum().reindex(buses["bus"], fill_value=0).to_numpy()
    supplied = nodes >= 0
    warnings = check_supply(
        name, buses["bus"].to_numpy(), island, supplied, np.isin(nodes, slacks), load_mw
    )

    live = model["internal"]["branch_is"]
    branch_names, connections = connect(branch_elements(net, buses["bus"]), live)
    ratings = rate_branches(net, len(live))
    to_self, from_self, from_mutual, to_mutual = branch_vectors(
        model["branch"], len(model["branch"])
    )
    first_bus = buses[supplied].groupby("node")["bus"].first()

    def tightest(column: str, default: float, pick: np.ufunc) -> np.ndarray:
        limits = np.full(count, default)
        pick.at(limits, nodes[supplied], numbers(net.bus, column, default)[supplied])
        return limits

    bus_branch = BusBranchModel(
        node_names=first_bus.reindex(range(count), fill_value="").tolist(),
        slacks=slacks,
        start=np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        setpoint=_setpoints(bus, units, links),
        min_voltage=tightest("min_vm_pu", 0.0, np.maximum),
        max_voltage=tightest("max_vm_pu", np.inf, np.minimum),
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        branch_names=branch_names,
        end_node=model["branch"][:, [F_BUS, T_BUS]].real.astype(int).T.ravel(),
        self_admittance=np.concatenate([from_self, to_self]) * model["baseMVA"],
        mutual_admittance=np.concatenate([from_mutual, to_mutual]) * model["baseMVA"],
        end_rating=ratings.normal[:, live].ravel(),
        end_emergency_rating=ratings.emergency[:, live].ravel(),
        end_rated_by_current=ratings.by_current[:, live].ravel(),
    )

    def total(table: pd.DataFrame) -> np.ndarray:
        power = (table["p_mw"] + 1j * table["q_mvar"]).to_numpy()
        return gather(table["node"].to_numpy(int), count) @ power

    # pandapower's demand is net of static generators. What is left is storage, motors and so on.
    demand = bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]
    fixed_power = total(loads) - total(units[units["in_service"] & ~units["regulates"]]) - demand
    # An extended ward holds the voltage of a node of its own, without limit.
    wards = ~bus_branch.is_bus & (bus[:, idx_bus.BUS_TYPE] == idx_bus.PV)
    network = assemble(
        name, bus_branch, connections, buses, units, loads, links, fixed_power, wards
    )
    return replace(network, net=net, warnings=warnings)


def _setpoints(bus: np.ndarray, units: pd.DataFrame, links: pd.DataFrame) -> np.ndarray:
    """One set-point a node: that of its units in service, else of any that could regulate."""
    setpoints = np.ones(len(bus) + 1)  # the extra place takes node -1
    regulating = units[units["regulates"]]
    setpoints[regulating["node"]] = regulating["vm_pu"]
    for side in ("from", "to"):
        setpoints[links[f"{side}_node"]] = links[f"{side}_vm_pu"]
    return np.where(bus[:, idx_bus.BUS_TYPE] == idx_bus.PQ, setpoints[:-1], bus[:, idx_bus.VM])
