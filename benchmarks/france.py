"""One corridor's TTC on France under every single-branch outage, beside two security analyses.

Usage: python benchmarks/france.py [--quick]
"""

import sys
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pypowsybl
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pypowsybl
from nights import show
from transfer_parts.timing import cpu_ms

from support.france import DAYS, with_every_survivable_outage
from support.public_data import lacking, public_file

DAY, CORRIDOR = DAYS[0], "west_to_paris"
FILE = f"rte/france/{DAY}.xiidm.gz"
CHOICES = {"all four": {}, "all but voltage": {"limits": ["thermal", "reactive", "active"]}}


def open_load_flow(grid: pypowsybl.network.Network, outages: list[str]) -> tuple[float, int]:
    """The CPU seconds of one AC security analysis, and how many outages it solved."""
    analysis, results = pypowsybl.security.create_analysis(), []
    analysis.add_single_element_contingencies(outages)
    seconds = cpu_ms(lambda: results.append(analysis.run_ac(grid)), rounds=1) / 1000
    each = results[0].post_contingency_results.values()
    return seconds, sum(result.status.name == "CONVERGED" for result in each)


def lightsim(grid: pypowsybl.network.Network, outages: list[str], slack: str) -> tuple[float, int]:
    """The same for lightsim2grid, with the currents, but with no reactive limits."""
    model = init_from_pypowsybl(grid, gen_slack_id=slack, convert_dangling_lines=True)
    voltage = model.ac_pf(model.dc_pf(np.ones(model.total_bus(), complex), 1, 1e-6), 30, 1e-8)
    names = [each.name for each in (*model.get_lines(), *model.get_trafos())]
    solved = []

    def analyse() -> None:
        analysis = ContingencyAnalysisCPP(model)
        analysis.add_multiple_n1([row for row, name in enumerate(names) if name in wanted])
        analysis.compute(voltage, 15, 1e-8)
        analysis.compute_flows()
        solved.append(analysis.nb_converged())

    wanted = set(outages)
    return cpu_ms(analyse) / 1000, solved[0]


def main() -> None:
    simulators = {
        name: with_every_survivable_outage(DAY, CORRIDOR, **keys) for name, keys in CHOICES.items()
    }
    first = next(iter(simulators.values()))
    network, contingencies = first.network, first.flowgates[0].contingencies
    outages = [network.grid.columns["branches"]["id"][lost.branches[0]] for lost in contingencies]
    grid = pypowsybl.network.load(public_file(FILE))
    peer_seconds, peer_solved = open_load_flow(grid, outages)
    pypowsybl.loadflow.run_ac(grid)
    grid.update_generators(-grid.get_generators()[["p"]].fillna(0).set_axis(["target_p"], axis=1))
    # lightsim2grid refuses a compensator whose target differs from that of a unit at its bus.
    compensators = list(grid.get_static_var_compensators().index)
    grid.update_static_var_compensators(id=compensators, regulating=[False] * len(compensators))
    slack = network.units.loc[network.units["slack"], "id"].iloc[0]
    light_seconds, light_solved = lightsim(grid, outages, slack)

    def row(name: str, seconds: float, result: str) -> list[str]:
        shares = (f"{seconds / peer:.3f}" for peer in (peer_seconds, light_seconds))
        return [name, f"{seconds:.2f}", *shares, result]

    rows = [
        row("OpenLoadFlow's security analysis", peer_seconds, f"{peer_solved:,} solved"),
        row("lightsim2grid's contingency analysis", light_seconds, f"{light_solved:,} solved"),
    ]
    for name, simulator in simulators.items():
        for screening in (True, False):
            each = replace(simulator, rules=replace(simulator.rules, screening=screening))
            solve = partial(each.solve, network.as_saved())
            result = f"TTC {solve().ttc_mw[0, 0]:,.1f} MW"
            label = f"gridmargin, limits: {name}" + ("" if screening else ", unscreened")
            rows.append(row(label, cpu_ms(solve) / 1000, result))
    print("## France under every outage\n")
    show(["", "CPU seconds", "of OpenLoadFlow's", "of lightsim2grid's", "result"], rows)
    print(
        f"The flowgate is the corridor `{CORRIDOR}`, in RTE's snapshot of {DAY}, which has "
        f"{network.bus_branch.node_count:,} nodes. The contingencies are the {len(outages):,} "
        "single branches whose loss creates no island and leaves a power-flow solution. The two "
        "other programs solve each outage once, in the saved state, whereas a TTC has to follow "
        "each outage along the transfer. Reading the file is not timed. lightsim2grid has a "
        "single slack and no reactive limits.\n"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if advice := lacking(FILE):
        print(advice, file=sys.stderr)
    else:
        main()
