"""The scenario stage on Ray, by workers and by samples."""

import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
from nights import show

from gridmargin.infra.embedded import ray_cluster
from gridmargin.infra.store.dataset import FEWEST_DAYS
from gridmargin.infra.store.objects import Store
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_dataset
from gridmargin.study.inputs import DayInputs

from .timing import QUICK

FEW, SOME, MANY = (1_920, 1_920, 3_840) if QUICK else (6_000, 18_000, 60_000)  # samples
WORKERS = 2


class StageTiming(NamedTuple):
    samples: int
    workers: int
    seconds: float
    cpu_seconds: float  # of this process and all of Ray's
    ttcs: int
    peak_mb: float  # of any worker, since Ray started


@contextmanager
def only(workers: int) -> Iterator[None]:
    """Reserves all of Ray's other cores."""
    import ray

    spare = int(ray.cluster_resources()["CPU"]) - workers
    if spare < 0:
        sys.exit(f"This benchmark needs {workers} cores.")
    group = ray.util.placement_group([{"CPU": 1}] * spare) if spare else None
    if group:
        group.wait()
    yield
    if group:
        ray.util.remove_placement_group(group)


def cpu_seconds() -> float:
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            total += sum(process.cpu_times()[:4])  # with its children that have ended
    return total


def scenario_stages(inputs: DayInputs) -> list[StageTiming]:
    """First the start of Ray and its workers, with the least of work, and then the runs."""

    def peak_mb() -> float:  # nested, so that a worker need not import this module
        time.sleep(0.2)  # so that every worker gets one of these tasks
        if sys.platform == "darwin":
            return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        # On Linux, ru_maxrss would be the driver's, which a child inherits.
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6

    def stage(samples: int, workers: int) -> StageTiming:
        with tempfile.TemporaryDirectory() as folder, only(workers):
            began, used = time.perf_counter(), cpu_seconds()
            plan = plan_scenarios(inputs, samples)
            dataset = simulate_dataset(plan, Store(folder), "datasets")
            seconds, used = time.perf_counter() - began, cpu_seconds() - used
            peaks = ray.get([ray.remote(peak_mb).remote() for _ in range(2 * workers)])
        return StageTiming(dataset.samples, workers, seconds, used, plan.ttc_count, max(peaks))

    began, used = time.perf_counter(), cpu_seconds()
    with ray_cluster():
        import ray

        start = stage(FEWEST_DAYS * len(inputs.times), WORKERS)
        start = start._replace(
            seconds=time.perf_counter() - began, cpu_seconds=cpu_seconds() - used
        )
        sizes = ((FEW, WORKERS), (MANY, WORKERS), (SOME, 1), (SOME, WORKERS))
        return [start, *(stage(*size) for size in sizes)]


def report_workers(
    few: StageTiming,
    many: StageTiming,
    serial: StageTiming,
    parallel: StageTiming,
    bare_gain: float,
) -> None:
    runs = (few, many, serial, parallel)
    rows = [[f"{run.samples:,}", f"{run.workers}", f"{run.seconds:.1f}"] for run in runs]
    rows[0].append(f"{few.peak_mb:.0f}")
    rows[1].append(f"{many.peak_mb:.0f}")
    print("### Workers and samples\n")
    show(["samples", "workers", "seconds", "a worker's peak memory, MB"], rows)
    print(
        "These are wall-clock times, with Ray already running. With "
        f"{many.samples / few.samples:.1f} times as many samples, the stage takes "
        f"{many.seconds / few.seconds:.1f} times as long and {many.peak_mb / few.peak_mb:.2f} "
        f"times the memory. Two workers are {serial.seconds / parallel.seconds:.2f} times as fast "
        "as one. For comparison, two plain processes with no Ray and no store are "
        f"{bare_gain:.2f} times as fast as one on this machine.\n"
    )
