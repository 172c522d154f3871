"""From a pandapower file to a Network that is checked against pandapower's own power flow."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from ....common.errors import InputError
from ...model.assembly import with_bus_branch, with_outputs
from ...model.network import Network
from ...power_flow.saved_state import LIGHT_LOAD
from .checks import check_tables, oddities, refuse_unsupported
from .cross_check import cross_check
from .elements import UNIT_KINDS
from .json_file import read_json
from .model import to_network
from .repairs import choose_slack, floor_impedances, hold_loads


def read_pandapower(content: bytes, name: str) -> Network:
    """The circuit's `start` is pandapower's solution, if it finds one."""
    with _pandapower_speaks_for(name):
        net, notes = read_json(content, name)
        refuse_unsupported(net, name)
        check_tables(net, name)
        floor_impedances(net)
        notes += choose_slack(net, name)
        solved = _solved(net)
        if held := hold_loads(net, solved, name):
            notes, solved = notes + held, _solved(net)
        network = _checked(solved, name) if solved else _unsolved(net, name)
        return replace(network, net=net, warnings=[*notes, *network.warnings, *oddities(net, name)])


@contextmanager
def _pandapower_speaks_for(name: str) -> Iterator[None]:
    """pandapower validates little, so a malformed net can fail anywhere in it, in any way."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}: pandapower cannot use this network: {type(error).__name__}: {error}"
        ) from error
    finally:
        logger.setLevel(level)


def _checked(solved: Any, name: str) -> Network:
    voltage = solved._ppc["internal"].get("V")  # absent if all that is supplied is a slack
    network = to_network(solved, name)
    if voltage is None:
        return network
    outputs = np.concatenate([solved[f"res_{kind}"]["p_mw"].to_numpy(float) for kind in UNIT_KINDS])
    outputs = np.where(network.units["slack"], np.nan_to_num(outputs), network.units["p_mw"])
    network = with_bus_branch(with_outputs(network, outputs), start=voltage)
    cross_check(network)
    return network


def _unsolved(net: Any, name: str) -> Network:
    network = to_network(_run(net, init="flat", max_iteration=1), name)
    light = deepcopy(net)
    for kind in ("load", "gen", "sgen"):
        light[kind]["scaling"] *= LIGHT_LOAD
    if solved := _solved(light):
        _checked(solved, name)
    return network


def _run(net: Any, **options: Any) -> Any:
    """A copy that runpp has been through."""
    copy = deepcopy(net)
    copy.converged = False
    with suppress(pp.LoadflowNotConverged):
        pp.runpp(copy, numba=False, lightsim2grid=False, calculate_voltage_angles=True, **options)
    return copy


def _solved(net: Any) -> Any:
    """A copy with pandapower's solution, or None."""
    for start in ("dc", "flat"):
        with suppress(FloatingPointError):  # the DC power flow divides by each reactance
            copy = _run(net, init=start, max_iteration=30, tolerance_mva=1e-6 / net.sn_mva)
            if copy.converged:
                return copy
    return None
