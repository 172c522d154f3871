"""Past forecasts and actuals, on 15-minute intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...common.clock import STEP
from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables import limits
from ...tables.gathering import TimeTable
from ...tables.intervals import whole_history
from ...tables.names import listing
from .. import Table, Uncertainty
from . import plausibility
from .files import StudyTables
from .loads import share_load
from .roles import PLANTS
from .targets import load_targets, unit_targets


@dataclass(frozen=True)
class History:
    """MW on one UTC index, with NaN for gaps. Columns are units, or for load: its sites."""

    forecast: pd.DataFrame
    actual: pd.DataFrame
    shares: np.ndarray | None  # for load: sites × the network's loads


def read_histories(
    uncertainty: Uncertainty, network: Network, tables: StudyTables
) -> tuple[dict[str, History], dict[str, TimeTable]]:
    """By kind: the history, and its forecast as read, which can stand in for a schedule."""
    histories, forecasts = {}, {}
    for kind in (*PLANTS, "load", "generation"):
        section = getattr(uncertainty, kind)
        if section and section.forecast:
            forecasts[kind], forecast, shares = _read(
                kind, "forecast", section.forecast, network, tables
            )
            read, actual, _ = _read(kind, "actual", section.actual, network, tables)
            if unpaired := sorted(set(forecast) ^ set(actual)):
                raise InputError(
                    f"{forecasts[kind].name} and {read.name}: only one of them has "
                    f"{listing(unpaired)}. A forecast and its actuals need the same columns."
                )
            plausibility.check_alike(forecast, actual, forecasts[kind].name, read.name)
            span = forecast.index[[0, -1]].append(actual.index[[0, -1]])
            times = pd.date_range(span.min(), span.max(), freq=STEP, unit="ns")
            limits.refuse_table(len(times), forecast.shape[1], read.name)
            actual = actual.reindex(times, columns=forecast.columns)
            histories[kind] = History(forecast.reindex(times), actual, shares)
    forecasts.pop("generation", None)  # those units keep the dispatch's schedule
    return histories, forecasts


def _read(
    kind: str, part: str, table: Table, network: Network, tables: StudyTables
) -> tuple[TimeTable, pd.DataFrame, np.ndarray | None]:
    targets = load_targets(network) if kind == "load" else unit_targets(network)
    read = tables.read(f"uncertainty.{kind}.{part}", table, targets)
    frame, shares = whole_history(read, tables.warnings), None
    if kind == "load":
        frame, shares = share_load(frame, network, read.name, tables.warnings)
        plausibility.check_load_unit(frame, shares, network, read.name)
    else:
        plausibility.check_output_unit(frame, network, read.name)
    return read, frame, shares
