"""Reads a network file's bytes into a Network, then solves and checks its saved state."""

import warnings
from dataclasses import replace

import numpy as np

from ...common.errors import InputError
from ..model.compiling import saved_voltages
from ..model.grid import Grid
from ..model.network import (
    Network,
    join_controls,
    to_network,
    with_bus_branch,
    with_solution_kept,
    with_tables,
)
from ..power_flow.saved_state import (
    difference,
    imbalance_warnings,
    meet_targets,
    solve_as_saved,
    with_solved_targets,
)
from .files import unpack_network

MATPOWER_SUFFIXES = ("m", "mat")
POWSYBL_SUFFIXES = ("zip", "xiidm", "iidm", "xml", "uct", "ucte")


def read_network(content: bytes, name: str) -> Network:
    content, suffix = unpack_network(content, name)
    # Bad numbers lead to a power flow with no solution, which has a clear message. NumPy's warnings
    # would add nothing.
    with warnings.catch_warnings(action="ignore"):
        network, solved = _solve_case(_read_case(content, name, suffix), name)
    network.warnings.extend(imbalance_warnings(network, solved))
    return with_solution_kept(network)


def _read_case(content: bytes, name: str, suffix: str) -> Grid:
    if suffix == "json":
        from .pandapower.reader import read_pandapower

        return read_pandapower(content, name)
    if suffix in MATPOWER_SUFFIXES:
        from .matpower.reader import read_matpower

        return read_matpower(content, name, suffix)
    if suffix in ("raw", "rawx"):
        from .psse.reader import read_raw

        return read_raw(content, name)
    if suffix in POWSYBL_SUFFIXES:
        from .powsybl.reader import read_powsybl

        return read_powsybl(content, name, suffix)
    raise InputError(
        f"{name}: the format is not recognised. A network is a MATPOWER .m or .mat file, "
        "pandapower .json, PSS/E .raw or .rawx, a CGMES .zip or folder, .xiidm or .uct"
    )


def _solve_case(case: Grid, name: str) -> tuple[Network, bool]:
    """Compiles a grid and solves its saved state. Returns the network, and whether it was solved.

    If the file's solution is reproduced, remote voltage control keeps the solved voltages.
    Otherwise remote control and angle droop are brought to the file's targets, or are turned off if
    that has no solution.
    """
    network = to_network(case, name)
    saved, equipment = saved_voltages(case, network.row_node), network.equipment
    if case.solved and (remote := equipment.remote_regulators):
        nodes, setpoint = (
            equipment.regulator_node[remote.regulator],
            network.bus_branch.setpoint.copy(),
        )
        setpoint[nodes] = np.where(np.isnan(saved), setpoint, np.abs(saved))[nodes]
        network = with_bus_branch(network, setpoint=setpoint)
    draft = join_controls(network)
    network, solved = solve_as_saved(draft, case.shared_slack)
    differs = difference(network, saved) if case.solved and solved else None
    if case.solved and solved and not differs:
        network = with_solved_targets(network) if equipment.remote_regulators else network
    elif equipment.remote_regulators or equipment.droop_links:
        if found := meet_targets(network):
            draft = with_bus_branch(draft, setpoint=found[0], start=network.bus_branch.start)
            draft = with_tables(draft, links=draft.grid.links.assign(p_mw=found[1]))
            network, solved = solve_as_saved(join_controls(draft), case.shared_slack)
            differs = difference(network, saved) if case.solved and solved else None
        else:
            network = _without_controls(network)
    on = network.units["in_service"]
    changes = (network.units["p_mw"] - draft.units["p_mw"])[on]
    moved, shared = changes.sum(), not case.solved or changes[~network.units["slack"]].any()
    if case.shared_slack and shared and abs(moved) > 1:
        network.warnings.append(
            f"{name}: the set-points leave {moved:,.1f} MW of losses and imbalance, which the "
            "running units share by capacity"
        )
    if differs:
        network.warnings.append(differs)
    return network, solved


def _without_controls(network: Network) -> Network:
    """Turns off remote voltage control and angle droop, whose targets cannot be met as saved."""
    units = network.grid.units.assign(regulated=-1)
    links = network.grid.links.assign(from_regulated=-1, to_regulated=-1, droop_mw_per_degree=0.0)
    warning = (
        f"{network.name}: no power flow of the saved case meets the targets of remote voltage "
        "control and HVDC angle droop. So each unit and converter holds the voltage at its "
        "terminal, and each DC link keeps its MW. Check those targets in the file"
    )
    network = with_tables(network, units=units, links=links)
    return replace(network, warnings=[*network.warnings, warning])
