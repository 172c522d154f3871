"""Holds a Network against pandapower's own power flow, each time a pandapower net is loaded."""

import numpy as np

from ....common.errors import InputError
from ...model.network import Network
from ...power_flow.saved_solution import mismatch
from .branches import branch_tables
from .elements import BUS_COLUMNS

POWER_TOLERANCE_MVA = 1e-4
LOADING_TOLERANCE = 1e-4


def cross_check(network: Network) -> None:
    """Refuses the network unless pandapower's voltages solve it, and give the same loadings.

    The network's `net` is solved, and its circuit's `start` is that solution.
    """
    bus_branch = network.bus_branch
    error = mismatch(network, bus_branch.start)
    error.imag[network.equipment.regulation(network.as_saved().unit_on).holds_voltage[0]] = 0
    error[bus_branch.slacks] = 0
    node = int(np.argmax(np.abs(error)))
    if not abs(error[node]) < POWER_TOLERANCE_MVA:
        raise InputError(
            f"{network.name}: the fast solver and pandapower differ on the base case, by "
            f"{abs(error[node]):.3g} MVA at bus {bus_branch.node_names[node] or '(internal)'}. "
            f"It does not model this as pandapower does: {_suspects(network, node)}."
        )
    _compare_loadings(network)


def _suspects(network: Network, node: int) -> str:
    net = network.net
    buses = net.bus.index[network.buses["node"].to_numpy() == node]
    kinds = [
        kind
        for kind, columns in BUS_COLUMNS.items()
        if (net[kind][list(columns)].isin(buses).any(axis=1) & net[kind]["in_service"]).any()
    ]
    return " or ".join(kinds) or "an element of unknown kind"


def _compare_loadings(network: Network) -> None:
    net, bus_branch = network.net, network.bus_branch
    live = net._ppc["internal"]["branch_is"]
    loading = np.zeros(len(live))
    loading[live] = bus_branch.branch_state(bus_branch.start[None])[1][0]
    for kind, (table, rows) in branch_tables(net).items():
        if kind in ("line", "trafo", "trafo3w"):
            expected = net[f"res_{kind}"]["loading_percent"].to_numpy(float) / 100
            found = loading[rows].reshape(-1, len(table)).max(axis=0)
            differs = np.isfinite(expected) & (np.abs(found - expected) > LOADING_TOLERANCE)
            for row in np.flatnonzero(differs)[:1]:
                raise InputError(
                    f"{network.name}: the fast solver and pandapower differ on the loading of "
                    f"{kind} {table.index[row]}: {found[row]:.2%} against {expected[row]:.2%}"
                )
