"""Times the same work in this checkout and in the earlier release, each in a process of its own.

As a script it does the work, so it uses only what both have. The earlier release lays its modules
out differently, and gets the argument --earlier.
"""

import os
import pickle
import subprocess
import sys
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

# A study, the fields of its states or else how many to draw round the saved one, and the rounds.
Job = tuple[str, dict[str, np.ndarray] | int, int]


class Cost(NamedTuple):
    """Of one TTC. The release does not count its solves."""

    ms: float
    solves: float
    fallbacks: float


def in_both_releases(jobs: list[Job]) -> tuple[list[Cost], list[Cost]]:
    """Our costs, and the release's."""
    from release import release_environment

    def costs(environment: dict[str, str], *arguments: str) -> list[Cost]:
        command = [sys.executable, "-P", __file__, *arguments]
        answer = subprocess.check_output(command, input=pickle.dumps(jobs), env=environment)
        return [Cost(*cost) for cost in pickle.loads(answer)]

    with release_environment() as environment:
        return costs(dict(os.environ)), costs(environment, "--earlier")


def _cost(study: str, states: dict[str, np.ndarray] | int, rounds: int) -> tuple[float, ...]:
    if "--earlier" in sys.argv:
        from gridmargin.grid.inputs import load_grid
        from gridmargin.grid.points import OperatingPoints
    else:
        from gridmargin.grid.model.points import OperatingPoints
        from gridmargin.study.inputs import load_grid

    grid, times = load_grid(study), []
    if isinstance(states, dict):
        points = OperatingPoints(**states)
    else:
        points = grid.network.as_saved()[np.zeros(states, int)]
        noise = np.random.default_rng(0).normal(1, 0.01, points.load_mw.shape)
        points = replace(points, load_mw=points.load_mw * noise)
    grid.simulator.solve(points[:1])  # loads the compiled code
    for _ in range(rounds):
        began = time.process_time()
        found = grid.simulator.solve(points)
        times.append(1000 * (time.process_time() - began))
    effort = getattr(found, "effort", {})
    totals = np.median(times), effort.get("solves", 0), effort.get("fallbacks", 0)
    return tuple(total / found.ttc_mw.size for total in totals)


if __name__ == "__main__":
    pickle.dump([_cost(*job) for job in pickle.load(sys.stdin.buffer)], sys.stdout.buffer)
