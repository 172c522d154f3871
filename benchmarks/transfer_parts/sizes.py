"""The cost of a TTC by the size of the grid, and an estimate for a large one."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridmargin.grid.network import Network
from support.nets import load_file, simulator_of
from support.pandapower_grid import PandapowerGrid
from support.public_data import network_file
from support.random_flowgate import random_flowgate

from .timing import QUICK, Cost, cost, table

STATES, TRANSFERS = (4, 1) if QUICK else (22, 4)
CASES = ("case118", "case300", "case1354pegase")
CONTINGENCIES = 10
LARGE_BUSES, LARGE_GATES, LARGE_SAMPLES, LARGE_HOURS = 2_000, 20, 60_000, 2


def mean_cost(network: Network, flowgates: list[dict[str, Any]], **transfer: Any) -> Cost:
    saved = network.as_saved()[np.zeros(STATES, int)]
    noise = np.random.default_rng(0).normal(1, 0.01, saved.load_mw.shape)
    points = replace(saved, load_mw=saved.load_mw * noise)
    costs = [cost(simulator_of(network, flowgate, **transfer), points) for flowgate in flowgates]
    return Cost(*np.mean(costs, axis=0))


def sizes() -> None:
    print("### Larger grids\n")
    rows, buses, nose_ms, limited_ms = [], [], [], []
    for case in CASES:
        path, rng = network_file(f"matpower:{case}"), np.random.default_rng(0)
        network, grid = load_file(path), PandapowerGrid(path)
        flowgates = [random_flowgate(grid, rng) for _ in range(TRANSFERS)]
        nose, limited = mean_cost(network, flowgates, limits=[]), mean_cost(network, flowgates)
        buses.append(len(network.buses))
        nose_ms.append(nose.ms)
        limited_ms.append(limited.ms)
        rows.append([f"{buses[-1]:,}", "none: to the nose", *nose.cells(buses[-1])])
        rows.append([f"{buses[-1]:,}", "all four", *limited.cells(buses[-1])])
    flowgates = [random_flowgate(grid, rng, CONTINGENCIES) for _ in range(TRANSFERS)]
    outages = np.mean([len(flowgate["contingencies"]) for flowgate in flowgates])
    secured = mean_cost(network, flowgates)
    rows = [*rows[::2], *rows[1::2]]
    rows.append([rows[-1][0], f"all four, {outages:g} contingencies", *secured.cells(buses[-1])])
    table(["buses", "limits", "CPU ms per TTC", "µs per bus", "power flows", "in the solver"], rows)

    to_nose, to_limit = (
        np.polyfit(np.log(buses), np.log(ms), 1)[0] for ms in (nose_ms, limited_ms)
    )
    large_ms = secured.ms * (LARGE_BUSES / buses[-1]) ** max(to_nose, to_limit, 1)
    core_hours = large_ms * LARGE_GATES * LARGE_SAMPLES / 3.6e6
    cores = np.ceil(core_hours / LARGE_HOURS)
    print(
        f"Means over {TRANSFERS} seeded random transfers from {STATES} states each, with the base "
        f"case. The cost grows as the number of buses to the power {to_nose:.2f} to the nose, "
        f"and {to_limit:.2f} with all limits, where the work also depends on how many units reach "
        "a reactive limit.\n\n"
        f"**An estimate, not a measurement:** scaled from the last row, a grid of {LARGE_BUSES:,} "
        f"buses with {LARGE_GATES} flowgates and {CONTINGENCIES} contingencies each needs "
        f"{large_ms:,.0f} ms per TTC, and {core_hours:,.0f} core-hours for {LARGE_SAMPLES:,} "
        f"samples. If the work spreads evenly over a cluster, {cores:.0f} cores like these "
        f"simulate it in {LARGE_HOURS} hours.\n"
    )
