"""Reads the histories of forecasts and actuals, and sorts the units by their role.

A wind or solar unit follows its forecast. The dispatchable units balance the forecast errors.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...common.clock import STEP
from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables import limits
from ...tables.gathering import TimeTable
from ...tables.intervals import whole_history
from ...tables.names import listing, quote
from .. import Table, Uncertainty
from . import plausibility
from .columns import Targets, load_targets, matching, unit_targets
from .files import StudyTables
from .loads import share_load

PLANTS = ("wind", "solar")


@dataclass(frozen=True)
class Roles:
    dispatchable: np.ndarray  # a mask over the network's units
    wind: list[str]
    solar: list[str]


def find_roles(
    uncertainty: Uncertainty,
    patterns: list[str] | None,
    network: Network,
    forecast: Mapping[str, list[str]],
    place: str,
    warnings: list[str],
) -> Roles:
    """Sorts the network's units into wind, solar and dispatchable ones.

    Args:
        uncertainty: The study's section, whose patterns name wind and solar units.
        patterns: The study's patterns for the dispatchable units. By default, all the others
            but those that the network file gives as wind, solar, HVDC stations or compensators.
        network: The study's network.
        forecast: For wind and for solar, the units that have a history.
        place: What messages call the study.
        warnings: Is appended to.
    """
    names, targets = network.units.index, unit_targets(network)
    plants = {}
    for kind in PLANTS:
        section = getattr(uncertainty, kind)
        key = f"{place}, uncertainty.{kind}.units"
        stated = _units(section.units, targets, key, warnings) if section else []
        plants[kind] = list(names[names.isin([*stated, *forecast.get(kind, [])])])
    if both := sorted(set(plants["wind"]) & set(plants["solar"])):
        raise InputError(
            f"{place}, uncertainty: {listing(both)} are wind and solar too. List each unit "
            "under only one of them."
        )
    dispatchable = ~names.isin(plants["wind"] + plants["solar"])
    if patterns:
        dispatchable &= names.isin(_units(patterns, targets, f"{place}, dispatchable", warnings))
    else:
        dispatchable &= network.grid.columns["units"]["kind"] == ""
    if not dispatchable.any():
        raise InputError(
            f"{place}: no unit is left to balance the forecasts' errors. Name at least one "
            "unit that is not wind or solar under `dispatchable`."
        )
    return Roles(dispatchable, plants["wind"], plants["solar"])


def _units(patterns: list[str], targets: Targets, place: str, warnings: list[str]) -> list[str]:
    """Returns the units that the patterns match.

    A pattern that matches nothing is a warning. A plain name that matches nothing is an error, and
    so is a list in which nothing matches.
    """
    units, causes = [], []
    for pattern in patterns:
        is_plain = not set(pattern) & set("*?[")
        named = targets.find(pattern) if is_plain else None
        found = [named] if named else matching(pattern, targets.names)
        units += found
        if not found:
            causes.append(f"{place}: {quote(pattern)} matches no unit{targets.nearest(pattern)}")
            if is_plain:
                raise InputError(f"{causes[-1]}. {targets.known()}")
    if causes and not units:
        raise InputError(f"{causes[0]}. {targets.known()}")
    warnings += causes
    return units


# Past forecasts and actuals, on 15-minute intervals.


@dataclass(frozen=True)
class History:
    """Forecasts and actuals in MW, on the same 15-minute UTC index, with NaN for gaps.

    The columns are units or, for load, sites: the total, areas, buses or single loads.
    """

    forecast: pd.DataFrame
    actual: pd.DataFrame
    shares: np.ndarray | None  # For load only: (sites, loads), each load's share of each site.


def read_histories(
    uncertainty: Uncertainty, network: Network, tables: StudyTables
) -> tuple[dict[str, History], dict[str, TimeTable]]:
    """Returns the histories by kind, and the forecasts as read, which can serve as schedules."""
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
    # Dispatchable units take their schedule only from `dispatch`.
    forecasts.pop("generation", None)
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
