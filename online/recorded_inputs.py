"""The inputs from which one of the service's answers was computed, as a file for `assess`.

The file is in JSON Lines. The first line describes it, and each further line is one state.
"""

import base64
import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_json

from ..common.errors import InputError
from ..common.pausing import pause_point
from ..estimation.measurements.states import StateTable
from ..estimation.measurements.tags import TagList
from ..estimation.snapshots import Snapshots
from ..grid.model.network import Network
from ..tables import Sources
from .recalibration import Recalibration

FORMAT_VERSION = 1
MARK = b'{"gridmargin_inputs"'
SUFFIX = ".inputs.jsonl"


@dataclass(frozen=True)
class SnapshotFile:
    """A network file as it was sent, or a zip of several."""

    name: str
    content: bytes

    @cached_property
    def sha256(self) -> str:
        return hashlib.sha256(self.content).hexdigest()


@dataclass(frozen=True)
class RecordedInputs:
    """The inputs of one answer, which is for the last of the states.

    Attributes:
        study, timezone: The study that the states belong to, and its time zone.
        states: The states, with the age of each held value.
        files: For snapshots, the name and the SHA-256 of each file that they were read from.
        learnt: What recalibration had learnt before these states, or None if it was off.
        version: The version that answered.
        next_version: The next day's version, if the forecast reached into that day.
    """

    study: str
    timezone: str
    states: StateTable | Snapshots
    files: Sequence[tuple[str, str]] = ()
    learnt: Recalibration | None = None
    version: str | None = None
    next_version: str | None = None

    def to_bytes(self) -> bytes:
        """Returns the file without the snapshots' content, which `inputs_of_answer` adds."""
        states = self.states
        header: dict[str, Any] = {
            "gridmargin_inputs": FORMAT_VERSION,
            "study": self.study,
            "timezone": self.timezone,
            "version": self.version,
            "next_version": self.next_version,
            "recalibration": self.learnt and self.learnt.to_json(),
            "warnings": states.warnings,
            "files": [{"name": name, "sha256": sha256} for name, sha256 in self.files],
        }
        if isinstance(states, StateTable):
            tags = states.tags and TagList(states.tags).to_json()
            header |= {"columns": states.columns, "tags": tags}
        # pydantic writes numbers several times faster than `json` does.
        rows = (to_json(row, inf_nan_mode="null") for row in _rows(states))
        return b"\n".join([json.dumps(header).encode(), *rows, b""])

    @classmethod
    def find(cls, states: object) -> "RecordedInputs | None":
        """Reads `states` if it is the content or the path of such a file, or else returns None."""
        if isinstance(states, bytes) and states.startswith(MARK):
            return cls.from_bytes(states, "the recorded inputs")
        if isinstance(states, str | os.PathLike) and os.fspath(states).endswith(SUFFIX):
            return cls.from_bytes(Sources().read(os.fspath(states)), Path(states).name)
        return None

    @classmethod
    def from_bytes(cls, content: bytes, name: str) -> "RecordedInputs":
        try:
            header, *rows = map(json.loads, content.splitlines())
            if header["gridmargin_inputs"] > FORMAT_VERSION:
                raise InputError(f"{name}: was written by a newer release. Upgrade gridmargin.")
            states = _states(header, rows, name)
            return cls(
                header["study"],
                header["timezone"],
                replace(states, warnings=tuple(map(str, header["warnings"]))),
                [(file["name"], file["sha256"]) for file in header["files"]],
                header["recalibration"] and Recalibration.from_json(header["recalibration"]),
                header["version"],
                header["next_version"],
            )
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(
                f"{name}: is not as `gridmargin history --inputs` wrote it ({error}). "
                "Write it again."
            ) from None


def inputs_of_answer(
    content: bytes, first: float, last: float, files: dict[str, bytes], **header_fields: Any
) -> bytes:
    """Returns the file of one answer, given the file of the post that the answer belongs to.

    Args:
        content: The post's file.
        first, last: The times between which states are kept. The last is the answer's.
        files: The content of each snapshot file, by its SHA-256.
        header_fields: The versions that gave this answer.
    """
    line, *rows = content.splitlines(keepends=True)
    header = json.loads(line) | header_fields
    for file in header["files"]:
        file["base64"] = base64.b64encode(files[file["sha256"]]).decode()
    kept = [row for row in rows if first <= _second(json.loads(row)) <= last]
    return b"".join([json.dumps(header).encode(), b"\n", *kept])


def files_named(content: bytes) -> list[str]:
    """The SHA-256 of each snapshot file that a post's file needs."""
    return [file["sha256"] for file in json.loads(content.partition(b"\n")[0])["files"]]


def _rows(states: StateTable | Snapshots) -> Iterator[dict[str, Any]]:
    for row, second in enumerate(states.seconds.tolist()):
        pause_point()
        line: dict[str, Any] = {"time": datetime.fromtimestamp(second, UTC).isoformat()}
        if isinstance(states, StateTable):
            line["values"] = states.cells[row].tolist()
            if states.age is not None and states.age[row].any():
                line["age_seconds"] = states.age[row].tolist()
        yield line


def _second(row: dict[str, Any]) -> float:
    return datetime.fromisoformat(row["time"]).timestamp()


def _states(
    header: dict[str, Any], rows: list[dict[str, Any]], name: str
) -> StateTable | Snapshots:
    seconds = np.array([_second(row) for row in rows])
    if not len(rows) or (np.diff(seconds) <= 0).any():
        raise ValueError("its states are missing or out of order")
    if header["files"]:
        networks: dict[float, Network] = {}
        for file in header["files"]:
            read = Snapshots.read(
                base64.b64decode(file["base64"]), file["name"], header["timezone"]
            )
            networks |= dict(zip(read.seconds.tolist(), read.networks, strict=True))
        return Snapshots(name, seconds, tuple(networks[second] for second in seconds.tolist()))
    columns = tuple(map(str, header["columns"]))
    cells = np.array([row["values"] for row in rows], float).reshape(len(rows), len(columns))
    age = np.array([row.get("age_seconds", [0] * len(columns)) for row in rows], np.float32)
    age, tags = age.reshape(cells.shape), header["tags"] and TagList.from_json(header["tags"]).tags
    return StateTable(name, seconds, columns, cells, age=age if age.any() else None, tags=tags)
