"""Ways to time a search, and to print the result."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from lightsim2grid.algorithm import NRSing_KLU
from tabulate import tabulate

from gridmargin.grid.points import OperatingPoints
from gridmargin.grid.power_flow import solver as power_flow
from gridmargin.grid.transfer import Simulator

QUICK = "--quick" in sys.argv
ROUNDS = 2 if QUICK else 3


def table(header: list[str], rows: list[list[str]]) -> None:
    print(tabulate(rows, header, tablefmt="github", disable_numparse=True), end="\n\n", flush=True)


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


class Cost(NamedTuple):
    """Of one TTC."""

    ms: float
    power_flows: float
    solver_ms: float

    @property
    def solver_share(self) -> float:
        return self.solver_ms / self.ms

    def cells(self, buses: int) -> list[str]:
        per_bus = f"{1000 * self.ms / buses:.0f}"
        return [f"{self.ms:.1f}", per_bus, f"{self.power_flows:.0f}", f"{self.solver_share:.0%}"]


def cost(simulator: Simulator, points: OperatingPoints) -> Cost:
    tally, count = Tally(), len(points) * len(simulator.flowgate_names)
    watched = type("Watched", (NRSing_KLU,), {"compute_pf": tally.watching(NRSing_KLU.compute_pf)})
    with mock.patch.object(power_flow, "NRSing_KLU", watched):
        ms = cpu_ms(lambda: simulator.solve(points), rounds=1)
    return Cost(ms / count, tally.calls / count, 1000 * tally.seconds / count)
