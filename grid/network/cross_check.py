"""Holds the fast solver against pandapower's own power flow, each time a network is loaded."""

from typing import Any

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ..power_flow.solver import PowerFlow, States
from .branches import branch_tables
from .network import Network

VOLTAGE_TOLERANCE = 1e-6
LOADING_TOLERANCE = 1e-4


def cross_check(network: Network, solved_net: Any) -> None:
    """Refuses the network unless both solvers find the same voltages and loadings."""
    circuit, points = network.circuit, network.as_saved()
    expected = solved_net._ppc["internal"]["V"]
    power = network.equipment.node_power(points)
    regulation = network.equipment.regulation(points.unit_on)
    states = PowerFlow(circuit, reactive_limits=False).solve(
        power, regulation, States.guess(expected, 1)
    )
    gap = np.abs(states.voltage[0] - expected)
    if not states.solved[0] or gap.max() > VOLTAGE_TOLERANCE:
        # A voltage error spreads through the grid. The power mismatch stays where its cause is.
        mismatch = (circuit.node_power(expected[None]) - power)[0]
        mismatch.imag[regulation.holds_voltage[0]] = 0
        mismatch[circuit.slacks] = 0
        node = int(np.argmax(np.abs(mismatch)))
        raise InputError(
            f"{network.name}: the fast solver and pandapower differ on the base case, by "
            f"{abs(mismatch[node]):.3g} MVA at bus {circuit.node_names[node] or '(internal)'}. "
            f"It does not model this as pandapower does: {_suspects(network, node)}."
        )
    _compare_loadings(network, solved_net, states.voltage)


def _suspects(network: Network, node: int) -> str:
    net = network.net
    buses = net.bus.index[network.buses["node"].to_numpy() == node]
    kinds = []
    for kind, table in net.items():
        if isinstance(table, pd.DataFrame) and "in_service" in table:
            here = table[table.filter(regex="(^|_)bus$").isin(buses).any(axis=1)]
            here = here[here["in_service"].to_numpy(bool)]
            if kind == "load" and here.filter(regex="^const_[zi]").to_numpy(float).any():
                return "load that depends on voltage (const_z or const_i percent above 0)"
            if len(here):
                kinds.append(kind)
    return " or ".join(kinds) or "an element of unknown kind"


def _compare_loadings(network: Network, solved_net: Any, voltage: np.ndarray) -> None:
    live = solved_net._ppc["internal"]["branch_is"]
    loading = np.zeros(len(live))
    loading[live] = network.circuit.branch_state(voltage)[1][0]
    for kind, (table, rows) in branch_tables(solved_net).items():
        if kind in ("line", "trafo", "trafo3w"):
            expected = solved_net[f"res_{kind}"]["loading_percent"].to_numpy(float) / 100
            found = loading[rows].reshape(-1, len(table)).max(axis=0)
            differs = np.isfinite(expected) & (np.abs(found - expected) > LOADING_TOLERANCE)
            for row in np.flatnonzero(differs)[:1]:
                raise InputError(
                    f"{network.name}: the fast solver and pandapower differ on the loading of "
                    f"{kind} {table.index[row]}: {found[row]:.2%} against {expected[row]:.2%}"
                )
