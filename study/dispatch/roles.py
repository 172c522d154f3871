"""Which units follow a forecast, and which ones balance its errors."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...common.errors import InputError
from ...grid.model.network import Network
from ...tables.names import listing, quote
from .. import Uncertainty
from .targets import Targets, matching, unit_targets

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
    """`patterns` pick the dispatchable units; `forecast` has the units of each kind's history."""
    names, targets = network.units.index, unit_targets(network)
    plants = {}
    for kind in PLANTS:
        section = getattr(uncertainty, kind)
        key = f"{place}, uncertainty.{kind}.units"
        stated = _units(section.units, targets, key, warnings) if section else []
        plants[kind] = list(names[names.isin([*stated, *forecast.get(kind, [])])])
    if both := sorted(set(plants["wind"]) & set(plants["solar"])):
        raise InputError(f"{place}, uncertainty: {listing(both)} are wind and solar too")
    dispatchable = ~names.isin(plants["wind"] + plants["solar"])
    if patterns:
        dispatchable &= names.isin(_units(patterns, targets, f"{place}, dispatchable", warnings))
    if not dispatchable.any():
        raise InputError(f"{place}: no unit is left to balance the forecasts' errors")
    return Roles(dispatchable, plants["wind"], plants["solar"])


def _units(patterns: list[str], targets: Targets, place: str, warnings: list[str]) -> list[str]:
    """A pattern may fit nothing in this network, but a plain name or the whole list may not."""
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
