"""Puts a Network together from its circuit and its tables of elements, whatever the format."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ...common.errors import InputError
from .bus_branch import BusBranchModel, gather
from .equipment import Equipment, Regulation
from .network import Connection, Network

UNIT_COLUMNS = ["bus", "id", "p_mw", "min_mw", "max_mw", "ramp_mw_per_min", "in_service", "slack"]


def assemble(
    name: str,
    bus_branch: BusBranchModel,
    connections: list[Connection],
    buses: pd.DataFrame,
    units: pd.DataFrame,
    loads: pd.DataFrame,
    links: pd.DataFrame,
    fixed_power: np.ndarray,
    holding_nodes: np.ndarray,
) -> Network:
    """The tables have the columns of those in case.py, and each element's `bus` and `node`.

    Args:
        fixed_power: (nodes,), the MW + jMvar injected by what is no unit, load or link.
        holding_nodes: (nodes,), true where something that is none of those holds the voltage.
    """
    if not bus_branch.branch_count:
        raise InputError(f"{name}: no branch is in service")
    loads = loads[loads["node"] >= 0].reset_index(drop=True)
    unit_nodes, load_nodes, from_nodes, to_nodes = (
        gather(nodes.to_numpy(int), bus_branch.node_count)
        for nodes in (units["node"], loads["node"], links["from_node"], links["to_node"])
    )
    unit = {column: values.to_numpy() for column, values in units.items()}
    load_mw, load_mvar = loads["p_mw"].to_numpy(), loads["q_mvar"].to_numpy()

    def terminals(column: str) -> np.ndarray:
        start, end = links[f"from_{column}"].to_numpy(), links[f"to_{column}"].to_numpy()
        return from_nodes @ start + to_nodes @ end

    equipment = Equipment(
        unit_node=unit["node"],
        unit_nodes=unit_nodes,
        unit_min_mw=unit["min_mw"],
        unit_max_mw=unit["max_mw"],
        unit_capacity=_capacity(units),
        unit_regulates=unit["regulates"],
        unit_mvar=np.where(unit["regulates"], 0.0, unit["q_mvar"]),
        unit_min_mvar=np.where(unit["regulates"], unit["min_mvar"], 0.0),
        unit_max_mvar=np.where(unit["regulates"], unit["max_mvar"], 0.0),
        load_nodes=load_nodes,
        load_mvar_per_mw=load_mvar / np.where(load_mw == 0, np.inf, load_mw),
        load_fixed_mvar=np.where(load_mw == 0, load_mvar, 0.0),
        link_from_nodes=from_nodes,
        link_to_nodes=to_nodes,
        link_loss_mw=links["loss_mw"].to_numpy(),
        link_loss_share=links["loss_share"].to_numpy(),
        link_set_at_from=links["set_at_from"].to_numpy(bool),
        fixed_power=fixed_power,
        fixed_regulation=Regulation(
            holds_voltage=holding_nodes | (terminals("vm_pu") > 0),
            min_mvar=np.where(holding_nodes, -np.inf, terminals("min_mvar")),
            max_mvar=np.where(holding_nodes, np.inf, terminals("max_mvar")),
        ),
    )
    return Network(
        name=name,
        net=None,
        buses=buses.set_index("bus")[["area", "zone", "base_kv", "node"]],
        units=units[UNIT_COLUMNS],
        loads=loads[["bus", "id", "area", "p_mw", "q_mvar"]],
        links=links[["p_mw"]],
        connections=connections,
        bus_branch=bus_branch,
        equipment=equipment,
        warnings=[],
    )


def with_outputs(network: Network, unit_mw: np.ndarray) -> Network:
    """The network, with these (units,) MW as the saved outputs of the units in service."""
    units = network.units
    units = units.assign(p_mw=np.where(units["in_service"], unit_mw, units["p_mw"]))
    equipment = replace(network.equipment, unit_capacity=_capacity(units))
    return replace(network, units=units, equipment=equipment)


def with_bus_branch(network: Network, **changes: np.ndarray) -> Network:
    return replace(network, bus_branch=replace(network.bus_branch, **changes))  # type: ignore[arg-type]


def _capacity(units: pd.DataFrame) -> np.ndarray:
    return np.where(np.isinf(units["max_mw"]), units["p_mw"], units["max_mw"]).clip(0)
