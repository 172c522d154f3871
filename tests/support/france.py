"""RTE's French snapshots, with the corridors of the study that comes with them."""

from dataclasses import replace
from functools import cache

import numpy as np
import yaml

from gridmargin.study.flowgates import build_simulator
from gridmargin.study.schema import Study

from .nets import load_file
from .public_data import public_file

DAYS = ("2022-03-07", "2021-01-11")


@cache
def french_network(day):
    return load_file(public_file(f"rte/france/{day}.xiidm.gz"))


def french_flowgates(day):
    """The study's corridors, without the voltage levels and branches that this day's file lacks."""
    network = french_network(day)
    flowgates = yaml.safe_load(public_file("rte/france/study.yaml").read_text())["flowgates"]
    levels = set(network.grid.buses["voltage_level"])
    for flowgate in flowgates.values():
        for end in (flowgate["source"], flowgate["sink"]):
            end["voltage_levels"] = [each for each in end["voltage_levels"] if each in levels]
        for key in ("branches", "contingencies"):
            flowgate[key] = [
                each for each in flowgate[key] if network.names.spelling("branch", each)
            ]
    return flowgates


def french_simulator(day, flowgates, **transfer):
    network = french_network(day)
    study = Study(name="france", network=network.name, flowgates=flowgates, transfer=transfer)
    dispatchable = network.grid.columns["units"]["kind"] == ""
    return build_simulator(network, study.flowgates, study.transfer, dispatchable, "study france")


def with_every_survivable_outage(day, corridor, **transfer):
    """One corridor, with each single branch whose loss islands nothing and leaves a solution."""
    flowgate = french_flowgates(day)[corridor] | {"contingencies": "all"}
    simulator = french_simulator(day, {corridor: flowgate}, **transfer)
    (flowgate,), flow = simulator.flowgates, simulator.power_flow()
    base = simulator.base_cases(flow, simulator.network.as_saved(), balance=True)
    batch, kept = simulator.transfer_cases(flow, base), []
    for part in np.array_split(np.arange(len(flowgate.contingencies)), 50):
        flows = batch.after(0 * part, part)
        flows.solve(np.arange(len(part)), np.zeros(len(part)))
        kept += [flowgate.contingencies[each] for each in part[flows.cases.solved]]
    return replace(simulator, flowgates=[replace(flowgate, contingencies=tuple(kept))])
