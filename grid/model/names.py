"""The names that users know buses, areas, units and branches by."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any

import pandas as pd


def label(value: Any) -> str:
    """A cell as a name: 1.0 is "1", and a missing value is empty."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def numbered(names: Iterable[str]) -> list[str]:
    """Makes names unique: the second "a" becomes "a#2"."""
    unique: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for name in names:
        candidate = name
        while candidate in unique:
            seen[name] += 1
            candidate = f"{name}#{seen[name] + 1}"
        unique[candidate] = None
    return list(unique)


def ordinals(keys: Iterable[Hashable]) -> list[str]:
    """Each key's place among its equals: "1", "2" and so on."""
    seen: Counter[Hashable] = Counter()
    places = []
    for key in keys:
        seen[key] += 1
        places.append(str(seen[key]))
    return places
