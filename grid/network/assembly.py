"""Builds a Network's arrays from pandapower's own bus-branch model of the net.

pandapower resolves switches, taps and three-winding transformers. It offers that model only
through private names, and the cross-check would catch a change in their meaning.
"""

from typing import Any

import numpy as np
import pandas as pd
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_bus
from pandapower.pypower.idx_brch import F_BUS, T_BUS
from pandapower.pypower.makeYbus import branch_vectors

from .branches import name_branches, rate_branches
from .circuit import Circuit, gather
from .elements import bus_table, link_table, load_table, numbers, unit_table
from .equipment import Equipment, Regulation
from .network import Network


def assemble(net: Any, name: str, slack_mw: np.ndarray | None) -> Network:
    """`net` has been through runpp, which sets its options. `slack_mw` is what that found."""
    _, model = _pd2ppc(net)
    node_count = len(model["bus"])
    nodes = net._pd2ppc_lookups["bus"][net.bus.index]
    buses = bus_table(net, np.where((nodes >= 0) & (nodes < node_count), nodes, -1))
    units, loads, links = unit_table(net, buses), load_table(net, buses), link_table(net, buses)
    if slack_mw is not None:
        units.loc[units["slack"], "p_mw"] = slack_mw[units["slack"]]

    live = model["internal"]["branch_is"]
    branch_names, connections = name_branches(net, buses["bus"], live)
    ratings = rate_branches(net, len(live))
    to_self, from_self, from_mutual, to_mutual = branch_vectors(
        model["branch"], len(model["branch"])
    )
    supplied = buses["node"].to_numpy() >= 0
    first_bus = buses[supplied].groupby("node")["bus"].first()

    def tightest(column: str, default: float, pick: np.ufunc) -> np.ndarray:
        limits = np.full(node_count, default)
        pick.at(limits, nodes[supplied], numbers(net.bus, column, default)[supplied])
        return limits

    bus = model["bus"]
    circuit = Circuit(
        node_names=first_bus.reindex(range(node_count), fill_value="").tolist(),
        slacks=np.flatnonzero(bus[:, idx_bus.BUS_TYPE] == idx_bus.REF),
        start=np.exp(1j * np.radians(bus[:, idx_bus.VA])),
        setpoint=_setpoints(bus, units, links),
        min_voltage=tightest("min_vm_pu", 0.0, np.maximum),
        max_voltage=tightest("max_vm_pu", np.inf, np.minimum),
        shunt=bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS],
        branch_names=branch_names,
        end_node=model["branch"][:, [F_BUS, T_BUS]].real.astype(int).T.ravel(),
        end_self=np.concatenate([from_self, to_self]) * model["baseMVA"],
        end_mutual=np.concatenate([from_mutual, to_mutual]) * model["baseMVA"],
        end_rating=ratings.normal[:, live].ravel(),
        end_emergency_rating=ratings.emergency[:, live].ravel(),
        end_rated_by_current=ratings.by_current[:, live].ravel(),
    )
    return Network(
        name=name,
        net=net,
        buses=buses.set_index("bus"),
        units=units[["bus", "p_mw", "min_mw", "max_mw", "in_service", "slack"]],
        loads=loads[["bus", "area", "p_mw", "q_mvar"]],
        links=links[["p_mw"]],
        connections=connections,
        circuit=circuit,
        equipment=_equipment(bus, circuit, units, loads, links),
        warnings=[],
    )


def _setpoints(bus: np.ndarray, units: pd.DataFrame, links: pd.DataFrame) -> np.ndarray:
    """One set-point a node: that of its units in service, else of any that could regulate."""
    setpoints = np.ones(len(bus) + 1)  # the extra place takes node -1
    regulating = units[units["regulates"]]
    setpoints[regulating["node"]] = regulating["vm_pu"]
    for side in ("from", "to"):
        setpoints[links[f"{side}_node"]] = links[f"{side}_vm_pu"]
    return np.where(bus[:, idx_bus.BUS_TYPE] == idx_bus.PQ, setpoints[:-1], bus[:, idx_bus.VM])


def _equipment(
    bus: np.ndarray, circuit: Circuit, units: pd.DataFrame, loads: pd.DataFrame, links: pd.DataFrame
) -> Equipment:
    unit_nodes, load_nodes, from_nodes, to_nodes = (
        gather(nodes.to_numpy(int), len(bus))
        for nodes in (units["node"], loads["node"], links["from_node"], links["to_node"])
    )
    unit = {column: values.to_numpy() for column, values in units.items()}
    load_mw, load_mvar = loads["p_mw"].to_numpy(), loads["q_mvar"].to_numpy()

    # pandapower's demand is net of static generators. What is left is storage, motors and so on.
    static = (unit["p_mw"] + 1j * unit["q_mvar"]) * (unit["in_service"] & ~unit["regulates"])
    demand = bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]
    fixed_power = load_nodes @ (load_mw + 1j * load_mvar) - unit_nodes @ static - demand

    # An extended ward holds the voltage of a node of its own, without limit.
    wards = ~circuit.is_bus & (bus[:, idx_bus.BUS_TYPE] == idx_bus.PV)

    def terminals(column: str) -> np.ndarray:
        start, end = links[f"from_{column}"].to_numpy(), links[f"to_{column}"].to_numpy()
        return from_nodes @ start + to_nodes @ end

    return Equipment(
        unit_node=unit["node"],
        unit_nodes=unit_nodes,
        unit_min_mw=unit["min_mw"],
        unit_max_mw=unit["max_mw"],
        unit_capacity=np.where(np.isinf(unit["max_mw"]), unit["p_mw"], unit["max_mw"]).clip(0),
        unit_regulates=unit["regulates"],
        unit_mvar=unit["q_mvar"],
        unit_min_mvar=unit["min_mvar"],
        unit_max_mvar=unit["max_mvar"],
        load_nodes=load_nodes,
        load_mvar_per_mw=load_mvar / np.where(load_mw == 0, np.inf, load_mw),
        load_fixed_mvar=np.where(load_mw == 0, load_mvar, 0.0),
        link_from_nodes=from_nodes,
        link_to_nodes=to_nodes,
        link_loss_mw=links["loss_mw"].to_numpy(),
        link_loss_share=links["loss_share"].to_numpy(),
        fixed_power=fixed_power,
        fixed_regulation=Regulation(
            holds_voltage=wards | (terminals("vm_pu") > 0),
            min_mvar=np.where(wards, -np.inf, terminals("min_mvar")),
            max_mvar=np.where(wards, np.inf, terminals("max_mvar")),
        ),
    )
