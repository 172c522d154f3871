"""A study's simulated days, intact or with a line tripped, without Ray or Prefect."""

from dataclasses import replace

import numpy as np

from gridmargin.common.columns import MARGIN
from gridmargin.common.days import Days
from gridmargin.grid.scenarios.plan import Stream


def simulate_days(plan, days):
    """Measurements and margins, as the nightly flow would simulate them."""
    table = plan.simulate(days)

    def block(names):
        columns = [table[name].to_numpy() for name in names]
        return np.stack(columns, axis=-1).reshape(len(days), plan.intervals + 1, len(names))

    margins = block([MARGIN + flowgate for flowgate in plan.flowgates])
    return Days(
        block(plan.features), margins, block(["solved"])[..., 0], plan.features, plan.flowgates
    )


def measure_days(plan, days, tripped=None):
    """Measurements alone, which is quick. `tripped` is a metered line that is out all day."""
    simulator = plan.simulator
    if tripped:
        lost = simulator.meters[tripped] % simulator.circuit.branch_count
        simulator = replace(simulator, circuit=simulator.circuit.after_loss_of(list(lost)))
    weather = plan.draw(days, Stream.TRAINING)
    measurements, solved = [], []
    for index, day in enumerate(days):
        solutions = simulator.solve(plan.operating_points(weather, index), limits=False)
        measurements.append(plan.measure(solutions.measurements, day, Stream.TRAINING))
        solved.append(solutions.solved)
    no_margins = np.empty((len(days), plan.intervals + 1, 0))
    return Days(np.float32(measurements), no_margins, np.array(solved), plan.features, [])


def tie_lines(plan):
    """The metered lines, each once, though two flowgates may meter it from opposite ends."""
    lines = {frozenset(name.split("-")): name for name in plan.simulator.meters}
    return list(lines.values())
