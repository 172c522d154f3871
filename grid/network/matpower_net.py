"""Turns a MATPOWER case into a pandapower net with exactly the same equations.

Every branch becomes an `impedance`, pandapower's general two-port. Its lines and transformers
need base voltages, tie the tap to a voltage level, and have no charging on a transformer.
"""

import numpy as np
import pandapower as pp
import pandas as pd

from ...common.errors import InputError
from .empty_net import empty_net
from .matpower_case import ISOLATED, PQ, SLACK, Case
from .names import label, numbered


def to_net(case: Case, name: str) -> pp.pandapowerNet:
    net = empty_net()
    net.sn_mva = case.base_mva
    bus = case.bus.set_index(case.bus["bus"].astype(int))
    position = pd.Series(np.arange(len(bus)), bus["bus"].to_numpy())
    base_kv = bus["base_kv"].where(bus["base_kv"] > 0, 1.0).to_numpy()
    pp.create_buses(
        net,
        len(bus),
        base_kv,
        name=[str(number) for number in bus.index],
        zone=[label(area) for area in bus["area"]],
        in_service=(bus["type"] != ISOLATED).to_numpy(),
        min_vm_pu=bus["vmin"].to_numpy(),
        max_vm_pu=bus["vmax"].where(bus["vmax"] > 0, np.inf).to_numpy(),
    )
    net.bus["saved_vm_pu"] = bus["vm"].to_numpy()
    net.bus["saved_va_degree"] = bus["va"].to_numpy()
    pd_, qd, gs, bs = (bus[column].to_numpy() for column in ("pd", "qd", "gs", "bs"))
    if len(at := np.flatnonzero((pd_ != 0) | (qd != 0))):
        pp.create_loads(net, at, pd_[at], qd[at])
    if len(at := np.flatnonzero((gs != 0) | (bs != 0))):
        pp.create_shunts(net, at, q_mvar=-bs[at], p_mw=gs[at], vn_kv=base_kv[at])
    _add_branches(net, case, position)
    setpoints = _add_units(net, case, position, name)
    _add_links(net, case, position, setpoints)
    return net


def _add_branches(net: pp.pandapowerNet, case: Case, position: pd.Series) -> None:
    branch = {column: values.to_numpy() for column, values in case.branch.items()}
    series = branch["r"] + 1j * branch["x"]
    series[series == 0] = 1j  # only on a branch that is out of service
    tap = np.where(branch["ratio"] == 0, 1, branch["ratio"]) * np.exp(
        1j * np.radians(branch["angle"])
    )
    forward, backward = series * tap.conj(), series * tap
    own = 1 / series + 0.5j * branch["b"]
    from_shunt, to_shunt = own / np.abs(tap) ** 2 - 1 / forward, own - 1 / backward
    pp.create_impedances(
        net,
        position[branch["fbus"]].to_numpy(),
        position[branch["tbus"]].to_numpy(),
        rft_pu=forward.real,
        xft_pu=forward.imag,
        rtf_pu=backward.real,
        xtf_pu=backward.imag,
        gf_pu=from_shunt.real,
        bf_pu=from_shunt.imag,
        gt_pu=to_shunt.real,
        bt_pu=to_shunt.imag,
        sn_mva=case.base_mva,
        in_service=branch["status"] > 0,
    )
    net.impedance["rate_a_mva"] = branch["rate_a"]
    net.impedance["rate_b_mva"] = branch["rate_b"]


def _add_units(net: pp.pandapowerNet, case: Case, position: pd.Series, name: str) -> pd.Series:
    """Adds the slacks, the units that regulate and those that do not. Returns buses' set-points."""
    gen = case.gen.assign(
        at=position[case.gen["bus"]].to_numpy(),
        on=case.gen["status"] > 0,
        label=numbered(case.gen_names or [f"gen {bus:.0f}" for bus in case.gen["bus"]]),
    )
    bus_type = case.bus["type"].to_numpy()[gen["at"]]
    # Wind and solar farms are often saved as out of service, with no Mvar range and a dummy Vg.
    able = gen["on"] | ((gen["qmax"] > gen["qmin"]) & (gen["vg"] > 0))
    regulates = able & (bus_type != PQ)
    # As in MATPOWER, the last unit in service sets its bus's voltage.
    setpoints = gen[regulates].sort_values("on", kind="stable").groupby("at")["vg"].last()
    slacks = gen[gen["on"] & (bus_type == SLACK)].drop_duplicates("at")
    if slacks.empty:
        raise InputError(f"{name}: no slack: no bus of type 3 has a unit in service")

    def shared(units: pd.DataFrame) -> dict[str, np.ndarray]:
        columns = {"name": "label", "in_service": "on", "min_p_mw": "pmin", "max_p_mw": "pmax"}
        columns |= {"min_q_mvar": "qmin", "max_q_mvar": "qmax"}
        return {key: units[column].to_numpy() for key, column in columns.items()}

    for row, at in enumerate(slacks["at"]):
        limits = {key: values[row] for key, values in shared(slacks).items()}
        pp.create_ext_grid(net, at, setpoints[at], case.bus["va"].iloc[at], **limits)
    net.ext_grid["p_mw"] = slacks["pg"].to_numpy()
    if len(units := gen[regulates].drop(slacks.index)):
        voltages = setpoints[units["at"]].to_numpy()
        pp.create_gens(
            net, units["at"].to_numpy(), units["pg"].to_numpy(), voltages, **shared(units)
        )
    if len(units := gen[~regulates]):
        powers = units["pg"].to_numpy(), units["qg"].to_numpy()
        pp.create_sgens(net, units["at"].to_numpy(), *powers, **shared(units))
    return setpoints


def _add_links(
    net: pp.pandapowerNet, case: Case, position: pd.Series, setpoints: pd.Series
) -> None:
    for link in case.dcline.itertuples():
        start, end = position[link.fbus], position[link.tbus]
        pp.create_dcline(
            net,
            start,
            end,
            p_mw=link.pf,
            loss_percent=100 * link.loss1,
            loss_mw=link.loss0,
            vm_from_pu=setpoints.get(start, link.vf),
            vm_to_pu=setpoints.get(end, link.vt),
            min_q_from_mvar=link.qminf,
            max_q_from_mvar=link.qmaxf,
            min_q_to_mvar=link.qmint,
            max_q_to_mvar=link.qmaxt,
            in_service=link.status > 0,
        )
