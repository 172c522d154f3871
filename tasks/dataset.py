"""A plan's simulated days as Parquet shards in the store: written on Ray, read as mapped arrays."""

import hashlib
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from importlib.metadata import version
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..common.columns import MARGIN
from ..common.errors import GridmarginError, InputError
from ..infra.store import Store
from ..models.days import Days

if TYPE_CHECKING:
    from ..grid.scenarios.plan import ScenarioPlan

FORMAT_VERSION = 1
# Of every ten days one is for testing and one for validation. A day keeps its role whatever the
# number of samples, so no earlier version was trained on a later one's test days.
CYCLE, TEST_DAY, VALIDATION_DAY = 10, 4, 9
FEWEST_DAYS = 2 * CYCLE
ENOUGH_SAMPLES = 15_000  # with fewer, a model often fails the gate
WANTED_SHARDS, MOST_DAYS_PER_SHARD = 48, 16
RETRIES = 10  # of a shard whose worker or node was lost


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
    spots: int
    features: list[str]
    gates: list[str]

    @property
    def samples(self) -> int:
        return self.days * self.spots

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
        shape = (len(places), self.spots + 1)
        with tempfile.TemporaryFile() as scratch:  # has no name, so even a kill leaves nothing
            measurements = np.memmap(scratch, np.float32, "w+", shape=(*shape, len(self.features)))
        margins = np.empty((*shape, len(self.gates)), np.float32)
        solved = np.empty(shape, bool)
        for day, blocks in self._days(places):
            measurements[places[day]], margins[places[day]], solved[places[day]] = blocks
        return Days(measurements, margins, solved, self.features, self.gates)

    def _days(self, wanted: Iterable[int]) -> Iterator[tuple[int, list[np.ndarray]]]:
        wanted = set(wanted)
        for key, days in self.shards.items():
            if wanted.isdisjoint(days):
                continue
            table = self.read(key)
            arrays = (
                np.column_stack([table[name].to_numpy() for name in self.features]),
                np.column_stack([table[MARGIN + gate].to_numpy() for gate in self.gates]),
                table["solved"].to_numpy(),
            )
            for day in wanted.intersection(days):
                first = days.index(day) * (self.spots + 1)
                yield day, [array[first : first + self.spots + 1] for array in arrays]


def require_enough_days(plan: "ScenarioPlan") -> None:
    if plan.days < FEWEST_DAYS:
        raise InputError(
            f"{plan.samples:,} samples are too few to split into training, validation and test "
            f"by whole days. Ask for at least {FEWEST_DAYS * plan.spots:,} ({FEWEST_DAYS} days)."
        )


def digest(*parts: object) -> str:
    """A key for work that these parts decide. Another release may compute otherwise."""
    return hashlib.sha256(repr((version("gridmargin"), *parts)).encode()).hexdigest()[:16]


def simulate_dataset(
    plan: "ScenarioPlan",
    store: Store,
    folder: str,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> Dataset:
    """Simulates, on the connected Ray, the shards that the store lacks.

    `folder` is STUDY/datasets/DAY. `on_progress` gets the days done and the days in all, first
    for those that were reused.
    """
    import ray

    from ..infra.cluster import explaining_ray

    require_enough_days(plan)
    prefix = f"{folder}/{digest(plan.fingerprint, plan.days, FORMAT_VERSION)}"
    dataset = Dataset(store, prefix, plan.days, plan.spots, list(plan.features), list(plan.gates))
    finished = set(store.list(prefix))
    missing = {key: days for key, days in dataset.shards.items() if key not in finished}
    done = plan.days - sum(map(len, missing.values()))
    on_progress(done, plan.days)

    simulate = ray.remote(num_cpus=1, max_retries=RETRIES)(_simulate_shard)
    shared_plan = ray.put(plan)
    pending = [simulate.remote(shared_plan, days, store, key) for key, days in missing.items()]
    try:
        while pending:
            with explaining_ray("the scenarios"):
                ready, pending = ray.wait(pending, timeout=1)
                done += sum(ray.get(ready))
            on_progress(done, plan.days)
    finally:
        for shard in pending:
            ray.cancel(shard)
    return dataset


def _simulate_shard(plan: "ScenarioPlan", days: range, store: Store, key: str) -> int:
    table = plan.simulate(days).replace_schema_metadata({"format_version": str(FORMAT_VERSION)})
    buffer = pa.BufferOutputStream()
    pq.write_table(table, buffer, use_dictionary=False, write_statistics=False)
    store.write(key, buffer.getvalue().to_pybytes())
    return len(days)
