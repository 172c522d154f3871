"""A PSS/E RAW file, versions 32 to 35, as a bus-branch Case."""

import re
from collections.abc import Iterator

import numpy as np

from ....common.wording import listed
from ...model.grid import BRANCHES, BUSES, LINKS, LOADS, SHUNTS, UNITS, Grid, table
from ..files import decoded
from .branches import branch_rows, own_id
from .dc import converter_mvar, link_row, with_saved_devices
from .text import Record, labelled, raw_header, records

NO_LIMIT = 9999  # PSS/E's default for a unit's MW
LEFT_OUT = re.compile(r"PSS/E (.+) section \((\d+) record")
NOT_ELECTRICAL = re.compile("ZONE|OWNER|INTER-AREA|MULTI-SECTION")
SUBSTATIONS = "the switches inside substations are not used: each bus is as its record has it"


def read_raw(content: bytes, name: str) -> Grid:
    text = decoded(content)
    version, *by_current = raw_header(text, name)
    text, has_substations = labelled(text, version, name)
    raw, remarks = records(text, "psse", name)
    buses = {bus["id"]: bus for bus in raw["buses"]}
    rows = {number: row for row, number in enumerate(buses)}
    stars = {"name": [""] * len(raw["transformers_3w"])}
    bus_table = table(BUSES, [_bus(bus) for bus in buses.values()], stars)
    for line in filter(lambda line: line["in_service"], raw["hvdc"]):
        for side, end, mw in (("rectifier", "from", "pf"), ("inverter", "to", "pt")):
            bus_table.loc[rows[line[end]], "power"] -= 1j * converter_mvar(line, side, line[mw])
    sections = (LEFT_OUT.match(remark["message"]) for remark in remarks)
    left_out = {s[1]: int(s[2]) for s in sections if s and not NOT_ELECTRICAL.match(s[1])}
    units = list(_units(raw, buses, rows))
    case = Grid(
        buses=bus_table,
        branches=table(BRANCHES, list(branch_rows(raw, rows, *by_current))),
        units=table(UNITS, units),
        loads=table(LOADS, [_load(load, buses, rows) for load in raw["loads"]]),
        shunts=table(SHUNTS, [_shunt(shunt, rows) for shunt in raw["shunts"]]),
        links=table(LINKS, [link_row(line, rows) for line in raw["hvdc"]]),
        solved=len({bus["va"] for bus in buses.values() if bus["kind"] != "ISOLATED"}) > 1,
        notes=[
            *(f"the {section} data is not modelled, and is left out" for section in left_out),
            *_approximations(raw, buses, units),
            *[SUBSTATIONS] * has_substations,
            *_other_remarks(remarks),
        ],
    )
    if case.solved and (left_out or len(case.links)):
        return with_saved_devices(case, sum(left_out.values()), name)
    return case


def _bus(bus: Record) -> Record:
    return {
        "name": str(bus["id"]),
        "area": str(bus["area"]),
        "zone": str(bus["zone"]),
        "base_kv": bus["base_kv"],
        "in_service": bus["kind"] != "ISOLATED",
        "vm_pu": bus["vm"],
        "va_degree": bus["va"],
        "min_vm_pu": bus["vmin"],
        "max_vm_pu": bus["vmax"] or np.inf,
    }


def _load(load: Record, buses: dict[int, Record], rows: dict[int, int]) -> Record:
    power, voltage = {"p": load["p"], "q": load["q"]}, buses[load["bus"]]["vm"] or 1.0
    if model := load.get("voltage_model"):
        laws = list(enumerate(("power", "current", "impedance")))
        power = {k: sum(model[f"{k}_constant_{law}"] * voltage**n for n, law in laws) for k in "pq"}
    return {
        "at": rows[load["bus"]],
        "id": own_id(load),
        "p_mw": power["p"],
        "q_mvar": power["q"],
        "in_service": load["in_service"],
    }


def _shunt(shunt: Record, rows: dict[int, int]) -> Record:
    return {
        "at": rows[shunt["bus"]],
        "id": own_id(shunt),
        "admittance": complex(shunt["g"], shunt["b"]),
        "switched": bool(shunt.get("control")),
        "in_service": shunt["in_service"],
    }


def _units(raw: Record, buses: dict[int, Record], rows: dict[int, int]) -> Iterator[Record]:
    details = {
        entry["component"]["local_id"]: entry["properties"]
        for entry in (raw.get("detailed_connectivity") or {}).get("component_metadata", [])
        if entry["component"]["component_type"] == "generator"
    }
    swings = {number for number, bus in buses.items() if bus["kind"] == "REF"}
    for unit in raw["generators"]:
        number, detail, on = unit["bus"], details.get(unit["uid"], {}), unit["in_service"]
        machine, mw, mvar = detail.get("psse_eqid", "1").strip(), unit["pg"], unit["qg"]
        least, most, wind_mode = unit["qmin"], unit["qmax"], float(detail.get("psse_wmod", 0))
        if wind_mode in (2, 3):  # its Mvar limits, or its Mvar, follow from a power factor
            reach = mw * np.tan(np.arccos(np.clip(float(detail.get("psse_wpf", 1)), -1, 1)))
            least, most, mvar = -abs(reach), abs(reach), reach if wind_mode == 3 else mvar
        slack = on and number in swings
        swings -= {number} if slack else set()
        able = buses[number]["kind"] != "PQ" and wind_mode != 3 and most > least
        remote = unit.get("regulated_bus") if buses[number]["kind"] == "PV" else None
        yield {
            "at": rows[number],
            "name": f"gen {number}" + ("" if machine == "1" else f"#{machine}"),
            "id": machine,
            "p_mw": mw,
            "q_mvar": most if most == least and wind_mode != 3 and not slack else mvar,
            "min_mw": unit["pmin"] if unit["pmin"] > -NO_LIMIT else min(mw, 0.0),
            "max_mw": np.inf if unit["pmax"] == NO_LIMIT else unit["pmax"],
            "min_mvar": least,
            "max_mvar": most,
            "in_service": on,
            "slack": slack,
            "regulates": slack or able,
            "vm_pu": unit["vg"],
            "regulated": rows.get(remote or 0, -1),
            "mvar_share": float(detail.get("psse_rmpct", 100)) or 100.0,
        }
    for number in sorted(swings):
        yield {
            "at": rows[number],
            "name": f"swing {number}",
            "min_mw": -np.inf,
            "slack": True,
            "regulates": True,
            "vm_pu": buses[number]["vm"] or 1.0,
        }


def _approximations(raw: Record, buses: dict[int, Record], units: list[Record]) -> Iterator[str]:
    def live(kind: str) -> list[Record]:
        found = (record.get("value", record) for record in raw[kind])
        return [record for record in found if record["in_service"]]

    def adjusts(record: Record) -> bool:
        control = record.get("control") or {}
        return control.get("enabled", True) and control.get("mode") not in (None, "fixed", "locked")

    def is_narrower(bus: Record) -> bool:
        limits = bus.get("evlo") or bus["vmin"], bus.get("evhi") or bus["vmax"]
        return limits != (bus["vmin"], bus["vmax"])

    windings = [w for transformer in live("transformers_3w") for w in transformer["windings"]]
    lists = {
        "the swing bus has no unit in service, so one without limits is added:": [
            unit["name"] for unit in units if "id" not in unit
        ],
        "loads that depend on voltage are taken as constant, at the saved voltage, at bus": [
            load["bus"] for load in live("loads") if _varies(load.get("voltage_model") or {})
        ],
        "switched shunts stay as saved, at bus": [s["bus"] for s in live("shunts") if adjusts(s)],
        "taps and phase shifts stay as saved, at bus": [
            b.get("from", b.get("bus")) for b in live("branches") + windings if adjusts(b)
        ],
        "DC lines keep their converters' Mvar and their share of losses, whatever they carry:": [
            f"{line['from']}-{line['to']}" for line in live("hvdc")
        ],
        "units at load buses inject their saved MW and Mvar, at bus": [
            unit["bus"] for unit in live("generators") if buses[unit["bus"]]["kind"] == "PQ"
        ],
        "the normal voltage limits hold after a contingency too, not the emergency ones, at bus": [
            number for number, bus in buses.items() if is_narrower(bus)
        ],
    }
    for note, names in lists.items():
        if names:
            yield f"{note} {listed(map(str, dict.fromkeys(names)))}"


def _varies(model: Record) -> bool:
    return any(value for key, value in model.items() if key.endswith(("_current", "_impedance")))


def _other_remarks(remarks: list[Record]) -> Iterator[str]:
    """powerio's warnings, but those on whole sections, substations and PSS/E's solver settings."""
    messages = [
        remark["message"]
        for remark in remarks
        if remark["severity"] in ("warning", "error")
        and not LEFT_OUT.match(remark["message"])
        and not re.search("system wide|detailed connectivity", remark["message"])
    ]
    if messages:
        yield f"the reader warns: {listed(messages, 3)}"
