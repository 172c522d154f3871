"""Making generation meet load, where a study gives only one of them."""

import numpy as np

from ...grid.model.network import Network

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
