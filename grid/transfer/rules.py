"""A study's rules for its transfers, as a version stores them."""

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
    """Each default is the rule of the versions that were stored before its field existed.

    Attributes:
        limits: The kinds of limit that end a transfer.
        shift: How the source's units share a transfer.
        min_sensitivity: The MW on a branch per MW of transfer, from which its rating counts.
        screening: False searches every contingency, for the same result.
        slack: "distributed" shares the loss of a unit among the others, and "single" does not.
        shares_losses: The units share the change in losses too.
        sets_aside: A violation that reducing the transfer would not clear does not count, and a
            branch that comes to count when it is overloaded already is taken back to its rating.
        min_voltage_sensitivity: The pu per MW of transfer from which a bus counts if it starts
            outside its band. None stands for 0.005 pu per the sink's load, or per 500 MW.
        further_pu: If such a bus does not count, and starts more than this far outside, it may go
            this much further out. One that starts nearer to its band may get no worse.
        controls: The kinds of equipment that regulate in steps.
        voltage_bands: Where several fit a bus, the last holds.
    """

    limits: frozenset[str]
    shift: str
    min_sensitivity: float
    screening: bool = True
    slack: str = "single"
    shares_losses: bool = False
    sets_aside: bool = False
    min_voltage_sensitivity: float | None = None
    further_pu: float = 2e-7
    controls: frozenset[str] = frozenset()
    voltage_bands: tuple[VoltageBand, ...] = ()

    def least_pu_per_mw(self, sink_mw: np.ndarray) -> np.ndarray:
        """Returns `min_voltage_sensitivity` for transfers to sinks of these sizes."""
        if self.min_voltage_sensitivity is None:
            return 0.005 / np.maximum(sink_mw, 500.0)
        return np.full(len(sink_mw), self.min_voltage_sensitivity)

    def bands_by_bus(self, network: Network) -> np.ndarray | None:
        """Returns (2, 2, buses): intact and after a contingency, the lowest and the highest pu.

        It is NaN where the study leaves the band to the file, and None if it does so everywhere.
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
