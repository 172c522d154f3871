"""The manifest: what a version holds, and what it was made from."""

import hashlib
import json
from datetime import date, datetime
from typing import Any, Self

from pydantic import BaseModel, ValidationError, model_validator

from .records import MANIFEST_FORMAT, UnusableVersionError, parse_record

GRID_FILE = "grid.safetensors"
REMEDIES_FILE = "remedies.json"  # only if the study has a table of remedies
MONITOR_FILE = "monitor.safetensors"  # in place of it, in format 1
OUTLOOK_FILE = "outlook.json"  # a version need not have one


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class SubmodelEntry(BaseModel):
    flowgates: list[str]
    description: dict[str, Any]  # Forecaster.describe()
    scores: dict[str, Any] = {}
    weights: str  # one of the version's files


class RecalibrationEntry(BaseModel):
    """What a version needs to correct its forecasts from their outcomes."""

    basis: str  # A hash of the study's keys that determine the forecasts' width.
    keys: dict[str, str]  # For each cause of error, the study key that states its size.
    # The starting factors, by flowgate and by horizon in minutes.
    start: dict[str, dict[int, float]] = {}


class Manifest(BaseModel):
    """A version's manifest.json. docs/formats.md describes the fields."""

    format_version: int = MANIFEST_FORMAT
    version: str
    study: str
    timezone: str
    operating_day: date
    created: datetime
    seed: int
    samples: int
    input_hashes: dict[str, str] = {}
    dataset: str | dict[str, Any] = ""
    gammas: dict[str, float]
    horizons: list[int] = [15]  # minutes
    recalibration: RecalibrationEntry | None = None  # None: the forecasts are not corrected
    settings: dict[str, Any] = {}
    libraries: dict[str, str] = {}
    submodels: dict[str, SubmodelEntry]
    files: dict[str, str]  # name → SHA-256

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.submodels:
            raise ValueError("a version needs at least one sub-model")
        for name, entry in self.submodels.items():
            if entry.weights not in self.files:
                raise ValueError(f"sub-model {name} lacks its weights, {entry.weights}")
            if lacking := set(entry.flowgates) - set(self.gammas):
                raise ValueError(f"sub-model {name} has no gamma for {', '.join(sorted(lacking))}")
        return self

    def to_bytes(self) -> bytes:
        """Returns JSON with a checksum, since a corrupted gamma or scaling could still parse."""
        record = json.loads(self.model_dump_json())
        return json.dumps(record | {"checksum": _checksum(record)}, indent=1).encode()

    @classmethod
    def from_bytes(cls, content: bytes, place: str) -> Self:
        record = parse_record(content, place, MANIFEST_FORMAT)
        if record.pop("checksum", None) != _checksum(record):
            raise UnusableVersionError(f"{place} is damaged: it does not match its checksum")
        try:
            return cls.model_validate(record)
        except ValidationError as error:
            raise UnusableVersionError(f"{place}: {error.errors()[0]['msg']}") from error


def _checksum(record: dict[str, Any]) -> str:
    return sha256(json.dumps(record, separators=(",", ":")).encode())
