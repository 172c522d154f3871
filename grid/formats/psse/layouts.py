"""What PSS/E's network files hold: their sections, the fields of each version, and the defaults.

Sections and fields have the names that RAWX gives them.
"""

from functools import cache
from typing import Any

OLDEST, NEWEST = 29, 36

# For each section, in the order of version 36: its title, the first version that has it, and a
# pattern for its name in the comment at its start or end.
SECTIONS = {
    "system": ("SYSTEM-WIDE", 34, "SYSTEM.WIDE"),
    "bus": ("BUS", 29, "BUS"),
    "load": ("LOAD", 29, "LOAD(?! TYPE)"),
    "fixshunt": ("FIXED SHUNT", 31, "FIXED"),
    "voltagedroop": ("VOLTAGE DROOP CONTROL", 36, "VOLTAGE DROOP"),
    "generator": ("GENERATOR", 29, "GEN"),
    "swdratset": ("SWITCHING DEVICE RATING SET", 36, "SWITCHING DEVICE RATING"),
    "acline": ("BRANCH", 29, "BRANCH|NON.?TRANSFORMER"),
    "sysswd": ("SYSTEM SWITCHING DEVICE", 34, "SYSTEM SWITCHING"),
    "transformer": ("TRANSFORMER", 29, "TRANSFORMER(?! IMP| ADJ)"),
    "area": ("AREA", 29, "AREA"),
    "twotermdc": ("TWO-TERMINAL DC", 29, "(TWO|2).TERMINAL"),
    "vscdc": ("VSC DC LINE", 29, "VSC|VOLTAGE SOURCE"),
    "impcor": ("IMPEDANCE CORRECTION", 29, "(TRANSFORMER )?IMPEDANCE"),
    "ntermdc": ("MULTI-TERMINAL DC", 29, "MULTI.TERMINAL"),
    "msline": ("MULTI-SECTION LINE", 29, "MULTI.SECTION"),
    "zone": ("ZONE", 29, "ZONE"),
    "iatrans": ("INTER-AREA TRANSFER", 29, "INTER.AREA"),
    "owner": ("OWNER", 29, "OWNER"),
    "facts": ("FACTS DEVICE", 29, "FACTS"),
    "swshunt": ("SWITCHED SHUNT", 29, "SWITCHED"),
    "gne": ("GNE", 32, "GNE"),
    "indmach": ("INDUCTION MACHINE", 33, "INDUCTION"),
    "loadtype": ("LOAD TYPE", 36, "LOAD TYPE"),
    "interface": ("INTERFACE", 36, "INTERFACE(?! EL)"),
    "interfaceelement": ("INTERFACE ELEMENT", 36, "INTERFACE EL"),
    "sub": ("SUBSTATION", 34, "SUBSTATION"),
}
# The sections that play no part in a power flow with fixed controls.
NOT_ELECTRICAL = {
    *("system", "general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "swdratnam"),
    *("area", "msline", "zone", "iatrans", "owner", "loadtype"),
}


def section_order(version: int) -> list[str]:
    order = [section for section, (_, first, _) in SECTIONS.items() if version >= first]
    if version < 31:
        order.remove("swshunt")
        order.insert(order.index("vscdc") + 1, "swshunt")
    return order


def _each(pattern: str, count: int) -> str:
    return " ".join(pattern.format(number) for number in range(1, count + 1))


_OWNERS = _each("o{0} f{0}", 4)
_RATINGS = _each("rate{}", 12)
_STEPS = _each("n{0} b{0}", 8)
_BLOCKS = _each("s{0} n{0} b{0}", 8)
_MACHINE = "mbase zr zx rt xt gtap stat rmpct pt pb"
_TAPS = "rma rmi vma vmi ntp tab"
# The fields of each kind of line, keyed by the first version that has that layout. Fields after the
# last one that gridmargin uses are not listed.
LAYOUTS = {
    "caseid": {29: "ic sbase rev xfrrat nxfrat"},
    "bus": {
        29: "ibus name baskv ide gl bl area zone vm va",
        31: "ibus name baskv ide area zone owner vm va nvhi nvlo evhi evlo",
    },
    "load": {
        29: "ibus loadid stat area zone pl ql ip iq yp yq",
        34: "ibus loadid stat area zone pl ql ip iq yp yq owner scale intrpt dgenp dgenq dgenm",
    },
    "fixshunt": {29: "ibus shntid stat gl bl"},
    "generator": {
        29: f"ibus machid pg qg qt qb vs ireg {_MACHINE} {_OWNERS} wmod wpf",
        35: f"ibus machid pg qg qt qb vs ireg nreg {_MACHINE} baslod {_OWNERS} wmod wpf",
    },
    "swdratset": {29: "rsetnam desc rate1 rate2"},
    "acline": {
        29: "ibus jbus ckt rpu xpu bpu rate1 rate2 rate3 gi bi gj bj stat",
        34: f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat",
        36: f"ibus jbus ckt rpu xpu bpu name {_RATINGS} gi bi gj bj stat bp",
    },
    "sysswd": {
        29: f"ibus jbus ckt xpu {_RATINGS} stat nstat met stype name",
        36: "ibus jbus ckt xpu rsetnam stat nstat met stype name",
    },
    "transformer": {
        29: f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} vecgrp zcod"
    },
    "impedances": {29: "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1"},
    "winding": {
        29: f"windv nomv ang rate1 rate2 rate3 cod cont {_TAPS}",
        34: f"windv nomv ang {_RATINGS} cod cont {_TAPS}",
        35: f"windv nomv ang {_RATINGS} cod cont node {_TAPS}",
    },
    "twotermdc": {29: "name mdc rdc setvl vschd vcmod rcomp"},
    "rectifier": {29: "ipr nbr anmxr anmnr rcr xcr"},
    "inverter": {29: "ipi nbi anmxi anmni rci xci"},
    "swshunt": {
        29: f"ibus modsw vswhi vswlo swreg rmidnt binit {_STEPS}",
        30: f"ibus modsw vswhi vswlo swreg rmpct rmidnt binit {_STEPS}",
        32: f"ibus modsw adjm stat vswhi vswlo swreg rmpct rmidnt binit {_STEPS}",
        35: f"ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit {_BLOCKS}",
        36: f"ibus shntid modsw adjm stat vswhi vswlo swreg nreg rmpct rmidnt binit name {_BLOCKS}",
    },
    "sub": {29: "isub name"},
    "subnode": {29: "inode name ibus stat"},
    "subswd": {
        29: "inode jnode swdid name type stat nstat xpu rate1 rate2",
        36: "inode jnode swdid name type stat nstat xpu rsetnam",
    },
    "subterm": {29: "ibus inode type jbus kbus eqid"},
}


@cache
def field_names(kind: str, version: int) -> list[str]:
    """The fields of this kind of line, in order."""
    return LAYOUTS[kind][max(first for first in LAYOUTS[kind] if first <= version)].split()


def of_winding(field: str, winding: int) -> str:
    """The name of a winding's field in a transformer's record."""
    return f"wdg{winding}{field}" if field.startswith("rate") else f"{field}{winding}"


def _all(default: Any, fields: str) -> dict[str, Any]:
    return dict.fromkeys(fields.split(), default)


# Each field has the type of its default. A bare type means that PSS/E has no default for the field,
# or one that depends on other fields.
_WINDING = _all(0.0, "nomv ang rate1 rate2") | _all(0, "cod cont tab") | {"windv": float}
_WINDING |= {"rma": 1.1, "rmi": 0.9, "vma": 1.1, "vmi": 0.9, "ntp": 33}
_CIRCUIT = {"ibus": int, "jbus": int, "ckt": "1", "name": "", "stat": 1}
DEFAULTS: dict[str, dict[str, Any]] = {
    "caseid": {"sbase": 100.0, "rev": 0.0, "xfrrat": 0.0, "nxfrat": 0.0},
    "bus": {"ibus": int, "vm": 1.0, "nvhi": 1.1, "nvlo": 0.9, "evhi": float, "evlo": float}
    | _all(1, "ide area zone")
    | _all(0.0, "baskv va gl bl"),
    "load": {"ibus": int, "loadid": "1", "stat": 1, "dgenm": 0}
    | _all(0.0, "pl ql ip iq yp yq dgenp dgenq"),
    "fixshunt": {"ibus": int, "shntid": "1", "stat": 1, "gl": 0.0, "bl": 0.0},
    "generator": {"ibus": int, "machid": "1", "stat": 1, "ireg": 0, "wmod": 0, "rmpct": 100.0}
    | _all(0.0, "pg qg")
    | _all(1.0, "vs wpf")
    | _all(9999.0, "qt pt")
    | _all(-9999.0, "qb pb"),
    "swdratset": {"rsetnam": "", "rate1": 0.0, "rate2": 0.0},
    "acline": _CIRCUIT | {"xpu": float, "bp": 0} | _all(0.0, "rpu bpu rate1 rate2 gi bi gj bj"),
    "sysswd": _CIRCUIT | {"xpu": 1e-4, "rsetnam": "", "rate1": 0.0, "rate2": 0.0},
    "transformer": _CIRCUIT
    | _all(0, "kbus zcod")
    | _all(1, "cw cz cm")
    | _all(0.0, "mag1 mag2 r1_2 r2_3 r3_1")
    | _all(float, "x1_2 x2_3 x3_1 sbase1_2 sbase2_3 sbase3_1")
    | {of_winding(field, n): value for n in (1, 2, 3) for field, value in _WINDING.items()},
    "twotermdc": {"name": "", "mdc": 0, "rcomp": 0.0, "ipr": int, "ipi": int}
    | _all(float, "rdc setvl vschd nbr anmxr anmnr xcr nbi anmxi anmni xci"),
    "impcor": {"itable": int, "tap": 0.0, "refact": 0.0, "imfact": 0.0},
    "swshunt": {"ibus": int, "shntid": "1", "modsw": 1, "stat": 1, "binit": 0.0}
    | {"vswhi": 1.0, "vswlo": 1.0, "swreg": 0}
    | _all(1, _each("s{}", 8))
    | _all(0, _each("n{}", 8))
    | _all(0.0, _each("b{}", 8)),
    "sub": {"isub": int, "name": ""},
    "subnode": {"isub": int, "inode": int, "name": "", "ibus": int, "stat": 1},
    "subswd": {"isub": int, "inode": int, "jnode": int, "swdid": "1", "type": 1, "stat": 1}
    | _all("", "name rsetnam")
    | _all(0.0, "rate1 rate2"),
    "subterm": {"isub": int, "inode": int, "type": "", "ibus": int, "eqid": "1"}
    | _all(0, "jbus kbus"),
}
