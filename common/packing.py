"""Dataclasses of arrays as safetensors and JSON. Loading builds only the classes it is given."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import safetensors.numpy
from scipy import sparse

Classes = Mapping[str, type]  # by stored name, which must never change


def pack(value: Any, classes: Classes, format_version: int) -> bytes:
    names = {kind: name for name, kind in classes.items()}
    tensors: dict[str, np.ndarray] = {}

    def encode(value: Any) -> Any:
        if is_dataclass(value):
            given = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
            return {"class": [names[type(value)], encode(given)]}
        if sparse.issparse(value):
            return {"csr": encode([value.data, value.indices, value.indptr, value.shape])}
        if isinstance(value, np.ndarray):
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


def unpack(content: bytes, classes: Classes, newest_format: int) -> Any:
    """Raises ValueError, with the cause, if it is damaged or too new."""

    def decode(value: Any) -> Any:
        match value:
            case list():
                return [decode(item) for item in value]
            case {"class": [name, given]}:
                return classes[name](**decode(given))
            case {"csr": parts}:
                *arrays, shape = decode(parts)
                return sparse.csr_array(tuple(arrays), shape=shape)
            case {"complex": [real, imaginary]}:
                return decode(real) + 1j * decode(imaginary)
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
    except (KeyError, TypeError, safetensors.SafetensorError) as error:
        raise ValueError(f"it is damaged: {error}") from error
