"""A study's rules for its transfers, in the form that a published version stores."""

from dataclasses import dataclass

import numpy as np

from ..model.network import Network
from ..model.selection import Selection


@dataclass(frozen=True)
class VoltageBand:
    """The lowest and highest pu that a study allows, in place of the network file's."""

    buses: Selection | None  # None stands for all
    intact: tuple[float, float] | None
    after_contingency: tuple[float, float] | None


@dataclass(frozen=True)
class Rules:
    """The rules that define a study's transfers and their limits.

    The defaults here are not the study file's defaults. Each reproduces the behaviour of the
    versions that were published before its field existed, so that those versions keep their
    results.

    Attributes:
        limits: The kinds of limit that end a transfer.
        shift: How the source's units share a transfer: "output", "capacity" or "headroom".
        min_sensitivity: The MW on a branch per MW of transfer, from which its rating counts.
        screening: If false, every contingency is searched. That is slower, and should give the same
            result.
        slack: With "distributed", the other units share the loss of a unit. With "single", the
            slack takes it.
        shares_losses: If true, the units also share the change in losses.
        sets_aside: If true, a violation that reducing the transfer cannot clear does not count.
            Also, if a branch is already overloaded when it starts to count, the transfer is reduced
            to where that branch is at its rating.
        min_voltage_sensitivity: The pu per MW of transfer from which a bus that starts outside its
            band counts. None means 0.005 pu divided by the sink's load in MW, or by 500 MW if that
            is larger.
        further_pu: This applies to a bus that starts outside its band and does not count. If it
            starts more than this far outside, it may worsen by this much. Otherwise it may get no
            worse.
        controls: The kinds of equipment that regulate in steps: "taps", "shunts" or
            "phase_shifters".
        voltage_bands: The study's bands. If several apply to a bus, the last one is used.
    """

    limits: frozenset[str]
    shift: str
    min_sensitivity: float
    screening: bool = True
    slack: str = "single"
    shares_losses: bool = False
    sets_aside: bool = False
    min_voltage_sensitivity: float | None = None
    further_pu: float = 2e-7  # as small as `limits.UNCHANGED_PU`, so that no bus may get worse
    controls: frozenset[str] = frozenset()
    voltage_bands: tuple[VoltageBand, ...] = ()

    def least_pu_per_mw(self, sink_mw: np.ndarray) -> np.ndarray:
        """Returns `min_voltage_sensitivity` in pu per MW, for sinks with these loads in MW."""
        if self.min_voltage_sensitivity is None:
            return 0.005 / np.maximum(sink_mw, 500.0)
        return np.full(len(sink_mw), self.min_voltage_sensitivity)

    def bands_by_bus(self, network: Network) -> np.ndarray | None:
        """Returns (2, 2, buses), the lowest and highest pu: intact, then after a contingency.

        An entry is NaN where the study gives no band, so that the file's band applies. The result
        is None if the study gives no bands at all.
        """
        if not self.voltage_bands:
            return None
        is_bus = network.grid.columns["buses"]["name"][network.grid.bus_rows] != ""
        bands = np.full((2, 2, len(is_bus)), np.nan)
        for entry in self.voltage_bands:
            inside = is_bus & (entry.buses.buses(network) if entry.buses else True)
            for values, band in zip(bands, (entry.intact, entry.after_contingency), strict=True):
                if band:
                    values[:, inside] = np.array(band)[:, None]
        return bands
