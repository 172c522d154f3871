"""Ways to time a search, and to print the result."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from nights import QUICK

ROUNDS = 2 if QUICK else 3


def cpu_ms(work: Callable[[], object], rounds: int = ROUNDS) -> float:
    times = []
    for _ in range(rounds):
        began = time.process_time()
        work()
        times.append(1000 * (time.process_time() - began))
    return float(np.median(times))


@dataclass
class Tally:
    calls: int = 0
    seconds: float = 0.0

    def watching(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any, **options: Any) -> Any:
            began = time.thread_time()
            try:
                return function(*arguments, **options)
            finally:
                self.calls += 1
                self.seconds += time.thread_time() - began

        return watched
