"""Reads the grid of a version of format 2 as a day model with one configuration.

That format stored the solvers' arrays and no equipment, so such a version can follow the outage of
a branch, but no switch, tap, shunt or rating. Each of its nodes counts as one bus.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ...grid.day_model import DayModel
from ...grid.model.bus_branch import BusBranchModel
from ...grid.model.equipment import Equipment, Regulation
from ...grid.model.names import Circuits, Names
from ...grid.transfer.simulator import Simulator


def _bus_branch(end_self: np.ndarray, end_mutual: np.ndarray, **fields: Any) -> BusBranchModel:
    (y_ff, y_tt), (y_ft, y_tf) = end_self.reshape(2, -1), end_mutual.reshape(2, -1)
    return BusBranchModel(
        y_ff=y_ff,
        y_ft=y_ft,
        y_tf=y_tf,
        y_tt=y_tt,
        connected=np.ones(len(y_ff), bool),
        bus_node=np.arange(len(fields["node_names"])),
        **fields,
    )


def _equipment(**fields: Any) -> Equipment:
    held = fields["fixed_regulation"].holds_voltage
    units = np.where(fields["unit_regulates"], fields["unit_node"], -1)
    return Equipment(
        regulator_node=np.concatenate([units, np.flatnonzero(held)]),
        bus_sums=sparse.eye_array(len(held), format="csr"),
        **fields,
    )


def _simulator(
    circuit: BusBranchModel, voltage_nodes: np.ndarray, injection_nodes: np.ndarray, **fields: Any
) -> Simulator:
    return Simulator(
        circuit, voltage_buses=voltage_nodes, injection_buses=injection_nodes, **fields
    )


def _day_model(names: dict[str, Any], simulator: Simulator, **fields: Any) -> DayModel:
    bus_branch, units = simulator.bus_branch, names["units"]
    stored_names = Names(
        file="the version's network",
        labels={"bus": bus_branch.node_names, "branch": bus_branch.branch_names, "unit": units},
        rows={"bus": names["bus_node"], "unit": {name: row for row, name in enumerate(units)}},
        circuits={
            name: Circuits(tuple(ends), tuple(names["branch_rows"][name]))
            for name, ends in names["branch_ends"].items()
        },
    )
    return DayModel(simulator, stored_names=stored_names, **fields)


# By stored name, the builders for the classes that format 3 stores differently.
BUILDERS = {
    "model": _day_model,
    "simulator": _simulator,
    "circuit": _bus_branch,
    "equipment": _equipment,
    "regulation": Regulation,
    "names": dict,
}
