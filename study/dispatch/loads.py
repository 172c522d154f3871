"""Shares a table's load among the network's loads, and balances generation and load."""

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables.names import listing, quote
from .columns import BUS, TOTAL


def share_load(
    frame: pd.DataFrame, network: Network, name: str, warnings: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns that are used, and the share of each that goes to each load: (columns, loads).

    A column is shared in proportion to the saved MW. A total or an area is dropped where finer
    columns cover all of its loads.
    """
    saved_mw = network.loads["p_mw"].to_numpy(float)
    areas, buses = (network.loads[column].to_numpy(str) for column in ("area", "bus"))
    area_names = set(network.buses["area"])
    owner = np.full(len(saved_mw), "", object)
    shares = {}
    for site in sorted(frame, key=lambda site: (site == TOTAL, site in area_names)):
        members = areas == site if site in area_names else buses == site.removeprefix(BUS)
        members |= site == TOTAL
        finer = list(dict.fromkeys(owner[members & (owner != "")]))
        if not members.any():
            if frame[site].abs().max() > 0:
                raise InputError(
                    f"{name}, column {quote(site)}: {network.name} has no load there to give it "
                    "to. Add one to the network, or list the column under `ignore`."
                )
        elif not finer:
            weights = saved_mw * members if saved_mw[members].sum() else members
            shares[site], owner[members] = weights / weights.sum(), site
        elif saved_mw[members & (owner == "")].any():
            raise InputError(
                f"{name}: {quote(site)} overlaps {listing(finer)}. Give each load once: "
                "list one of them under `ignore`."
            )
        elif (frame[finer].sum(axis=1, skipna=False) / frame[site] - 1).abs().median() > 0.01:
            warnings.append(
                f"{name}: {quote(site)} is not the sum of {listing(finer)}, and is unused"
            )
    used = [site for site in frame if site in shares]
    if not used:
        raise InputError(f"{name}: {network.name} has no load at {listing(list(frame))}")
    return frame[used], np.array([shares[site] for site in used])


def load_points(
    frame: pd.DataFrame, shares: np.ndarray, network: Network, name: str, warnings: list[str]
) -> np.ndarray:
    """MW by interval and load. A load that no column covers stays as it is saved."""
    left_mw = network.loads["p_mw"].to_numpy(float) * ~shares.any(axis=0)
    if left_mw.any():
        buses = list(dict.fromkeys(BUS + network.loads["bus"][left_mw != 0]))
        warnings.append(
            f"{name}: no column covers {listing(buses)}, so {left_mw.sum():,.0f} MW of load "
            "stay as in the network file all day"
        )
    return np.asarray(frame.to_numpy() @ shares + left_mw)


# Making generation meet load, where a study gives only one of them.


MOST_LOSSES = 0.05  # of the load: beyond it, the network file was not saved in balance


def needed_mw(load_mw: np.ndarray, network: Network) -> np.ndarray:
    """What the units must give in each interval, before losses."""
    return np.asarray(load_mw.sum(axis=1) - network.equipment.fixed_power.real.sum())


def _loss_share(network: Network) -> float:
    saved = network.as_saved()
    losses = saved.unit_mw.sum() - needed_mw(saved.load_mw, network)[0]
    return float(np.clip(losses / max(saved.load_mw.sum(), 1e-9), 0, MOST_LOSSES))


def scaled_setpoints(
    unit_mw: np.ndarray, free: np.ndarray, load_mw: np.ndarray, network: Network
) -> np.ndarray:
    """MW for the `free` units: their set-points, scaled in each interval, up to their maxima."""
    saved = network.units["p_mw"].to_numpy(float) * free
    highest = np.fmax(network.units["max_mw"].to_numpy(float), saved)
    rest = needed_mw(load_mw, network) + _loss_share(network) * load_mw.sum(axis=1)
    rest -= unit_mw.sum(axis=1)
    # A unit that takes power, such as a pump or an export, stays as it is.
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
    """The saved loads, times the factor with which this generation meets them."""
    saved = network.loads["p_mw"].to_numpy(float)
    supply = unit_mw.sum(axis=1) + network.equipment.fixed_power.real.sum()
    return np.outer(supply / (1 + _loss_share(network)), saved / (saved.sum() or 1))
