"""One shard of scenarios on 10,000 buses with 50 flowgates, and the cluster that its night needs.

Usage: python benchmarks/shard.py [--quick]
"""

import json
import math
import resource
import runpy
import time
from collections import defaultdict
from datetime import date
from pathlib import Path

import pandas as pd
from nights import DAY, QUICK, kept_folder, show
from release import ROOT

from gridmargin.grid.formats import load_network
from gridmargin.grid.model.network import Network
from gridmargin.infra.store.objects import Store
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import dataset_of, estimate_night, simulate_days
from gridmargin.study.inputs import DayInputs, load_inputs
from gridmargin.study.interfaces import Interface, find_interfaces

EXAMPLE = runpy.run_path(str(ROOT / "examples/texas-2000/prepare.py"))
CASE, FLOWGATES = ("2000", 3) if QUICK else ("10k", 50)
SAMPLES, HOURS = 15_000, 2  # of the night for which the cluster is sized


def ties_between_areas(network: Network) -> list[Interface]:
    """The branches between each pair of neighbouring areas, the largest flow first."""
    area = network.buses["area"].to_dict()
    power = network.bus_branch.end_power(network.bus_branch.start[None])[0].real
    flows: dict[tuple[str, str], dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for connection in network.connections:
        if connection.in_service and len({area[bus] for bus in connection.buses}) == 2:
            for end, (near, far) in zip(
                connection.ends, (connection.buses, connection.buses[::-1]), strict=False
            ):
                flows[area[near], area[far]][f"{near}-{far}"] += power[end]
    ties = [
        Interface(
            f"from_{source}_to_{sink}",
            sum(mw.values()),
            {"branches": list(mw), "source": {"areas": [source]}, "sink": {"areas": [sink]}},
        )
        for (source, sink), mw in flows.items()
    ]
    return sorted(ties, key=lambda tie: -tie.flow_mw)


def write_studies(folder: Path) -> list[str]:
    """Writes the study without contingencies, and with 20 for each flowgate.

    The flowgates are the areas' boundaries, and then the ties with the largest flows.
    """
    path = EXAMPLE["CASES"] / f"case_ACTIVSg{CASE}.m"
    network = load_network(path.read_bytes(), path.name)
    interfaces = [*find_interfaces(network), *ties_between_areas(network)][:FLOWGATES]
    shape = EXAMPLE["area_loads"]().sum(axis=1).to_numpy()
    total = network.loads["p_mw"].sum() * (0.7 + 0.25 * shape / shape.max())
    times = pd.Index([f"{hour:02}:00" for hour in range(24)], name="time")
    folder.mkdir(exist_ok=True)
    pd.DataFrame({"total": total}, times).round(1).to_csv(folder / "load.csv")
    flowgates = {each.name: each.flowgate | {"gamma": 0.9} for each in interfaces}
    keys = {
        "name": "shard",
        "network": str(path),
        "dispatch": {"load": "load.csv"},
        "transfer": {"limits": ["thermal", "active"], "shift": "headroom"},
        "flowgates": flowgates,
        "submodels": {"first_six": list(flowgates)[:6]},
    }
    (intact := folder / "intact.yaml").write_text(json.dumps(keys))
    for each in interfaces:
        flowgates[each.name]["contingencies"] = EXAMPLE["contingencies"](CASE, network, each)
    (listed := folder / "contingencies.yaml").write_text(json.dumps(keys))
    return [str(intact), str(listed)]


def seconds_a_ttc(inputs: DayInputs) -> float:
    """The CPU seconds of one TTC, over all flowgates at night and at the peak."""
    inputs.simulator.solve(inputs.points[:1], limits=False)  # finds the elimination order
    began = time.process_time()
    count = inputs.simulator.solve(inputs.points[[12, 60]]).margin.size
    return (time.process_time() - began) / count


def measure(folder: Path) -> dict[str, float]:
    """Simulates and stores the first day, as a worker would. A finished run is used again."""
    record = folder / f"shard-{CASE}.json"
    if not record.exists():
        intact, listed = write_studies(folder / f"shard-{CASE}")
        inputs = load_inputs(intact, date.fromisoformat(DAY))
        plan = plan_scenarios(inputs, SAMPLES)
        guess = estimate_night(plan, inputs.study.model, submodels=0)
        dataset = dataset_of(plan, Store(folder / f"shard-{CASE}/store"), inputs.study.name)
        began, key = time.process_time(), next(iter(dataset.shards))
        dataset.write(key, table := simulate_days(plan, [0], outlook=True))
        found = {
            "flowgates": len(plan.flowgates),
            "states": len(table),
            "estimated": int(table["estimated"].to_numpy().sum()),
            "seconds": time.process_time() - began,
            "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,
            "megabytes": len(dataset.store.read(key)) / 1e6,
            "days": plan.days,
            "shards": len(dataset.shards),
            "days_a_shard": len(dataset.shards[key]),
            "checked_hours": guess.core_hours,
            "ttc_count": plan.ttc_count,
            "intact_ttc": seconds_a_ttc(inputs),
            "listed_ttc": seconds_a_ttc(load_inputs(listed, inputs.day)),
        }
        record.write_text(json.dumps(found))
    return json.loads(record.read_text())


def cores_needed(core_hours: float, found: dict[str, float]) -> int | str:
    """The fewest cores that finish in HOURS, if each simulates whole shards."""
    rounds = HOURS // (core_hours / found["days"] * found["days_a_shard"])
    return math.ceil(found["shards"] / rounds) if rounds else "not possible"


if __name__ == "__main__":
    with kept_folder() as kept:
        found = measure(kept)
    hours = found["seconds"] * found["days"] / 3600
    more_hours = hours + (found["listed_ttc"] - found["intact_ttc"]) * found["ttc_count"] / 3600
    print("## A shard on 10,000 buses\n")
    show(
        ["one shard", ""],
        [
            ["states, and those with an estimate", f"{found['states']}, {found['estimated']}"],
            ["core-minutes", f"{found['seconds'] / 60:.1f}"],
            ["the worker's peak memory, GB", f"{found['gigabytes']:.1f}"],
            ["stored MB", f"{found['megabytes']:.0f}"],
        ],
        f"This is a shard of one day on `case_ACTIVSg{CASE}`, with {found['flowgates']} flowgates, "
        "thermal and MW limits, and no contingencies. The day was drawn, solved, metered, "
        "estimated, given its model inputs and stored, in one process.",
    )
    show(
        ["contingencies for each flowgate", "CPU ms a TTC", "core-hours", f"cores for {HOURS} h"],
        [
            [count, f"{1000 * found[key]:.0f}", f"{total:.0f}", cores_needed(total, found)]
            for count, key, total in ((0, "intact_ttc", hours), (20, "listed_ttc", more_hours))
        ],
        f"These are the scenarios of a night of {SAMPLES:,} samples. **That night was not run.** "
        f"The first row is the shard's time for each of {found['days']} days, for which "
        f"`gridmargin check` estimates {found['checked_hours']:.0f} core-hours. The second row "
        f"adds the extra time of {found['ttc_count']:,} TTCs, as measured on two states. Each "
        f"core takes whole shards, of which that night has {found['shards']}. Training is not "
        "included.",
    )
