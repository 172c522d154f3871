"""A plan's simulated days as Parquet shards in the store, read as mapped arrays."""

import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ...common.columns import MARGIN
from ...common.days import Days
from ...common.errors import GridmarginError
from .objects import Store

FORMAT_VERSION = 1
# Of every ten days one is for testing and one for validation. A day keeps its role whatever the
# number of samples, so no earlier version was trained on a later one's test days.
CYCLE, TEST_DAY, VALIDATION_DAY = 10, 4, 9
FEWEST_DAYS = 2 * CYCLE
ENOUGH_SAMPLES = 15_000  # with fewer, a model often fails the gate
WANTED_SHARDS, MOST_DAYS_PER_SHARD = 48, 16


class Split(NamedTuple):
    train: list[int]
    validation: list[int]
    test: list[int]


@dataclass(frozen=True)
class Dataset:
    """Where the shards are. It holds no data, so it is cheap to send to a worker."""

    store: Store
    prefix: str
    days: int
    intervals: int
    features: list[str]
    flowgates: list[str]

    @property
    def samples(self) -> int:
        return self.days * self.intervals

    @property
    def shards(self) -> dict[str, range]:
        """The days under each key. They do not depend on the number of workers."""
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

    def read(self, key: str) -> pa.Table:
        try:
            table = pq.ParquetFile(pa.BufferReader(self.store.read(key))).read(use_threads=False)
        except (pa.ArrowException, OSError) as error:
            raise GridmarginError(
                f"{self.store.url}/{key} cannot be read ({error}). Remove it, and run again."
            ) from error
        if int((table.schema.metadata or {}).get(b"format_version", 1)) > FORMAT_VERSION:
            raise GridmarginError(f"{key} was written by a newer gridmargin.")
        return table

    def load(self, days: Iterable[int]) -> Days:
        """These days, in this order. The measurements are mapped from a local scratch file."""
        places = {int(day): place for place, day in enumerate(days)}
        shape = (len(places), self.intervals + 1)
        with tempfile.TemporaryFile() as scratch:  # has no name, so even a kill leaves nothing
            measurements = np.memmap(scratch, np.float32, "w+", shape=(*shape, len(self.features)))
        margins = np.empty((*shape, len(self.flowgates)), np.float32)
        solved = np.empty(shape, bool)
        for day, blocks in self._days(places):
            measurements[places[day]], margins[places[day]], solved[places[day]] = blocks
        return Days(measurements, margins, solved, self.features, self.flowgates)

    def _days(self, wanted: Iterable[int]) -> Iterator[tuple[int, list[np.ndarray]]]:
        wanted = set(wanted)
        for key, days in self.shards.items():
            if wanted.isdisjoint(days):
                continue
            table = self.read(key)
            arrays = (
                np.column_stack([table[name].to_numpy() for name in self.features]),
                np.column_stack(
                    [table[MARGIN + flowgate].to_numpy() for flowgate in self.flowgates]
                ),
                table["solved"].to_numpy(),
            )
            for day in wanted.intersection(days):
                first = days.index(day) * (self.intervals + 1)
                yield day, [array[first : first + self.intervals + 1] for array in arrays]
