"""Tag lists: a historian's own names, units and signs, and the measurements that they are."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...common.columns import ACTIVE, FLOW, REACTIVE, STATUS, UNIT, VOLTAGE
from ...common.errors import InputError
from ...tables.names import name_key, quote
from ...tables.numbers import GAPS, read_numbers
from ...tables.records import Records
from ...tables.settings import TableSettings
from .columns import state_column

FORMAT_VERSION = 1
FIELDS = {
    "tag": "(?:(?:pi|scada|historian) )?(?:tag|point) ?(?:name|id)?s?",
    "measurement": "measurements?(?: name)?",
    "sign": "polarity",
    "unit": "(?:eng(?:ineering)? )?units?|uom",
    "base_kv": "(?:base|nominal) ?(?:k ?v|voltage)?",
}
_POWER = {"": 1.0, "mw": 1.0, "kw": 1e-3, "w": 1e-6, "gw": 1e3}
UNITS = {  # what brings each to MW, Mvar, per unit or kV
    VOLTAGE: {"": 1.0, "pu": 1.0, "%": 0.01, "kv": 1.0, "v": 1e-3},
    REACTIVE: {"": 1.0, "mvar": 1.0, "kvar": 1e-3, "var": 1e-6},
    STATUS: {"": 1.0, "0/1": 1.0},
    **dict.fromkeys((ACTIVE, FLOW, UNIT), _POWER),
}


class Tag(NamedTuple):
    """measurement = factor × the tag's value. For a breaker, a factor of -1 says that 1 is open."""

    name: str
    measurement: str
    factor: float = 1.0


@dataclass(frozen=True)
class TagList:
    tags: tuple[Tag, ...]

    @cached_property
    def _by_key(self) -> dict[str, Tag]:
        return {name_key(tag.name): tag for tag in self.tags}

    @property
    def measurements(self) -> list[str]:
        return list(dict.fromkeys(tag.measurement for tag in self.tags))

    def find(self, name: str) -> Tag | None:
        return self._by_key.get(name_key(name))

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "tags": [tag._asdict() for tag in self.tags]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "TagList":
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError("the stored tag list needs a newer gridmargin")
        return cls(tuple(Tag(**tag) for tag in stored["tags"]))


def read_tags(
    content: bytes,
    name: str,
    settings: TableSettings | None = None,
    base_kv: Mapping[str, float] | None = None,
    resolve: Callable[[str, str], str] = lambda measurement, _: measurement,
) -> TagList:
    """A row with no tag, or with no measurement, is not filled in yet and is left out.

    `base_kv`, by bus, serves the voltages in kV whose row gives none. `resolve(measurement, place)`
    gives the network's own spelling, or refuses.
    """
    settings = settings or TableSettings()
    records = Records(content, name, settings, FIELDS, ["tag", "measurement"])
    bases = _bases(records, settings)
    tags: dict[str, tuple[Tag, int]] = {}
    analogues: dict[str, str] = {}
    for row in records.rows:
        if not (_cell(records, row, "tag") and (text := _cell(records, row, "measurement"))):
            continue
        place = records.place(row, "measurement")
        if not name_key(text).startswith(tuple(UNITS)) or name_key(text) in UNITS:
            raise InputError(
                f"{place}: {quote(text)} is no measurement. Write vm:BUS, p:BUS, q:BUS, "
                "flow:FROM-TO, status:FROM-TO or unit:NAME."
            )
        measurement = resolve(state_column(text), place)
        factor = _sign(records, row) * _scale(records, row, measurement, bases[row], base_kv or {})
        tag = Tag(records.text(row, "tag"), measurement, factor)
        earlier, earlier_row = tags.setdefault(name_key(tag.name), (tag, row))
        if earlier[1:] != tag[1:]:
            raise InputError(
                f"{records.place(row, 'tag')}: {quote(tag.name)} is already in row "
                f"{records.sheet.row_numbers[earlier_row]}, with another meaning"
            )
        twin = analogues.setdefault(name_key(measurement), earlier.name)
        if twin != earlier.name and not measurement.startswith(STATUS):
            raise InputError(
                f"{place}: {quote(twin)} and {quote(tag.name)} are both {measurement}. Keep one; "
                "only breakers can share a measurement."
            )
    if not tags:
        raise InputError(f"{name}: has no row with both a tag and a measurement")
    return TagList(tuple(tag for tag, _ in tags.values()))


def _cell(records: Records, row: int, field: str) -> str:
    text = records.text(row, field)
    return "" if text.lower() in GAPS else text


def _bases(records: Records, settings: TableSettings) -> np.ndarray:
    if "base_kv" not in records.columns:
        return np.full(len(records.sheet.row_numbers), np.nan)
    columns = [records.columns["base_kv"]]
    bases, faults = read_numbers(records.sheet, columns, settings.decimal, np.zeros(1), False)
    for fault in faults:
        for row in np.intersect1d(fault.rows, records.rows):
            if not (kv := re.fullmatch(r"(?i)(\d+(?:\.\d\d?)?) ?kv", records.text(row, "base_kv"))):
                raise InputError(fault.describe(row))
            bases[row] = float(kv[1])
    return bases[:, 0]


def _sign(records: Records, row: int) -> int:
    text = name_key(records.text(row, "sign")).lstrip("'")
    if re.fullmatch(r"-(?:1(?:[.,]0*)?)?|\(1(?:[.,]0*)?\)|1-", text):
        if text == "-" and not any(records.text(other, "sign") == "+" for other in records.rows):
            raise InputError(f"{records.place(row, 'sign')}: is '-' a minus? Write -1, or 1.")
        return -1
    if text in GAPS or re.fullmatch(r"\+?(?:1(?:[.,]0*)?)?", text):
        return 1
    raise InputError(f"{records.place(row, 'sign')}: a sign is 1 or -1, not {quote(text)}")


def _scale(
    records: Records, row: int, measurement: str, stated_kv: float, base_kv: Mapping[str, float]
) -> float:
    kind, _, bus = measurement.partition(":")
    units, text = UNITS[f"{kind}:"], _cell(records, row, "unit")
    unit = re.sub(r"[ .\[\]()-]", "", name_key(text)).replace("perunit", "pu")
    if unit not in units:
        raise InputError(
            f"{records.place(row, 'unit')}: {measurement} cannot be in {quote(text)}, "
            f"but in {', '.join(filter(None, units))}"
        )
    if f"{kind}:" != VOLTAGE or unit in ("pu", "%") or (not unit and math.isnan(stated_kv)):
        return units[unit]
    base = base_kv.get(bus, math.nan) if math.isnan(stated_kv) else float(stated_kv)
    if not base > 0:
        raise InputError(
            f"{records.sheet.place(row)}: {measurement} is in {text or 'kV'}, so it needs the "
            "bus's base voltage under `base_kv`"
        )
    return units[unit] / base
