"""From a file's bytes to a checked Network."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp

from ...common.errors import InputError
from .assembly import assemble
from .cross_check import cross_check
from .elements import UNIT_KINDS
from .matpower_case import read_m, read_mat
from .matpower_net import to_net
from .net_checks import check_tables, oddities, refuse_unsupported
from .network import Network
from .pandapower_json import read_json

LIGHT_LOAD = 0.2  # where the base case has no solution, the solvers are compared at this share


def read_network(content: bytes, name: str) -> Network:
    suffix = name.partition("?")[0].rpartition(".")[2].lower()
    if suffix not in ("m", "mat", "json"):
        raise InputError(f"{name}: a network is a MATPOWER .m or .mat file, or pandapower .json")
    with _pandapower_speaks_for(name):
        if suffix == "json":
            net, notes = read_json(content, name)
            pp.convert_format(net)
        else:
            net, notes = to_net((read_m if suffix == "m" else read_mat)(content, name), name), []
        network = _checked(net, name)
        network.warnings.extend([*notes, *oddities(network)])
    return network


@contextmanager
def _pandapower_speaks_for(name: str) -> Iterator[None]:
    """pandapower validates little, so a malformed net can fail anywhere in it, in any way."""
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}: pandapower cannot use this network: {type(error).__name__}: {error}"
        ) from error
    finally:
        logger.setLevel(level)


def _checked(net: Any, name: str) -> Network:
    refuse_unsupported(net, name)
    check_tables(net, name)
    if solved := _solved(net):
        outputs = [solved[f"res_{kind}"]["p_mw"].to_numpy(float) for kind in UNIT_KINDS]
        network = assemble(deepcopy(solved), name, np.nan_to_num(np.concatenate(outputs)))
        cross_check(network, solved)
    else:
        network = assemble(_prepared(net), name, None)
        network.warnings.append(f"{name}: the power flow does not converge as saved")
        light = deepcopy(net)
        for kind in ("load", "gen", "sgen"):
            light[kind]["scaling"] *= LIGHT_LOAD
        if not (solved := _solved(light)):
            raise InputError(
                f"{name}: the power flow does not converge, as saved or at {LIGHT_LOAD:.0%} "
                "of its load. Check the impedances, taps and voltage set-points."
            )
        cross_check(assemble(deepcopy(solved), name, None), solved)
    start = solved._ppc["internal"]["V"]
    return replace(network, net=net, circuit=replace(network.circuit, start=start))


def _run(net: Any, **options: Any) -> None:
    with suppress(pp.LoadflowNotConverged):
        pp.runpp(net, numba=False, lightsim2grid=False, calculate_voltage_angles=True, **options)


def _prepared(net: Any) -> Any:
    """A copy with the power flow's options set on it."""
    copy = deepcopy(net)
    _run(copy, max_iteration=1)
    return copy


def _solved(net: Any) -> Any:
    """A copy with pandapower's solution, or None."""
    starts: list[dict[str, Any]] = [{"init": "dc"}, {"init": "flat"}]
    if "saved_vm_pu" in net.bus:
        voltage, angle = net.bus["saved_vm_pu"], net.bus["saved_va_degree"]
        starts.insert(0, {"init_vm_pu": voltage.where(voltage > 0, 1.0), "init_va_degree": angle})
    for start in starts:
        copy = deepcopy(net)
        _run(copy, max_iteration=30, tolerance_mva=1e-7 / net.sn_mva, **start)
        if copy.converged:
            return copy
    return None
