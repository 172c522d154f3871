"""Cache keys, computed from everything that determines the cached result."""

import hashlib
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel
from scipy import sparse


def fingerprint(*parts: object) -> str:
    """Returns a hash of the parts with all their fields, so that a new setting is never missed.

    A dataclass field with `compare=False` is left out. gridmargin's version is included, because
    another release may compute a different result.
    """
    return _digest([version("gridmargin"), *parts]).hex()[:16]


def _digest(value: Any) -> bytes:
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value) if field.compare]
    elif isinstance(value, BaseModel | Mapping):
        value = list(dict(value).items())
    elif isinstance(value, set | frozenset):
        value = sorted(value)
    elif isinstance(value, pd.DataFrame):
        value = [list(value.columns), pd.util.hash_pandas_object(value).to_numpy()]
    elif isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    elif isinstance(value, pd.Index):
        value = [str(item) for item in value]
    elif sparse.issparse(value):
        entries = value.tocoo()
        value = [entries.shape, entries.data, *entries.coords]

    if isinstance(value, list | tuple):
        content = b"".join(map(_digest, value))
    elif isinstance(value, np.ndarray):
        content = str(value.shape).encode() + value.tobytes()
    elif isinstance(value, str | bytes | int | float | complex | np.generic | None):
        content = repr(value).encode()
    else:  # The repr of any other type might contain a memory address, or omit the content.
        raise TypeError(f"a {type(value).__name__} has no fingerprint")
    return hashlib.sha256(content).digest()
