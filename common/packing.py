"""Stores dataclasses of arrays as safetensors with a JSON header.

Unlike pickle, loading can build only the classes that the caller lists.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import safetensors.numpy
from scipy import sparse

# The classes, or functions that build them, by stored name. A stored name must never change.
Builders = Mapping[str, Callable[..., Any]]


def pack(value: Any, classes: Builders, format_version: int) -> bytes:
    """Returns `value` as bytes. `classes` must name every dataclass that it contains."""
    names = {kind: name for name, kind in classes.items()}
    tensors: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if is_dataclass(value):
            given = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
            return {"class": [names[type(value)], encode(given)]}
        if sparse.issparse(value):
            return {"csr": encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, pd.DataFrame):
            return {"table": encode({column: value[column].to_numpy() for column in value})}
        if isinstance(value, np.ndarray):
            if value.dtype == object:  # each distinct name or object is stored once
                distinct = {item: place for place, item in enumerate(dict.fromkeys(value))}
                places = np.array([distinct[item] for item in value], np.int32)
                return {"objects": encode([list(distinct), places])}
            if np.iscomplexobj(value):
                return {"complex": encode([value.real, value.imag])}
            tensors[key := str(len(tensors))] = np.ascontiguousarray(value)
            return {"array": key}
        if isinstance(value, dict):
            return {"dict": {key: encode(item) for key, item in value.items()}}
        if isinstance(value, tuple | frozenset):
            items = sorted(value) if isinstance(value, frozenset) else list(value)
            return {"set" if isinstance(value, frozenset) else "tuple": encode(items)}
        if isinstance(value, list):
            return [encode(item) for item in value]
        return value.item() if isinstance(value, np.generic) else value

    header = json.dumps({"format_version": format_version, "content": encode(value)})
    return safetensors.numpy.save(tensors | {"header": np.frombuffer(header.encode(), np.uint8)})


def unpack(content: bytes, formats: Mapping[int, Builders]) -> Any:
    """Rebuilds a packed value. `formats` gives the builders for each format version.

    Raises:
        ValueError: The content is damaged, or of a newer format. The message gives the cause.
    """
    newest_format = max(formats)

    def decode(value: Any) -> Any:
        match value:
            case list():
                return [decode(item) for item in value]
            case {"class": [name, given]}:
                return formats[header["format_version"]][name](**decode(given))
            case {"csr": parts}:
                *arrays, shape = decode(parts)
                return sparse.csr_array(tuple(arrays), shape=shape)
            case {"complex": [real, imaginary]}:
                return decode(real) + 1j * decode(imaginary)
            case {"table": columns}:
                return pd.DataFrame(decode(columns))
            case {"objects": [distinct, places]}:
                return np.array(decode(distinct), object)[decode(places)]
            case {"array": key}:
                return tensors[key].copy()
            case {"dict": items}:
                return {key: decode(item) for key, item in items.items()}
            case {"tuple": items}:
                return tuple(decode(items))
            case {"set": items}:
                return frozenset(items)
        return value

    try:
        tensors = safetensors.numpy.load(content)
        header = json.loads(tensors["header"].tobytes())
        if header["format_version"] > newest_format:
            raise ValueError(
                f"it has format {header['format_version']}, and this gridmargin reads up to "
                f"{newest_format}: upgrade gridmargin"
            )
        return decode(header["content"])
    except (LookupError, TypeError, safetensors.SafetensorError) as error:
        raise ValueError(f"it is damaged: {error}") from error
