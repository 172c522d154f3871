"""Reads a PSS/E case, as RAW of version 29 to 36 or as RAWX, into a Grid."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ....common.wording import listed
from ...model import grid as model
from ...model.bus_branch import node_incidence
from ...model.compiling import saved_voltages
from ...model.grid import Grid, element_table
from ...model.network import to_network
from ...power_flow.saved_state import mismatch
from ..files import decoded
from .branches import REGULATES, RawBuses, TableRow, read_branches
from .records import Case, Record, read_case
from .substations import Substations

LOAD_BUS, GENERATOR_BUS, SWING_BUS, ISOLATED = 1, 2, 3, 4
NO_LIMIT = 9999  # PSS/E's default for a unit's MW
SHUNT_ROUNDING_MVAR = 0.02  # A saved BINIT this close to a step is on that step (a judgement).
# The MODSW values that regulate voltage. A continuous shunt is moved in steps too.
VOLTAGE_MODES = (1, 2)
USUAL_CONVERTER_POWER_FACTOR = 0.9  # assumed if the file lacks a converter's data (a judgement)
# Saved voltages are rounded, so they leave a mismatch that grows with a bus's admittance. Both
# values are judgements.
LEAST_MISMATCH_MVA, VOLTAGE_ROUNDING_PU = 1.0, 3e-5


def read_raw(content: bytes, name: str) -> Grid:
    """Reads a RAW or RAWX file.

    Args:
        content: The file.
        name: What messages call it.

    Raises:
        InputError: A record cannot be read, or names a bus that the file lacks.
    """
    case = read_case(decoded(content), name)
    buses, notes = RawBuses(case), list(case.notes)
    branches = read_branches(case, buses)
    bus_rows = [*map(_bus, buses.records), *branches.stars]
    substations = Substations(case, buses, bus_rows, notes)
    substations.connect(branches.branches)
    links = [_link(line, substations, bus_rows) for line in case.records["twotermdc"]]
    units = list(_units(case, buses, substations))
    shunts, shunt_steps = _shunts(case, buses, substations)
    tap_steps = {
        column: np.concatenate([steps[column] for steps in branches.steps])
        for column in (branches.steps[0] if branches.steps else ())
    }
    grid = Grid(
        buses=element_table(model.BUSES, bus_rows),
        switches=element_table(model.SWITCHES, substations.switches),
        branches=element_table(model.BRANCHES, branches.branches),
        tap_changers=element_table(model.TAP_CHANGERS, branches.changers),
        tap_steps=element_table(model.TAP_STEPS, tap_steps),
        units=element_table(model.UNITS, units),
        loads=element_table(
            model.LOADS, [_load(r, buses, substations) for r in case.records["load"]]
        ),
        shunts=element_table(model.SHUNTS, shunts),
        shunt_steps=element_table(model.SHUNT_STEPS, shunt_steps),
        links=element_table(model.LINKS, links),
        solved=_has_solution(buses.records),
        notes=[
            *(f"the {section} data is not modelled, and is left out" for section in case.left_out),
            *_approximations(case, buses, units),
            *notes,
        ],
    )
    if grid.solved and (case.left_out or links):
        return _with_saved_injections(grid, case.left_out.total(), name)
    return grid


def _bus(bus: Record) -> TableRow:
    return {
        "name": str(bus["ibus"]),
        "area": str(bus["area"]),
        "zone": str(bus["zone"]),
        "base_kv": bus["baskv"],
        "in_service": bus["ide"] != ISOLATED,
        "vm_pu": bus["vm"],
        "va_degree": bus["va"],
        "min_vm_pu": bus["nvlo"],
        "max_vm_pu": bus["nvhi"] or np.inf,
        "emergency_min_vm_pu": bus.get("evlo") or np.nan,
        "emergency_max_vm_pu": bus.get("evhi") or np.nan,
    }


def _has_solution(buses: list[Record]) -> bool:
    """Returns whether the bus voltages are a solution, for which RAW has no flag.

    A flat start is recognised by having all load buses at 1 pu, or no angles.
    """
    flat_angles = {0.0, *(bus["va"] for bus in buses if bus["ide"] == SWING_BUS)}
    others = [bus for bus in buses if bus["ide"] in (LOAD_BUS, GENERATOR_BUS)]
    magnitudes = {bus["vm"] for bus in others if bus["ide"] == LOAD_BUS}
    return magnitudes != {1.0} and any(bus["va"] not in flat_angles for bus in others)


def _load(load: Record, buses: RawBuses, substations: Substations) -> TableRow:
    """A load as constant power, at the saved voltage and net of its distributed generation."""
    voltage = buses.of(load)["vm"] or 1.0
    power = complex(load["pl"], load["ql"]) + complex(load["ip"], load["iq"]) * voltage
    power += complex(load["yp"], -load["yq"]) * voltage**2
    if load["dgenm"]:
        power -= complex(load["dgenp"], load["dgenq"])
    return {
        "at": substations.row("load", load, load["loadid"]),
        "local_id": load["loadid"],
        "p_mw": power.real,
        "q_mvar": power.imag,
        "in_service": load["stat"] != 0,
    }


def _shunts(
    case: Case, buses: RawBuses, substations: Substations
) -> tuple[list[TableRow], list[TableRow]]:
    """The fixed and then the switched shunts, and the switched ones' steps."""

    def identity(kind: str, shunt: Record) -> TableRow:
        at = substations.row(kind, shunt, shunt["shntid"])
        return {"at": at, "local_id": shunt["shntid"], "in_service": shunt["stat"] != 0}

    # Up to version 30, a bus's record holds its fixed shunt.
    shunts: list[TableRow] = [
        {"at": row, "local_id": "1", "admittance": complex(bus["gl"], bus["bl"])}
        for row, bus in enumerate(buses.records)
        if bus["gl"] or bus["bl"]
    ]
    fixed = {(buses.records[shunt["at"]]["ibus"], "1") for shunt in shunts}
    for shunt in case.records["fixshunt"]:
        shunts.append(
            identity("fixshunt", shunt) | {"admittance": complex(shunt["gl"], shunt["bl"])}
        )
        fixed.add((shunt["ibus"], shunt["shntid"]))

    steps: list[TableRow] = []
    at_bus = Counter(shunt["ibus"] for shunt in case.records["swshunt"])
    for shunt in case.records["swshunt"]:
        bus, local_id, saved = shunt["ibus"], shunt["shntid"], shunt["binit"]
        row = identity("swshunt", shunt) | {"admittance": 1j * saved, "switched": True}
        row["name"] = f"{bus}#{local_id}" if at_bus[bus] > 1 else str(bus)
        if shunt["modsw"] in VOLTAGE_MODES:
            regulated = buses.rows.get(shunt["swreg"], row["at"])
            row |= {"regulates": "voltage", "regulated": regulated}
            row |= {"low": shunt["vswlo"], "high": shunt["vswhi"]}
        if (bus, local_id) in fixed:
            row["id"] = f"switched shunt {bus}#{local_id}"
        if len(mvar := _mvar_by_step(shunt)) > 1:
            nearest = min(mvar, key=lambda step: abs(mvar[step] - saved))
            if abs(mvar[nearest] - saved) <= SHUNT_ROUNDING_MVAR:
                row["step"], mvar[nearest] = nearest, saved
            steps += [
                {"shunt": len(shunts), "step": step, "admittance": 1j * mvar[step]}
                for step in sorted(mvar)
            ]
        shunts.append(row)
    return shunts, steps


def _mvar_by_step(shunt: Record) -> dict[int, float]:
    """A switched shunt's Mvar at 1 pu with each number of steps in, its blocks taken in order.

    Where it has both reactors and capacitors, the reactors' steps count below zero.
    """
    sizes: list[float] = []
    for block in range(1, 9):
        if not (shunt[f"n{block}"] and shunt[f"b{block}"]):
            break
        if not 0 < shunt[f"n{block}"] <= 1000:
            raise shunt.error(
                f"N{block} is {shunt[f'n{block}']}, but a number of steps must be from 1 to 1000"
            )
        sizes += [shunt[f"b{block}"]] * shunt[f"n{block}"] * (shunt[f"s{block}"] != 0)
    reactors, capacitors = [b for b in sizes if b < 0], [b for b in sizes if b > 0]
    mvar = {0: 0.0}
    for sign, bank in ((-1 if capacitors else 1, reactors), (1, capacitors)):
        mvar |= {sign * count: total for count, total in enumerate(np.cumsum(bank).tolist(), 1)}
    return mvar


def _units(case: Case, buses: RawBuses, substations: Substations) -> Iterator[TableRow]:
    """Yields the machines. The first one in service at each swing bus is a slack.

    If a swing bus has no machine in service, one without limits is added.
    """
    swings = {bus["ibus"] for bus in buses.records if bus["ide"] == SWING_BUS}
    for unit in case.records["generator"]:
        number, machine, bus_type = unit["ibus"], unit["machid"], buses.of(unit)["ide"]
        on = unit["stat"] != 0 and bus_type != LOAD_BUS
        mw, mvar, least, most = unit["pg"], unit["qg"], unit["qb"], unit["qt"]
        fixed_factor = unit["wmod"] == 3
        if unit["wmod"] in (2, 3):  # a power factor gives its Mvar limits, or its Mvar
            mvar_at_factor = mw * np.tan(np.arccos(np.clip(unit["wpf"], -1, 1)))
            least, most, mvar = (
                -abs(mvar_at_factor),
                abs(mvar_at_factor),
                mvar_at_factor if fixed_factor else mvar,
            )
        if slack := on and number in swings:
            swings.remove(number)
        regulates = slack or (bus_type != LOAD_BUS and not fixed_factor and most > least)
        if regulates and on and not unit["vs"] > 0:
            raise unit.error(f"the voltage set-point VS is {unit['vs']:g}")
        remote = bus_type == GENERATOR_BUS and unit["ireg"] != number
        yield {
            "at": substations.row("generator", unit, machine),
            "name": f"gen {number}" + ("" if machine == "1" else f"#{machine}"),
            "local_id": machine,
            "kind": "renewable" if unit["wmod"] in (1, 2, 3) else "",
            "p_mw": mw,
            "q_mvar": most if most == least and not fixed_factor and not slack else mvar,
            "min_mw": unit["pb"] if unit["pb"] > -NO_LIMIT else min(mw, 0.0),
            "max_mw": np.inf if unit["pt"] == NO_LIMIT else unit["pt"],
            "min_mvar": least,
            "max_mvar": most,
            "in_service": on,
            "slack": slack,
            "regulates": regulates,
            "vm_pu": unit["vs"],
            "regulated": buses.rows.get(unit["ireg"], -1) if remote else -1,
            "mvar_share": unit["rmpct"] or 100.0,
        }
    for number in sorted(swings):
        yield {
            "at": buses.rows[number],
            "name": f"swing {number}",
            "local_id": "swing",
            "min_mw": -np.inf,
            "slack": True,
            "regulates": True,
            "vm_pu": buses.records[buses.rows[number]]["vm"] or 1.0,
        }


def _link(line: Record, substations: Substations, bus_rows: list[TableRow]) -> TableRow:
    """Returns a two-terminal DC line as a link, and adds its converters' Mvar to `bus_rows`."""
    start, end = (substations.row("twotermdc", line, line["name"], key) for key in ("ipr", "ipi"))
    link: TableRow = {"start": start, "end": end, "in_service": line["mdc"] != 0}
    if line["mdc"] == 0 and not line.get("vschd", 0) > 0:
        return link
    current_ka, inverter_kv = _dc_operating_point(line)
    sent = (inverter_kv + line["rdc"] * current_ka) * current_ka
    received = inverter_kv * current_ka
    if link["in_service"]:
        for row, side, mw in ((start, "r", sent), (end, "i", received)):
            bus_rows[row]["power"] = bus_rows[row].get("power", 0j) - 1j * _converter_mvar(
                line, side, mw
            )
    return link | {"p_mw": sent, "loss_share": 1 - received / sent if sent else 0.0}


def _dc_operating_point(line: Record) -> tuple[float, float]:
    """The current in kA, and the inverter's voltage in kV.

    The scheduled voltage VSCHD is the inverter's voltage plus RCOMP times the current. If MDC is 2,
    SETVL is the current in A. Otherwise it is the MW at the rectifier, or at the inverter if it is
    negative.
    """
    setting, kv, compounding = line["setvl"], line["vschd"], line["rcomp"]
    resistance = (line["rdc"] if setting > 0 else 0.0) - compounding
    discriminant = kv**2 + 4 * resistance * abs(setting)
    if not kv > 0 or (line["mdc"] != 2 and discriminant < 0):
        raise line.error(f"the DC line cannot carry its SETVL at a VSCHD of {kv:g} kV")
    if line["mdc"] == 2:
        current_ka = abs(setting) / 1000
    else:
        current_ka = 2 * abs(setting) / (kv + np.sqrt(discriminant))
    return current_ka, kv - compounding * current_ka


def _converter_mvar(line: Record, side: str, mw: float) -> float:
    """Returns the Mvar that a line-commutated converter draws at its mid-range firing angle.

    With n bridges of reactance X, cos φ = Vd / Vd0, where Vd = Vd0 cos α - 3 n X Id / π.
    """
    kv, factor = line["vschd"], USUAL_CONVERTER_POWER_FACTOR
    keys = [key + side for key in ("nb", "anmx", "anmn", "xc")]
    if all(key in line for key in keys):
        bridges, most, least, reactance = (line[key] for key in keys)
        angle = least if most >= 60 else (most + least) / 2  # 90 stands for no limit
        drop = 3 * bridges * reactance * (mw / kv) / np.pi
        factor = np.cos(np.radians(angle)) * kv / (kv + abs(drop))
    return float(abs(mw) * np.tan(np.arccos(factor)))


def _with_saved_injections(grid: Grid, unmodelled: int, name: str) -> Grid:
    """Derives the converters' Mvar and unmodelled devices' injections from the saved voltages.

    This is done only if the saved voltages balance at all other buses. `unmodelled` is the number
    of lines in the file that describe such devices. Each can explain a mismatch at up to two buses.
    """
    network = to_network(grid, name)
    bus_branch, nodes = network.bus_branch, network.row_node
    units = grid.units.query("regulates and in_service")
    error = mismatch(network, saved_voltages(grid, nodes))
    error -= 1j * (
        node_incidence(nodes[units["at"]], bus_branch.node_count) @ units["q_mvar"].to_numpy()
    )
    noise = LEAST_MISMATCH_MVA + VOLTAGE_ROUNDING_PU * np.abs(bus_branch.admittance.diagonal())
    terminals = nodes[grid.links.query("in_service")[["start", "end"]].to_numpy(int)]
    converter = np.isin(np.arange(bus_branch.node_count), terminals) & (np.abs(error.real) < noise)
    device = ~converter & ~(np.abs(error) < noise)
    if device.sum() > 2 * unmodelled or not np.isfinite(error).all():
        return grid
    live, first_rows = np.unique(nodes, return_index=True)
    power = grid.buses["power"].to_numpy().copy()
    power[first_rows[live >= 0]] += np.where(device, error, 1j * error.imag * converter)
    notes = list(grid.notes)
    if device.any():
        notes.append(
            "in place of the devices that are left out, these buses keep the injection that "
            f"their saved voltages imply: {listed(np.array(bus_branch.node_names)[device])}"
        )
    return replace(grid, buses=grid.buses.assign(power=power), notes=notes)


def _approximations(case: Case, buses: RawBuses, units: list[TableRow]) -> Iterator[str]:
    """Yields a note for everything that is not modelled as PSS/E would model it."""

    def live(section: str) -> list[Record]:
        return [record for record in case.records[section] if record["stat"] != 0]

    windings = [
        (transformer, number, abs(transformer[key]))
        for transformer in live("transformer")
        for number, key in enumerate(("ibus", "jbus", "kbus"), 1)
        if transformer[key]
    ]
    tables = {0, *(point["itable"] for point in case.records["impcor"])}
    lists = {
        "the swing bus has no unit in service, so one without limits is added:": [
            unit["name"] for unit in units if unit["local_id"] == "swing"
        ],
        "loads that depend on voltage are taken as constant, at the saved voltage, at bus": [
            load["ibus"] for load in live("load") if any(load[k] for k in ("ip", "iq", "yp", "yq"))
        ],
        f"switched shunts stay as saved{model.UNLESS_ASKED}, at bus": [
            shunt["ibus"] for shunt in live("swshunt") if shunt["modsw"] in VOLTAGE_MODES
        ],
        "switched shunts that regulate no voltage always stay as saved, at bus": [
            shunt["ibus"] for shunt in live("swshunt") if shunt["modsw"] not in (0, *VOLTAGE_MODES)
        ],
        f"taps and phase shifts stay as saved{model.UNLESS_ASKED}, at bus": [
            bus for transformer, number, bus in windings if transformer[f"cod{number}"] in REGULATES
        ],
        "taps that regulate Mvar or a DC line always stay as saved, at bus": [
            bus for transformer, number, bus in windings if transformer[f"cod{number}"] in (2, 4)
        ],
        "the file lacks the impedance correction table of the winding at bus": [
            bus
            for transformer, number, bus in windings
            if transformer[f"tab{number}"] not in tables
        ],
        "bypassed branches have no impedance:": [
            f"{line['ibus']}-{abs(line['jbus'])}" for line in live("acline") if line["bp"]
        ],
        "DC lines keep their converters' Mvar and their share of losses, whatever they carry:": [
            f"{line['ipr']}-{line['ipi']}" for line in case.records["twotermdc"] if line["mdc"]
        ],
        "as in PSS/E, machines at a bus of type 1 do not run, whatever their status, at bus": [
            unit["ibus"] for unit in live("generator") if buses.of(unit)["ide"] == LOAD_BUS
        ],
    }
    for note, names in lists.items():
        if names:
            yield f"{note} {listed(map(str, dict.fromkeys(names)))}"
