"""The names of a state table's columns."""

import re

from ...common.columns import FLOW, MARGIN, MEASUREMENT_PREFIXES, STATUS, TTC, UNIT
from ...tables.names import name_key

ANALOGUES = (*MEASUREMENT_PREFIXES, UNIT)
PREFIXES = (*ANALOGUES, STATUS, MARGIN, TTC)


def state_column(header: str) -> str:
    """The product's own spelling of a measurement's header: 'Flow: 1_2' is flow:1-2."""
    key = name_key(header)
    element = re.split("[:：]", header, maxsplit=1)[-1]
    if key.startswith((FLOW, STATUS)):  # databases allow no hyphen in a column's name
        element = re.sub(r"(?<=\d) ?[‐‑‒–—−] ?(?=\d)", "-", element)
        element = re.sub(r"^ ?(\d+)[ _](?=\d+ ?(?:# ?\d+)?$)", r"\1-", element)
    element = re.sub(r" ?([#-]) ?(?=\d)", r"\1", element)
    return f"{key.partition(':')[0]}:{element.strip()}"
