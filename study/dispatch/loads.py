"""Sharing a table's columns (a total, areas or buses) among the network's loads."""

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables.names import listing, quote
from .targets import BUS, TOTAL


def share_load(
    frame: pd.DataFrame, network: Network, name: str, warnings: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The columns that are used, and each one's share for each load, as in the network file.

    A total or an area is only a sum, and is dropped, where finer columns cover all of its loads.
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
