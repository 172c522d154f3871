"""From a file's bytes to a Network that is solved and checked."""

import warnings

import numpy as np

from ...common.errors import InputError
from ...common.wording import listed
from ..model.compiling import saved_voltages
from ..model.grid import Grid
from ..model.network import Network, join_controls, to_network, with_bus_branch, with_solution_kept
from ..power_flow.remote_control import local_setpoints, remote_controls
from ..power_flow.saved_state import difference, imbalance_warnings, solve_as_saved
from .files import unpack_network

MATPOWER_SUFFIXES = ("m", "mat")
POWSYBL_SUFFIXES = ("zip", "xiidm", "iidm", "xml", "uct", "ucte")


def read_network(content: bytes, name: str) -> Network:
    content, suffix = unpack_network(content, name)
    # Bad numbers end as a power flow with no solution, which is reported in words.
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
        f"{name}: a network is a MATPOWER .m or .mat file, pandapower .json, PSS/E .raw or .rawx, "
        "a CGMES .zip or folder, .xiidm or .uct"
    )


def _solve_case(case: Grid, name: str) -> tuple[Network, bool]:
    network = to_network(case, name)
    nodes = network.row_node
    saved, controls = saved_voltages(case, nodes), remote_controls(case, nodes)
    remote = controls.index.to_numpy(int)
    if case.solved:
        setpoint = network.bus_branch.setpoint.copy()
        setpoint[remote] = np.where(np.isnan(saved), setpoint, np.abs(saved))[remote]
        network = with_bus_branch(network, setpoint=setpoint)
    draft = join_controls(network)
    network, solved = solve_as_saved(draft, case.shared_slack)
    differs = difference(network, saved) if case.solved and solved else None
    if len(remote):
        met = case.solved and solved and not differs
        if not met and (found := local_setpoints(network, controls)) is not None:
            draft = join_controls(
                with_bus_branch(draft, setpoint=found, start=network.bus_branch.start)
            )
            network, solved = solve_as_saved(draft, case.shared_slack)
            differs, met = difference(network, saved) if case.solved and solved else None, True
        how = "at what that takes as saved" if met else "though no voltage there meets the target"
        network.warnings.append(
            f"{name}: units that regulate another bus hold their own instead, {how}: bus "
            f"{listed(network.bus_branch.node_names[node] for node in remote)}"
        )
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
