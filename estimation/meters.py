"""What each column of analogue values measures in a grid."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..common.columns import (
    ACTIVE,
    CURRENT,
    FLOW,
    LOAD,
    REACTIVE,
    REACTIVE_FLOW,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    UNIT,
    VOLTAGE,
)
from ..grid.day_model import DayModel, MeterAccuracy
from ..grid.model.names import ElementKind, Names, UnknownNameError
from ..grid.model.network import Network
from ..tables.names import name_key
from .measurements.tags import Tag

KINDS: dict[str, ElementKind] = {
    **dict.fromkeys((VOLTAGE, ACTIVE, REACTIVE), "bus"),
    **dict.fromkeys((FLOW, REACTIVE_FLOW, CURRENT), "branch"),
    **dict.fromkeys((UNIT, REACTIVE_UNIT), "unit"),
    **dict.fromkeys((LOAD, REACTIVE_LOAD), "load"),
}
TERMINAL_KINDS: tuple[ElementKind, ...] = ("branch", "unit", "load", "shunt")
LEVEL = "voltage level"


class Meter(NamedTuple):
    """One meter, described by the equipment that it measures, so that switching does not change it.

    Attributes:
        prefix: The quantity, such as "qflow:".
        kind: What it is measured at: a bus, a voltage level, a branch, a unit, a load or a shunt.
        rows: The bus, the level's buses, the branch ends, or the element.
        column: The name of its measurement, with the element spelled as in the network file.
        name: Its name in messages. This includes its tag if other meters measure the same quantity.
        scale: The factor from the reading's unit to the estimator's. For a current, it is MVA at 1
            pu per A.
        sd: The standard deviation of a reading, or None if it has the study's accuracy.
    """

    prefix: str
    kind: str
    rows: tuple[int, ...]
    column: str
    name: str
    scale: float = 1.0
    sd: float | None = None

    @property
    def quantity(self) -> tuple[str, str, tuple[int, ...]]:
        """A key that is equal for two meters of the same quantity, whatever names they use."""
        return self.prefix, self.kind, self.rows


def find_meter(names: Names, network: Network | None, column: str, place: str = "") -> Meter:
    """Returns the meter of a column such as `qflow:1-2`.

    `network` is None for a published version of format 2, which stores no equipment.

    Raises:
        UnknownNameError: The grid has no such element. `place` starts the message.
    """
    quantity, _, element = column.partition(":")
    prefix = f"{quantity}:"
    kind = KINDS[prefix]
    if prefix == VOLTAGE and not names.spelling(kind, element):
        kind = next((each for each in TERMINAL_KINDS if names.spelling(each, element)), kind)
        if network and (buses := _buses_of_level(network, element, loosely=kind == "bus")):
            return Meter(prefix, LEVEL, buses, column, column)
    if kind == "branch":
        rows = names.branch(element, place).ends
    else:
        rows = (names.row(kind, element, place),)
    column, scale = f"{prefix}{names.spelling(kind, element)}", 1.0
    if prefix == CURRENT:
        kv = network.grid.columns["buses"]["base_kv"][end_rows(network)[rows[0]]] if network else 0
        if not kv > 0:
            start = f"{place}: " if place else ""
            raise UnknownNameError(
                f"{start}{column} is in A, but {names.file} gives no base voltage for it. Add the "
                "bus's base voltage to that file, or leave this measurement out"
            )
        scale = math.sqrt(3) * kv / 1000
    return Meter(prefix, kind, rows, column, column, scale)


def find_meters(model: DayModel, tags: Iterable[Tag | str]) -> list[Meter | None]:
    """Returns each tag's or column's meter, or None for a setting or an unknown element."""
    given = [tag if isinstance(tag, Tag) else Tag(tag, tag) for tag in tags]
    meters: list[Meter | None] = [None] * len(given)
    places: dict[str, list[int]] = {}
    for place, tag in enumerate(given):
        if tag.measurement.startswith(tuple(KINDS)):
            with suppress(UnknownNameError):
                meter = find_meter(model.names, model.network, tag.measurement)
                meters[place] = meter._replace(sd=tag.sd)
                places.setdefault(meter.column, []).append(place)
    for column, alike in places.items():
        for place in alike if len(alike) > 1 else ():
            if found := meters[place]:
                meters[place] = found._replace(name=f"{column} ({given[place].name})")
    return meters


def known_meters(model: DayModel, tags: Iterable[Tag | str]) -> list[Meter]:
    return [meter for meter in find_meters(model, tags) if meter]


def end_rows(network: Network) -> np.ndarray:
    """Returns, for each branch end, the row of `grid.buses` at which the file connects it."""
    branches = network.grid.columns["branches"]
    return np.concatenate([branches["start"], branches["end"]])


def _buses_of_level(network: Network, name: str, loosely: bool) -> tuple[int, ...]:
    """Returns the buses of a voltage level, or nothing if the network has no such level.

    With `loosely`, the name may differ in letter case and spacing.
    """
    levels = network.grid.columns["buses"]["voltage_level"][network.grid.bus_rows]
    found = levels == name
    if loosely and not found.any():
        found = np.array([name_key(level) == name_key(name) for level in levels])
    return tuple(np.flatnonzero(found & (levels != "")).tolist())


class MeterErrors:
    """The stated accuracy of some meters, as arrays in the units of their readings.

    A reading's error has the variance noise² + (gain × reading)². If the tag list gives a meter a
    standard deviation, that is its noise, and it has no gain error.
    """

    def __init__(self, meters: list[Meter], accuracy: MeterAccuracy) -> None:
        self.is_voltage = np.array([meter.prefix == VOLTAGE for meter in meters], bool)
        self.scale = np.array([meter.scale for meter in meters], float)
        stated = np.array([np.nan if meter.sd is None else meter.sd for meter in meters], float)
        has_sd = np.isfinite(stated)
        self.noise = np.where(has_sd, stated, accuracy.noise(self.is_voltage) / self.scale)
        self.gain = np.where(has_sd, 0.0, accuracy.gain(self.is_voltage))
        # Even an exact meter is rounded, and needs a finite weight. The floors of 1e-4 pu and 0.1
        # MW are judgements.
        rounding = np.where(self.is_voltage, 1e-4, 0.1) / self.scale
        self._least_sd = np.maximum(self.noise, rounding * np.where(has_sd, 0.1, 1.0))

    def variance(self, readings: np.ndarray) -> np.ndarray:
        return self._least_sd**2 + (self.gain * readings) ** 2
