"""Shares a table's load among the network's loads, and balances generation and load."""

import numpy as np
import pandas as pd

from ...common.columns import LOAD
from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables.names import listing, quote
from .columns import BUS, TOTAL

# The largest credible losses, as a share of the load. A network file that shows more was not saved
# in balance. The value is a judgement.
MOST_LOSSES = 0.05


def assign_columns(
    frame: pd.DataFrame, usual: np.ndarray, network: Network, name: str, warnings: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns the columns to use, and a mask (columns, loads) of the loads that each one covers.

    A total, an area or a bus is dropped if finer columns cover all of its loads.

    Args:
        frame: A table whose columns are the total, areas, buses or single loads.
        usual: (loads,) each load's power without the table. A load at zero need not be covered.
        network: The study's network.
        name: What messages call the table.
        warnings: Is appended to.
    """
    areas, buses = (network.loads[column].to_numpy(str) for column in ("area", "bus"))
    area_names = set(network.buses["area"])
    in_use = network.loads["in_service"].to_numpy(bool) | (usual != 0)

    def loads_of(site: str) -> np.ndarray:
        if site == TOTAL:
            return in_use
        if site in area_names:
            return np.asarray(in_use & (areas == site))
        if site.startswith(LOAD):
            return np.arange(len(usual)) == network.names.row("load", site.removeprefix(LOAD))
        return np.asarray(in_use & (buses == site.removeprefix(BUS)))

    def coarseness(site: str) -> tuple[bool, ...]:
        return site == TOTAL, site in area_names, not site.startswith(LOAD)

    covered_by, members = np.full(len(usual), "", object), {}
    for site in sorted(frame, key=coarseness):
        loads = loads_of(site)
        finer = list(dict.fromkeys(covered_by[loads & (covered_by != "")]))
        if not loads.any():
            if frame[site].abs().max() > 0:
                raise InputError(
                    f"{name}, column {quote(site)}: {network.name} has no load there to give it "
                    "to. Add one to the network, or list the column under `ignore`."
                )
        elif not finer:
            members[site], covered_by[loads] = loads, site
        elif usual[loads & (covered_by == "")].any():
            raise InputError(
                f"{name}: {quote(site)} overlaps {listing(finer)}. Give each load once: "
                "list one of them under `ignore`."
            )
        elif (frame[finer].sum(axis=1, skipna=False) / frame[site] - 1).abs().median() > 0.01:
            warnings.append(
                f"{name}: {quote(site)} is not the sum of {listing(finer)}, and is unused"
            )
    used = [site for site in frame if site in members]
    if not used:
        raise InputError(
            f"{name}: {network.name} has no load at {listing(list(frame))}. `gridmargin names "
            "STUDY --kind load` lists its loads."
        )
    return frame[used], np.array([members[site] for site in used])


def share_load(
    frame: pd.DataFrame, network: Network, name: str, warnings: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """Returns the columns to use, and each load's share of each column, as (columns, loads).

    A column is shared in proportion to the loads' saved MW, or equally if those sum to zero.
    """
    saved_mw = network.loads["p_mw"].to_numpy(float)
    frame, members = assign_columns(frame, saved_mw, network, name, warnings)
    weights = [saved_mw * loads if saved_mw[loads].sum() else loads for loads in members]
    return frame, np.array([weight / weight.sum() for weight in weights])


def load_points(
    frame: pd.DataFrame, shares: np.ndarray, network: Network, name: str, warnings: list[str]
) -> np.ndarray:
    """Returns MW as (intervals, loads). A load that no column covers keeps its saved value."""
    left_mw = network.loads["p_mw"].to_numpy(float) * ~shares.any(axis=0)
    if left_mw.any():
        buses = list(dict.fromkeys(BUS + network.loads["bus"][left_mw != 0]))
        warnings.append(
            f"{name}: no column covers {listing(buses)}, so {left_mw.sum():,.0f} MW of load "
            "stay as in the network file all day"
        )
    return np.asarray(frame.to_numpy() @ shares + left_mw)


def fitted_to_columns(planned: np.ndarray, frame: pd.DataFrame, members: np.ndarray) -> np.ndarray:
    """Adjusts the planned values (intervals, loads) so that each column's loads sum to the column.

    Load i changes by (total − Σ p) × |pᵢ| / Σ |p|. If the loads have one sign, this scales them.
    Unlike scaling, it stays moderate if they nearly cancel.
    """
    fitted = planned.copy()
    for total, loads in zip(frame.to_numpy().T, members, strict=True):
        sizes = np.abs(planned[:, loads])
        sizes[~sizes.any(axis=1)] = 1
        change = total - planned[:, loads].sum(axis=1)
        fitted[:, loads] += sizes * (change / sizes.sum(axis=1))[:, None]
    return fitted


def mvar_following(
    load_mw: np.ndarray, usual_mw: np.ndarray, usual_mvar: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each load's Mvar at its usual power factor, and marks those that keep their Mvar.

    A load keeps its Mvar if it usually has more Mvar than MW, and its scheduled MW differ from the
    usual ones by more than their size. Such a load was saved while its MW happened to be near zero,
    and its ratio of Mvar to MW could give thousands of Mvar.

    Args:
        load_mw: The scheduled MW, as (intervals, loads).
        usual_mw: The MW in the network file, as (1, loads), or in the cases for each interval.
        usual_mvar: The Mvar that go with those.
    """
    keeps = (np.abs(usual_mvar) > np.abs(usual_mw)) & (usual_mw != 0)
    keeps = keeps & (keeps & (np.abs(load_mw - usual_mw) > np.abs(usual_mw))).any(axis=0)
    follows = (usual_mw != 0) & ~keeps
    mvar_per_mw = usual_mvar / np.where(follows, usual_mw, 1)
    return np.where(follows, load_mw * mvar_per_mw, usual_mvar), keeps.any(axis=0)


def needed_mw(load_mw: np.ndarray, network: Network) -> np.ndarray:
    """Returns the MW that the units must supply in each interval, not counting losses."""
    return np.asarray(load_mw.sum(axis=1) - network.equipment.fixed_power.real.sum())


def _loss_share(network: Network) -> float:
    saved = network.as_saved()
    losses = saved.unit_mw.sum() - needed_mw(saved.load_mw, network)[0]
    return float(np.clip(losses / max(saved.load_mw.sum(), 1e-9), 0, MOST_LOSSES))


def scaled_setpoints(
    unit_mw: np.ndarray, free: np.ndarray, load_mw: np.ndarray, network: Network
) -> np.ndarray:
    """Scales the `free` units' saved output by a common factor, so that generation meets the load.

    A unit stops at its maximum, and the others take its part. Losses are the same share of the load
    as in the network file. `unit_mw` is the other units' output. It, `free` and the result are
    (intervals, units), and `load_mw` is (intervals, loads).
    """
    saved = network.units["p_mw"].to_numpy(float) * free
    highest = np.fmax(network.units["max_mw"].to_numpy(float), saved)
    rest = needed_mw(load_mw, network) + _loss_share(network) * load_mw.sum(axis=1)
    rest -= unit_mw.sum(axis=1)
    # A unit that draws power, such as a pump or an export, is not scaled.
    settled, output = saved <= 0, saved
    while True:
        share = np.where(settled, 0, saved).sum(axis=1)
        left = rest - np.where(settled, output, 0).sum(axis=1)
        factor = np.divide(left, share, out=np.zeros_like(left), where=share > 0).clip(0)
        output = np.where(settled, output, saved * factor[:, None])
        over = output > highest
        if not over.any():
            return output
        settled, output = settled | over, np.minimum(output, highest)


def load_met_by(unit_mw: np.ndarray, network: Network) -> np.ndarray:
    """Returns the saved loads scaled to match this generation less losses, as (intervals,
    loads)."""
    saved = network.loads["p_mw"].to_numpy(float)
    supply = unit_mw.sum(axis=1) + network.equipment.fixed_power.real.sum()
    return np.outer(supply / (1 + _loss_share(network)), saved / (saved.sum() or 1))
