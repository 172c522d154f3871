"""Tag lists, which map a historian's names, units and signs to gridmargin's measurements."""

import math
import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from ...common import columns
from ...common.errors import InputError
from ...tables.names import name_key, quote
from ...tables.numbers import GAPS
from ...tables.records import Records
from ...tables.settings import TableSettings
from .columns import ANALOGUES, prefix_of, state_column

FORMAT_VERSION = 1
FIELDS = {
    "tag": "(?:(?:pi|scada|historian) )?(?:tag|point) ?(?:name|id)?s?",
    "measurement": "measurements?(?: name)?",
    "sign": "polarity",
    "unit": "(?:eng(?:ineering)? )?units?|uom",
    "base_kv": "(?:base|nominal) ?(?:k ?v|voltage)?",
    "sd": "sigma|std(?: dev)?|standard deviation",
}
DOUBLE_POINT_UNITS = ("doublepoint", "dp", "dpi", "1/2")
_MW = {"": 1.0, "mw": 1.0, "kw": 1e-3, "w": 1e-6, "gw": 1e3}
_MVAR = {"": 1.0, "mvar": 1.0, "kvar": 1e-3, "var": 1e-6}
_OPEN_OR_CLOSED = dict.fromkeys(("", "0/1", *DOUBLE_POINT_UNITS), 1.0)
_STEPS = dict.fromkeys(("", "step", "steps", "position", "pos", "tap"), 1.0)
_RATING = {"": 1.0, "mva": 1.0, "kva": 1e-3, "a": math.sqrt(3) / 1000, "ka": math.sqrt(3)}
# The factor from each unit to the measurement's. A voltage in kV or V is then divided by the base
# voltage, and a rating in A or kA is multiplied by it.
UNITS = {
    columns.VOLTAGE: {"": 1.0, "pu": 1.0, "%": 0.01, "kv": 1.0, "v": 1e-3},
    **dict.fromkeys((columns.ACTIVE, columns.FLOW, columns.UNIT, columns.LOAD), _MW),
    **dict.fromkeys(
        (columns.REACTIVE, columns.REACTIVE_FLOW, columns.REACTIVE_UNIT, columns.REACTIVE_LOAD),
        _MVAR,
    ),
    columns.CURRENT: {"": 1.0, "a": 1.0, "ka": 1e3},
    **dict.fromkeys((columns.STATUS, columns.SWITCH), _OPEN_OR_CLOSED),
    **dict.fromkeys((columns.TAP, columns.SHUNT), _STEPS),
    columns.RATIO: {"": 1.0, "pu": 1.0, "%": 0.01},
    columns.ANGLE: {"": 1.0, "deg": 1.0, "degrees": 1.0, "°": 1.0, "rad": math.degrees(1)},
    **dict.fromkeys((columns.RATING, columns.EMERGENCY_RATING), _RATING),
}
NEVER_NEGATIVE = (columns.RATIO, columns.RATING, columns.EMERGENCY_RATING)


class Tag(NamedTuple):
    """One meter or indication.

    Attributes:
        name: What the historian calls it.
        measurement: The column that it gives, such as vm:16.
        factor: The measurement is this times the tag's value. For a breaker, -1 swaps the codes of
            open and closed.
        sd: The standard deviation of its error, in the measurement's unit, if the list gives one.
        double_point: A breaker's codes are 1 for open and 2 for closed.
    """

    name: str
    measurement: str
    factor: float = 1.0
    sd: float | None = None
    double_point: bool = False


@dataclass(frozen=True)
class TagList:
    tags: tuple[Tag, ...]

    @cached_property
    def _by_key(self) -> dict[str, Tag]:
        return {name_key(tag.name): tag for tag in self.tags}

    @property
    def measurements(self) -> list[str]:
        return list(dict.fromkeys(tag.measurement for tag in self.tags))

    @cached_property
    def _only_tags(self) -> dict[str, Tag]:
        counts = Counter(tag.measurement for tag in self.tags)
        return {name_key(t.measurement): t for t in self.tags if counts[t.measurement] == 1}

    def tag_of_column(self, measurement: str) -> Tag:
        """Returns the Tag for a column that is named by its measurement, such as vm:16.

        If exactly one listed tag gives that measurement, the column is taken as that tag's meter,
        in the standard unit and sign.
        """
        tag = self._only_tags.get(name_key(measurement))
        if tag is None or measurement.startswith(columns.STATUS):
            return Tag(measurement, measurement)
        return Tag(tag.name, measurement, sd=tag.sd)

    def find(self, name: str) -> Tag | None:
        return self._by_key.get(name_key(name))

    def is_standard_name(self, header: str) -> bool:
        """Returns false for a header such as vm:16 that the tag list also uses as a tag's name."""
        return self.find(header) is None

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "tags": [tag._asdict() for tag in self.tags]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "TagList":
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                "the stored tag list needs a newer gridmargin. Upgrade gridmargin, or retrain "
                "with this release"
            )
        return cls(tuple(Tag(**tag) for tag in stored["tags"]))


def read_tags(
    content: bytes,
    name: str,
    settings: TableSettings | None = None,
    base_kv: Mapping[str, float] | None = None,
    resolve: Callable[[str, str], str] = lambda measurement, _: measurement,
) -> TagList:
    """Reads a tag list. A row with no tag or no measurement is not filled in yet, and is skipped.

    Args:
        content: The file's bytes.
        name: What messages call the file.
        settings: What the user states about the table.
        base_kv: Base voltages by the name of a bus or another element. They convert a voltage in
            kV, or a rating in A, whose row gives no base voltage.
        resolve: Takes a measurement and its place in the file. Returns the network's spelling of
            it, or raises InputError.
    """
    settings = settings or TableSettings()
    records = Records(content, name, settings, FIELDS, ["tag", "measurement"])
    bases, sds = records.numbers("base_kv", _number_before_kv), records.numbers("sd")
    known_kv = {name_key(element): kv for element, kv in (base_kv or {}).items()}
    tags: dict[str, tuple[Tag, int]] = {}
    for row in records.rows:
        if not (_cell(records, row, "tag") and (text := _cell(records, row, "measurement"))):
            continue
        place = records.place(row, "measurement")
        if prefix_of(text) not in UNITS or state_column(text) in UNITS:
            raise InputError(
                f"{place}: {quote(text)} is not a measurement. Write a name such as vm:BUS or "
                f"flow:FROM-TO, which starts with one of {' '.join(UNITS)}"
            )
        measurement = resolve(state_column(text), place)
        sign = _sign(records, row)
        if sign < 0 and measurement.startswith(NEVER_NEGATIVE):
            raise InputError(
                f"{records.place(row, 'sign')}: {measurement} cannot have a sign of -1, because "
                "it is never negative. Write 1, or leave the cell empty"
            )
        factor = sign * _scale(records, row, measurement, bases[row], known_kv)
        sd = None if math.isnan(sds[row]) else float(sds[row]) * abs(factor)
        if sd is not None and not (sd > 0 and measurement.startswith(ANALOGUES)):
            cause = "must be above 0" if sd <= 0 else "is for meters, not for settings"
            raise InputError(f"{records.place(row, 'sd')}: a standard deviation {cause}")
        double_point = _unit(records, row) in DOUBLE_POINT_UNITS
        tag = Tag(records.text(row, "tag"), measurement, factor, sd, double_point)
        earlier, earlier_row = tags.setdefault(name_key(tag.name), (tag, row))
        if earlier[1:] != tag[1:]:
            raise InputError(
                f"{records.place(row, 'tag')}: {quote(tag.name)} is already in row "
                f"{records.sheet.row_numbers[earlier_row]}, with another meaning. Remove one of "
                "the two rows"
            )
    if not tags:
        raise InputError(
            f"{name}: has no row with both a tag and a measurement. Fill in both columns"
        )
    return TagList(tuple(tag for tag, _ in tags.values()))


def _cell(records: Records, row: int, field: str) -> str:
    text = records.text(row, field)
    return "" if text.lower() in GAPS else text


def _number_before_kv(text: str) -> float | None:
    """Reads a base voltage that is written with its unit, such as `225 kV`."""
    found = re.fullmatch(r"(?i)(\d+(?:\.\d\d?)?) ?kv", text)
    return float(found[1]) if found else None


def _sign(records: Records, row: int) -> int:
    text = name_key(records.text(row, "sign")).lstrip("'")
    if re.fullmatch(r"-(?:1(?:[.,]0*)?)?|\(1(?:[.,]0*)?\)|1-", text):
        if text == "-" and not any(records.text(other, "sign") == "+" for other in records.rows):
            raise InputError(f"{records.place(row, 'sign')}: is '-' a minus? Write -1, or 1.")
        return -1
    if text in GAPS or re.fullmatch(r"\+?(?:1(?:[.,]0*)?)?", text):
        return 1
    raise InputError(f"{records.place(row, 'sign')}: a sign is 1 or -1, not {quote(text)}")


def _unit(records: Records, row: int) -> str:
    unit = re.sub(r"[ ._\[\]()-]", "", name_key(_cell(records, row, "unit")))
    return re.sub(r"^amp(?:ere)?s?$", "a", unit.replace("perunit", "pu"))


def _scale(
    records: Records, row: int, measurement: str, stated_kv: float, base_kv: Mapping[str, float]
) -> float:
    """The factor from a row's unit to its measurement's. `base_kv` is keyed by `name_key`."""
    kind, _, element = measurement.partition(":")
    units, text = UNITS[f"{kind}:"], _cell(records, row, "unit")
    if (unit := _unit(records, row)) not in units:
        raise InputError(
            f"{records.place(row, 'unit')}: {measurement} cannot be in {quote(text)}. Its unit "
            f"must be one of {', '.join(filter(None, units))}"
        )
    is_stated = not math.isnan(stated_kv)
    in_kv = f"{kind}:" == columns.VOLTAGE and (unit in ("kv", "v") or (is_stated and not unit))
    in_amperes = units is _RATING and unit in ("a", "ka")
    if not (in_kv or in_amperes):
        return units[unit]
    base = float(stated_kv) if is_stated else base_kv.get(name_key(element), math.nan)
    if not base > 0:
        raise InputError(
            f"{records.sheet.place(row)}: {measurement} is in {text or 'kV'}, so it needs the "
            f"{'bus' if in_kv else 'branch'}'s base voltage under `base_kv`"
        )
    return units[unit] / base if in_kv else units[unit] * base
