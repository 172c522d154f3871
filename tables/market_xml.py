"""Market documents in XML (IEC 62325, as ENTSO-E's), as a long table.

Whatever describes a TimeSeries becomes a column, so that names and `where` work as in any table.
"""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

import numpy as np
import pandas as pd
import pyarrow as pa
from defusedxml import DefusedXmlException, ElementTree

from ..common.errors import InputError, MissingInputError
from . import limits
from .names import quote
from .sheet import Sheet
from .steps import LONGEST_STEP

UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh", "GWH": "GWh"}  # UN/CEFACT's codes
_NOT_DESCRIPTIVE = ("mRID", "curveType", "quantity_Measure_Unit.name", "measurement_Unit.name")


def read_market_xml(content: bytes, name: str) -> Sheet:
    """Reads a market document into a long `Sheet` in MW, at the finest step that it uses."""
    limits.refuse_above(limits.MOST_JSON_BYTES, len(content), "bytes of XML", name)
    try:
        root = ElementTree.fromstring(content)
    except (ParseError, DefusedXmlException, LookupError, ValueError) as error:
        raise InputError(f"{name}: is not readable XML ({error})") from None
    if _tag(root).startswith("Acknowledgement"):
        raise MissingInputError(
            f"{name}: holds no data. The platform answered {quote(root.findtext('.//{*}text'))}"
        )
    periods = [
        (series, period)
        for series in root
        for period in series
        if _tag(series).endswith("TimeSeries") and _tag(period).endswith("Period")
    ]
    if not periods:
        raise InputError(
            f"{name}: is a web page, or XML with no TimeSeries of Periods; export it as CSV or xlsx"
        )
    try:
        steps = [_seconds(period) for _, period in periods]
        step, frames, rows = int(np.gcd.reduce(steps)), [], 0
        for series, period in periods:
            frames.append(_rows(series, period, step, name))
            limits.refuse_above(limits.MOST_XML_ROWS, rows := rows + len(frames[-1]), "rows", name)
    except (ValueError, OverflowError) as error:
        raise InputError(f"{name}: has a Period that cannot be read: {error}") from None
    table = pd.concat(frames)
    columns = [pa.chunked_array([pa.array(table[c], from_pandas=True)]) for c in table]
    columns = [c if pa.types.is_floating(c.type) else c.cast(pa.string()) for c in columns]
    return Sheet(name, list(table), columns, np.arange(rows) + 1, ".", value_column="quantity")


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _text(element: Element, path: str) -> str:
    if not (text := element.findtext("/".join(f"{{*}}{tag}" for tag in path.split("/")))):
        raise ValueError(f"a {_tag(element)} has no {path}")
    return text.strip()


def _seconds(period: Element) -> int:
    found = re.fullmatch(r"PT(\d+)([HMS])", resolution := _text(period, "resolution"))
    seconds = int(found[1]) * {"H": 3600, "M": 60, "S": 1}[found[2]] if found else 0
    if not 0 < seconds <= LONGEST_STEP:
        raise ValueError(f"its resolution is {quote(resolution)}, and the longest is PT60M")
    return seconds


def _rows(series: Element, period: Element, step: int, name: str) -> pd.DataFrame:
    """Returns one Period's rows in MW, at intervals of `step` seconds.

    In curve type A03, each point holds until the next one.
    """
    start, end = (pd.Timestamp(_text(period, f"timeInterval/{key}")) for key in ("start", "end"))
    period_step, described = _seconds(period), dict(_descriptions(series))
    length = int((end - start).total_seconds()) // period_step
    limits.refuse_above(limits.MOST_XML_ROWS, length * period_step // step, "rows", name)
    values = pd.Series(np.nan, range(1, length + 1))
    points = {
        int(_text(point, "position")): float(_text(point, "quantity"))
        for point in period.findall("{*}Point")
    }
    if outside := points.keys() - set(values.index):
        raise ValueError(f"position {min(outside)} is outside {start} to {end}")
    values[list(points)] = list(points.values())
    if described.get("curveType") == "A03":
        values = values.ffill()
    code = next((text for tag, text in described.items() if tag.endswith("Unit.name")), "MAW")
    if (unit := UNITS.get(code.upper())) is None:
        raise ValueError(f"its unit, {quote(code)}, is not one of {', '.join(UNITS)}")
    power = values.to_numpy().repeat(period_step // step) * (
        3600 / period_step if "h" in unit else 1
    )
    times = pd.date_range(start, periods=len(power), freq=f"{step}s").strftime(
        "%Y-%m-%dT%H:%M:%S%z"
    )
    return pd.DataFrame(
        {"start": times, "quantity": power * {"k": 0.001, "M": 1, "G": 1000}[unit[0]]}
        | {tag: text for tag, text in described.items() if tag not in _NOT_DESCRIPTIVE}
        | {"resolution": _text(period, "resolution")}
    )


def _descriptions(series: Element) -> Iterator[tuple[str, str]]:
    for child in series:
        if not _tag(child).endswith("Period"):
            for leaf in child.iter():
                if text := (leaf.text or "").strip():
                    yield _tag(leaf) if leaf is child else f"{_tag(child)}.{_tag(leaf)}", text
