"""Small networks of our own, and short ways to solve them."""

import numpy as np
import pandapower as pp

from gridmargin.grid.formats import load_network
from gridmargin.grid.model.configuration import AS_SAVED
from gridmargin.grid.model.settings import apply_settings, find_setting
from gridmargin.grid.power_flow.cases import new_cases
from gridmargin.grid.power_flow.solver import PowerFlow
from gridmargin.study import Study
from gridmargin.study.flowgates import build_simulator

# Two areas joined by a double circuit and by a longer path through a transformer.
BUSES = """
10 3 0 0 0 0 1 1 0 230 1 1.1 0.9
20 2 40 10 0 0 1 1 0 230 1 1.1 0.9
30 1 120 30 0 0 2 1 0 230 1 1.1 0.9
45 2 60 20 0 5 2 1 0 138 1 1.1 0.9
"""
UNITS = """
10 90 0 200 -200 1.02 100 1 400 0
20 100 0 80 -80 1.02 100 1 160 20
45 30 0 40 -40 1.0 100 1 80 10
"""
BRANCHES = """
10 20 0.01 0.06 0.04 300 0 0 0 0 1
20 30 0.02 0.16 0.06 110 150 0 0 0 1
20 30 0.02 0.16 0.06 110 150 0 0 0 1
10 45 0.004 0.2 0 150 190 0 1.02 0 1
45 30 0.002 0.12 0 120 0 0 0.98 0 1
"""
EXPORT = {"branches": ["20-30", "10-45"], "source": {"areas": [1]}, "sink": {"areas": [2]}}


def case_text(buses=BUSES, units=UNITS, branches=BRANCHES, rest=""):
    return (
        "function mpc = small\nmpc.version = '2';\nmpc.baseMVA = 100;\n"
        f"mpc.bus = [{buses}];\nmpc.gen = [{units}];\nmpc.branch = [{branches}];\n{rest}"
    )


def small_case(**tables):
    return load_network(case_text(**tables).encode(), "small.m")


def load_net(net):
    return load_network(pp.to_json(net).encode(), "net.json")


def load_file(path):
    return load_network(path.read_bytes(), path.name)


def simulator_of(network, flowgate=None, dispatchable=None, **transfer):
    """With one flowgate, which by default is the network's first circuit under uniform growth."""
    flowgate = flowgate or {"branches": ["-".join(network.connections[0].buses)]}
    study = Study(
        name="test", network=network.name, flowgates={"gate": flowgate}, transfer=transfer
    )
    if dispatchable is None:
        dispatchable = np.ones(len(network.units), bool)
    return build_simulator(network, study.flowgates, study.transfer, dispatchable, "study test")


def solve_saved(network, flowgate=None, **transfer):
    return simulator_of(network, flowgate, **transfer).solve(network.as_saved(), balance=False)


def measure(network, points=None, flowgate=None, balance=False, limits=()):
    """The first state's measurements by name, and its losses."""
    simulator = simulator_of(network, flowgate, limits=list(limits))
    solutions = simulator.solve(points or network.as_saved(), balance=balance, limits=False)
    assert solutions.solved[0]
    measured = dict(zip(simulator.features, solutions.measurements[0], strict=True))
    return measured | {"losses": solutions.losses_mw[0]}


def operated_voltages(network, settings):
    """By bus, the complex voltages once these settings, such as `tap:1-2`, have their values."""
    values = {find_setting(network, column): value for column, value in settings.items()}
    bus_branch, equipment = network.configured(apply_settings(network.grid, AS_SAVED, values))
    points = network.as_saved()
    states = new_cases(
        bus_branch, equipment.node_power(points), equipment.regulation(points.unit_on)
    )
    PowerFlow(bus_branch, False).solve_far(states, np.arange(1), last_resort=True)
    assert states.solved[0]
    names = network.grid.buses["name"][network.grid.bus_rows]
    nodes = zip(names, bus_branch.bus_node, strict=True)
    return {name: states.voltage[0, node] for name, node in nodes if name and node >= 0}


def substation_net():
    """Has switches, a three-winding transformer, a phase shifter, a DC link and equivalents."""
    net = pp.create_empty_network()
    levels = {"north": 380, "north2": 380, "west": 380, "east": 380, "south": 380}
    levels |= {"city": 110, "plant": 20, "town": 110, "mill": 110, "shifter": 380}
    bus = {
        name: pp.create_bus(
            net,
            kv,
            name,
            index=100 - 7 * place,
            zone="upland" if name in ("north", "north2", "west", "shifter") else "lowland",
            min_vm_pu=0.93,
            max_vm_pu=1.1,
        )
        for place, (name, kv) in enumerate(levels.items())
    }

    def line(start, end, km, ka):
        ohms = (0.03, 0.3, 11) if levels[start] == 380 else (0.1, 0.38, 9)
        return pp.create_line_from_parameters(net, bus[start], bus[end], km, *ohms, ka)

    line("north", "west", 60, 1.6)
    line("north2", "east", 150, 0.9)
    line("north2", "east", 150, 0.9)
    line("shifter", "south", 120, 1.0)
    line("east", "south", 80, 1.2)
    line("city", "town", 12, 1.5)
    line("town", "mill", 15, 1.5)
    pp.create_switch(net, bus["south"], line("north", "south", 200, 1.0), "l", closed=False)
    pp.create_switch(net, bus["north"], bus["north2"], "b")
    pp.create_switch(net, bus["city"], bus["mill"], "b", closed=False)
    tap = {"tap_side": "hv", "tap_neutral": 0, "tap_changer_type": "Ratio", "tap_step_percent": 1.5}
    pp.create_transformer_from_parameters(
        net, bus["south"], bus["mill"], 400, 380, 115, 0.3, 13, 90, 0.06, tap_pos=1, df=0.9, **tap
    )
    ideal = tap | {"tap_changer_type": "Ideal", "tap_step_percent": np.nan, "tap_step_degree": 1.5}
    pp.create_transformer_from_parameters(
        net, bus["west"], bus["shifter"], 900, 380, 380, 0.2, 10, 0, 0, tap_pos=-2, **ideal
    )
    windings = (bus["east"], bus["city"], bus["plant"], 380, 112, 20, 450, 450, 150)
    pp.create_transformer3w_from_parameters(
        net, *windings, 13, 9, 11, 0.3, 0.3, 0.3, 80, 0.05, tap_pos=-1, **tap
    )
    pp.create_ext_grid(net, bus["north"], 1.03, max_p_mw=1500, min_p_mw=0)
    for at, mw, most, mvar, pu in [
        ("west", 300, 700, 120, 1.03),
        ("west", 150, 200, 60, 1.03),
        ("south", 100, 400, 90, 1.01),
    ]:
        pp.create_gen(net, bus[at], mw, pu, max_p_mw=most, min_q_mvar=-2 * mvar, max_q_mvar=mvar)
    pp.create_sgen(net, bus["town"], 40, 5, name="solar", max_p_mw=90)
    pp.create_sgen(net, bus["plant"], 0, 0, name="spare", max_p_mw=50, in_service=False)
    for at, mw in {"east": 320, "south": 280, "city": 130, "town": 70, "mill": 90}.items():
        pp.create_load(net, bus[at], mw, 0.25 * mw)
    pp.create_load(net, bus["west"], 120, 20)
    pp.create_shunt(net, bus["town"], q_mvar=-20, p_mw=0.1)
    pp.create_storage(net, bus["city"], 15, 60, q_mvar=2)
    pp.create_ward(net, bus["east"], 10, 3, 4, 1)
    pp.create_xward(net, bus["mill"], 8, 2, 1, 1, 2, 60, 1.02)
    reach = {
        f"{edge}_q_{end}_mvar": mvar
        for edge, mvar in (("min", -30), ("max", 30))
        for end in ("from", "to")
    }
    pp.create_dcline(net, bus["west"], bus["south"], 80, 1.5, 0.5, 1.03, 1.01, **reach)
    return net
