"""Finds the buses that are most likely at fault when the plan has no power flow solution."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...grid.transfer import Simulator
from ...tables.names import count

# With a larger share of the day unsolved, `check` does not suggest a retrain. It is a judgement.
MUCH_OF_THE_DAY = 0.1
MOST_BUSES = 5
# Each round solves this many points, and the next searches between the last solved one and its
# neighbour.
STEPS, ROUNDS = 9, 4


@dataclass(frozen=True)
class WorstBus:
    """A bus, with its voltage `vm_pu` at the last point that has a solution, if there is one."""

    bus: str
    vm_pu: float | None
    load_mw: float  # as planned
    load_mvar: float

    def __str__(self) -> str:
        voltage = "" if self.vm_pu is None else f"{self.vm_pu:.2f} pu, "
        return f"{self.bus} ({voltage}load {self.load_mw:,.0f} MW and {self.load_mvar:,.0f} Mvar)"


@dataclass(frozen=True)
class Unsolved:
    """The intervals with no solution. `worst_buses` are those at the time `examined`."""

    intervals: int
    much_of_the_day: bool
    first: str
    examined: str
    worst_buses: list[WorstBus]

    @property
    def message(self) -> str:
        return (
            f"the dispatch has no power-flow solution in {count(self.intervals, 'interval')}, "
            f"first at {self.first[11:16]}. They count as insecure. The worst buses at "
            f"{self.examined[11:16]} are {', '.join(map(str, self.worst_buses))}."
        )


def examine_unsolved(
    network: Network,
    simulator: Simulator,
    points: OperatingPoints,
    solved: np.ndarray,
    times: pd.DatetimeIndex,
) -> Unsolved | None:
    """Examines the unsolved interval whose loads are furthest from those in the network file.

    The injections are moved from the saved ones towards that interval's, until the power flow no
    longer converges. The worst buses are those whose voltage has changed most by then. If even the
    saved injections have no solution with that interval's switching, they are the buses whose load
    changes most. Returns None if every interval is solved.
    """
    if solved.all():
        return None
    saved = network.as_saved()
    loads, saved_loads = (_load_power(network, each) for each in (points, saved))
    interval = int(np.argmax(np.where(solved, -1, np.abs(loads - saved_loads).sum(axis=1))))
    planned = points[[interval] * STEPS]

    def solve(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def between(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return np.asarray(start + shares[:, None] * (end - start))

        power = between(saved_loads, loads[interval])
        on_the_way = replace(
            planned,
            unit_mw=between(saved.unit_mw, planned.unit_mw) * planned.unit_on,
            link_mw=between(saved.link_mw, planned.link_mw),
            load_mw=power.real,
            load_mvar=power.imag,
        )
        solutions = simulator.solve(on_the_way, limits=False)
        return solutions.solved, np.abs(solutions.voltage)

    low, high, voltages = 0.0, 1.0, list[np.ndarray]()
    for _ in range(ROUNDS):
        shares = np.linspace(low, high, STEPS)
        has_solution, magnitudes = solve(shares)
        if not has_solution[0]:
            break
        last = int(np.argmin([*has_solution[:-1], False])) - 1
        voltages += [magnitudes[0], magnitudes[last]]
        low, high = shares[last], shares[last + 1]

    buses = network.buses.index
    load_bus = buses.get_indexer(network.loads["bus"])
    bus_load, bus_change = np.zeros((2, len(buses)), complex)
    np.add.at(bus_load, load_bus[load_bus >= 0], loads[interval, load_bus >= 0])
    np.add.at(
        bus_change, load_bus[load_bus >= 0], (loads[interval] - saved_loads[0])[load_bus >= 0]
    )
    severity = np.abs(voltages[-1] - voltages[0]) if voltages else np.abs(bus_change)
    # Coupled busbars have the same voltage. Of those, only the one with the most load is named.
    order = np.lexsort((-np.abs(bus_load), -severity.round(9)))
    order = order[np.diff(severity[order].round(9), prepend=-1) != 0]
    worst = [
        WorstBus(
            str(buses[bus]),
            round(float(voltages[-1][bus]), 3) if voltages else None,
            round(float(bus_load[bus].real), 1),
            round(float(bus_load[bus].imag), 1),
        )
        for bus in order[:MOST_BUSES]
        if severity[bus] >= severity.max() / 2
    ]
    return Unsolved(
        intervals=int((~solved).sum()),
        much_of_the_day=bool((~solved).mean() > MUCH_OF_THE_DAY),
        first=times[~solved][0].isoformat(),
        examined=times[interval].isoformat(),
        worst_buses=worst,
    )


def _load_power(network: Network, points: OperatingPoints) -> np.ndarray:
    if points.load_mvar is None:
        return network.equipment.load_power(points)
    return np.asarray(points.load_mw + 1j * points.load_mvar)
