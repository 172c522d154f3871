"""Stores simulated days as Parquet files (shards), and loads them as memory-mapped arrays."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...common.columns import MARGIN
from ...common.days import CYCLE, TEST_DAY, VALIDATION_DAY, Days
from ...common.errors import GridmarginError
from ...common.model_inputs import input_names
from .objects import Store

FORMAT_VERSION = 3
FEWEST_DAYS = 2 * CYCLE
ENOUGH_SAMPLES = 15_000  # With fewer, a model often fails the promotion checks, so `retrain` warns.
WANTED_SHARDS, MOST_DAYS_PER_SHARD = 48, 16
ARRAYS = ("measurements", "inputs", "margins", "solved", "kinds")


class Split(NamedTuple):
    train: list[int]
    validation: list[int]
    test: list[int]


@dataclass(frozen=True)
class Dataset:
    """Where a data set's shards are. It holds no data, so it is cheap to send to a worker."""

    store: Store
    prefix: str
    days: int
    intervals: int
    features: list[str]
    flowgates: list[str]
    leads: tuple[int, ...] = (1,)

    @property
    def samples(self) -> int:
        return self.days * self.intervals

    @property
    def shards(self) -> dict[str, range]:
        """The days in each shard, by its key. They do not depend on the number of workers."""
        size = max(1, min(MOST_DAYS_PER_SHARD, self.days // WANTED_SHARDS))
        return {
            f"{self.prefix}/days-{first:06}.parquet": range(first, min(first + size, self.days))
            for first in range(0, self.days, size)
        }

    def split(self) -> Split:
        days = range(self.days)
        train = [day for day in days if day % CYCLE not in (TEST_DAY, VALIDATION_DAY)]
        return Split(train, list(days[VALIDATION_DAY::CYCLE]), list(days[TEST_DAY::CYCLE]))

    def write(self, key: str, table: pa.Table) -> None:
        table = table.replace_schema_metadata({"format_version": str(FORMAT_VERSION)})
        buffer = pa.BufferOutputStream()
        pq.write_table(table, buffer, use_dictionary=False, write_statistics=False)
        self.store.write(key, buffer.getvalue().to_pybytes())

    def read(self, key: str, columns: list[str] | None = None) -> pa.Table:
        try:
            file = pq.ParquetFile(pa.BufferReader(self.store.read(key)))
            table = file.read(columns, use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise GridmarginError(
                f"{self.store.url}/{key} cannot be read ({error}). Remove it, and run again."
            ) from error
        if int((table.schema.metadata or {}).get(b"format_version", 1)) > FORMAT_VERSION:
            raise GridmarginError(
                f"{key} was written by a newer gridmargin. Upgrade gridmargin, or remove that "
                "data set."
            )
        return table

    def load(self, days: Iterable[int], measurements: bool = True) -> Days:
        """Loads these days, in this order, into arrays that are mapped from local scratch files.

        Pass `measurements=False` for the default model. It does not read them, and on a large grid
        they are nearly all of the data.
        """
        # An empty array cannot be memory-mapped.
        features = self.features if measurements else self.features[:1]
        columns = ["inputs", "estimated", "kind", *features, *(MARGIN + g for g in self.flowgates)]
        places = {int(day): place for place, day in enumerate(days)}
        rows = self.intervals + 1
        whole = None
        for key, held in self.shards.items():
            if wanted := [day for day in held if day in places]:
                shard = as_days(self.read(key, columns), rows, features, self.flowgates)
                whole = whole or _empty_like(shard, len(places))
                in_shard, there = (
                    [held.index(day) for day in wanted],
                    [places[day] for day in wanted],
                )
                for name in ARRAYS:
                    getattr(whole, name)[there] = getattr(shard, name)[in_shard]
        assert whole is not None, "no day was asked for"
        return whole


def as_days(table: pa.Table, rows: int, features: list[str], flowgates: list[str]) -> Days:
    """Converts a shard's table, which has `rows` rows for each day."""

    def block(names: list[str]) -> np.ndarray:
        values = np.column_stack([table[name].to_numpy() for name in names])
        return values.reshape(-1, rows, len(names))

    inputs = table["inputs"].combine_chunks().flatten().to_numpy()
    return Days(
        block(features),
        inputs.reshape(len(table) // rows, rows, -1, len(input_names(flowgates))),
        block([MARGIN + flowgate for flowgate in flowgates]),
        block(["estimated"])[..., 0],
        table["kind"].to_numpy()[::rows],
        features,
        flowgates,
        flowgates,
    )


def _empty_like(shard: Days, days: int) -> Days:
    arrays: dict[str, Any] = {}
    for name in ARRAYS:
        like = getattr(shard, name)
        # The file has no name, so nothing is left behind even if the process is killed.
        with tempfile.TemporaryFile() as scratch:
            arrays[name] = np.memmap(scratch, like.dtype, "w+", shape=(days, *like.shape[1:]))
    return replace(shard, **arrays)
