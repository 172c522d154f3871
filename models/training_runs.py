"""Manages a retrain's Ray Train runs: starts as many as the cluster can hold, and ends them."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..common.errors import GridmarginError
from ..infra.cluster import node_resources
from ..infra.placement import Worker
from ..infra.ray_train import RUNS_FOLDER, run_training
from ..infra.store.objects import StoreError
from .job import CHECKPOINT, PROGRESS, RESULT, SCORES, Trained, TrainingJob

MOST_RUNS = 256


class TrainingRuns:
    """The training runs of one retrain. Jobs with the same folder in the store share a run.

    `close` cancels the runs that are still going.
    """

    def __init__(self, work: Callable[[TrainingJob, Worker], None]) -> None:
        self._work, self._pool = work, ThreadPoolExecutor(MOST_RUNS)
        self._cancelled, self._room = threading.Event(), threading.Condition()
        self._running = 0
        # By job folder, the runs that `finish` has not yet waited for.
        self._runs: dict[str, Future[None]] = {}
        self._turns: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def close(self) -> None:
        self._cancelled.set()
        self._pool.shutdown()

    def start(self, jobs: Iterable[TrainingJob], held: bool = False) -> None:
        """Starts the jobs that are neither running nor done. If `held`, they wait for `finish`."""
        self._raise_if_cancelled()
        new = {job.prefix: job for job in jobs if job.prefix not in self._runs}
        waiting = [job for job in new.values() if not job.read_record(RESULT)]
        # Jobs that need less than a core each share one run, because a run is slow to start.
        sharing = [job for job in waiting if job.placement.cpus < 1]
        for group in filter(
            None, [sharing, *([job] for job in waiting if job.placement.cpus >= 1)]
        ):
            for job in group:
                job.hold(held)
            run = self._pool.submit(self._run, group)
            self._runs |= {job.prefix: run for job in group}

    def finish(self, name: str, job: TrainingJob, follow: Callable[[float, str], None]) -> Trained:
        """Waits for the job and returns its result. Starts it first if it is not running.

        Once its workers run, `follow` is called every second with the share done and a status text.
        """
        with self._turns[job.prefix]:
            reused = job.prefix not in self._runs and bool(job.read_record(RESULT))
            # A held run may have given up waiting, and the second pass then starts it again.
            for _ in range(2):
                self.start([job])
                if run := self._runs.pop(job.prefix, None):
                    self._wait(name, job, run, follow)
            trained, scored = job.result(name), {} if reused else job.read_record(SCORES)
            with suppress(StoreError):  # If the store forbids deleting, these are left for pruning.
                for leftover in () if reused else (CHECKPOINT, PROGRESS, SCORES, RUNS_FOLDER):
                    job.remove(leftover)
        return replace(trained, training=trained.training | {"reused": reused}, scored=scored)

    def _wait(
        self, name: str, job: TrainingJob, run: Future[None], follow: Callable[[float, str], None]
    ) -> None:
        job.release()
        while True:
            done, state = wait([run], timeout=1).done, job.read_record(PROGRESS)
            if "share" in state:
                follow(state["share"], state["detail"])
            if done:
                break
        run.result()
        if error := state.get("error"):
            raise GridmarginError(f"Sub-model {name} could not be trained: {error}")

    def _run(self, group: list[TrainingJob]) -> None:
        first, each = group[0], [partial(self._work, job) for job in group]
        placement = replace(first.placement, workers=first.placement.workers * len(group))
        at_once = max(1, placement.at_once(node_resources()))
        # Ray Train would start every run at once, and the waiting ones would use memory.
        with self._room:
            self._room.wait_for(lambda: self._running < at_once)
            self._running += 1
        try:
            self._raise_if_cancelled()
            train = each if len(group) > 1 else each[0]
            store = first.dataset.store
            run_training(train, placement, store, first.prefix, self._raise_if_cancelled)
        finally:
            with self._room:
                self._running -= 1
                self._room.notify_all()

    def _raise_if_cancelled(self) -> None:
        if self._cancelled.is_set():
            raise GridmarginError("Training was cancelled, since the run is ending.")
