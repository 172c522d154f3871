"""A network file as pandapower alone sees it, for the bisection. It imports no gridmargin."""

import re
import warnings
from copy import deepcopy
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc

SIDES = {
    "line": ("from", "to"),
    "trafo": ("hv", "lv"),
    "impedance": ("from", "to"),
    "trafo3w": ("hv", "mv", "lv"),
}


class Branch(NamedTuple):
    kind: str
    index: int
    sides: dict  # bus name -> the side's name in pandapower's tables


def matpower_tables(path):
    """Good enough for the tidy files in the public data."""
    text = re.sub(r"%.*", "", path.read_text())
    case = {"version": "2", "baseMVA": float(re.search(r"baseMVA = ([\d.]+)", text)[1])}
    for table in ("bus", "gen", "branch"):
        body = re.search(rf"mpc\.{table} = \[(.*?)\]", text, re.DOTALL)[1]
        case[table] = np.array(
            [row.split() for row in re.split("[;\n]", body) if row.split()], float
        )
    return case


def _from_matpower(path):
    case = matpower_tables(path)
    case["bus"][:, 9] = 100  # with one voltage level, pandapower leaves each tap at its from-bus
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        net = from_ppc(deepcopy(case))
    net.bus["name"] = case["bus"][:, 0].astype(int)
    net.bus["zone"] = case["bus"][:, 6].astype(int)
    # pandapower makes a bus's second unit a static generator. In MATPOWER it regulates too.
    setpoints = dict(zip(case["gen"][:, 0], case["gen"][:, 5], strict=True))
    regulated = {*net.gen.bus, *net.ext_grid.bus}
    for unit in net.sgen[net.sgen.bus.isin(regulated)].itertuples():
        kept = ("min_q_mvar", "max_q_mvar", "max_p_mw", "in_service")
        limits = {key: getattr(unit, key) for key in kept}
        pp.create_gen(net, unit.bus, unit.p_mw, setpoints[net.bus.name[unit.bus]], **limits)
        net.sgen = net.sgen.drop(unit.Index)
    lookup = net._from_ppc_lookups["branch"]
    order = list(zip(lookup.element_type, lookup.element.astype(int), strict=True))
    normal = np.where(case["branch"][:, 5] > 0, case["branch"][:, 5], np.inf)
    return net, order, (normal, np.where(case["branch"][:, 6] > 0, case["branch"][:, 6], normal))


class PandapowerGrid:
    def __init__(self, path):
        if path.suffix == ".m":
            self.net, order, self._mva_ratings = _from_matpower(path)
        else:
            self.net, self._mva_ratings = pp.from_json(path), None
            order = [(kind, index) for kind in SIDES for index in self.net[kind].index]
        self.names = self.net.bus.name.astype(str)
        self.areas = self.net.bus.zone.astype(str).str.removesuffix(".0")
        self.branches = [
            Branch(kind, i, {self.names[self.net[kind].at[i, f"{s}_bus"]]: s for s in SIDES[kind]})
            for kind, i in order
        ]
        self._rows = {
            kind: (
                [row for row, branch in enumerate(self.branches) if branch.kind == kind],
                [branch.index for branch in self.branches if branch.kind == kind],
            )
            for kind in {branch.kind for branch in self.branches}
        }

    def buses(self, region):
        areas, names = ([str(x) for x in region.get(key, [])] for key in ("areas", "buses"))
        return self.net.bus.index[self.areas.isin(areas) | self.names.isin(names)]

    def circuits(self, name):
        """The branches that FROM-TO[#N] means, each with its side at FROM."""
        pair, _, number = name.partition("#")
        start, end = pair.split("-")
        found = [(b, b.sides[start]) for b in self.branches if {start, end} <= b.sides.keys()]
        return [found[int(number) - 1]] if number else found

    def elements(self, name):
        """The table and index of each circuit of a branch, or of `unit gen BUS`."""
        if not name.startswith("unit gen "):
            return [(branch.kind, branch.index) for branch, _ in self.circuits(name)]
        bus, _, number = name.removeprefix("unit gen ").partition("#")
        here = self.net.gen.index[self.names[self.net.gen.bus].to_numpy() == bus]
        return [("gen", here[int(number or 1) - 1])]

    def pairs(self):
        """The bus names at the ends of each branch that is in service."""
        live = [b for b in self.branches if self.net[b.kind].in_service[b.index]]
        return [pair for branch in live for pair in combinations(branch.sides, 2)]

    def flows_and_loadings(self, after_outage):
        """From the last power flow: each branch's MW at its first side, and its loading."""
        flows, loadings = np.zeros((2, len(self.branches)))
        for kind, (rows, indices) in self._rows.items():
            result = self.net[f"res_{kind}"].loc[indices]
            flows[rows] = result[f"p_{SIDES[kind][0]}_mw"]
            if self._mva_ratings:
                mva = [np.hypot(result[f"p_{s}_mw"], result[f"q_{s}_mvar"]) for s in SIDES[kind]]
                loadings[rows] = np.max(mva, axis=0) / self._mva_ratings[after_outage][rows]
            elif "loading_percent" in result:
                loadings[rows] = result.loading_percent / 100
        return np.nan_to_num(flows), np.nan_to_num(loadings)
