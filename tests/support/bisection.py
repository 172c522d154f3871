"""Transfer capability the slow way, by bisection over pandapower.runpp. It imports no gridmargin.

It follows docs/transfer-capability.md, for a network as saved in which every unit is
dispatchable but those that `fixed_units` names.
"""

from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

UNIT_KINDS = ("ext_grid", "gen", "sgen")
VOLTAGE_TABLES = ("res_bus", "res_line", "res_trafo3w", "res_xward")
Q_LIMITS = ["min_q_mvar", "max_q_mvar"]
PROBE_MW = 0.1


class State(NamedTuple):
    flows: np.ndarray
    loadings: np.ndarray
    outside: np.ndarray  # how far each bus is below its floor, then above its ceiling


class Bisection:
    """`flowgate` and `transfer` are those parts of a study file, as plain dictionaries."""

    def __init__(self, grid, flowgate, transfer, fixed_units=(), tolerance_mw=0.05):
        self.grid, self.net, self.flowgate = grid, grid.net, flowgate
        self.limits = transfer.get("limits", ["thermal", "voltage", "reactive", "active"])
        self.shift = transfer.get("shift", "output")
        self.min_sensitivity = transfer.get("min_sensitivity", 0.05)
        self.fixed_units, self.tolerance_mw = fixed_units, tolerance_mw
        own = [branch for name in flowgate["branches"] for branch, _ in grid.circuits(name)]
        self.own = np.array([branch in own for branch in grid.branches])
        self.start, self.moved_limits = {}, np.zeros((len(self.net.gen), 2), bool)

    def run(self):
        saved = {kind: self.net[kind].copy() for kind in ("load", "gen", "sgen")}
        assert self._power_flow(), "the base case has no solution"
        self.base_start, flow = self.start, self._metered()
        self._choose_participants()
        results = [(*self._largest(None), None)]
        results += [(*self._largest(name), name) for name in self.flowgate.get("contingencies", [])]
        x, kind, contingency = min(results, key=lambda result: result[0])
        self.start = self.base_start
        cleared = np.isfinite(x) and self._state(x, False) is not None
        ttc = self._metered() if cleared else 0.0
        self.net.update(saved)
        return {
            "flow_mw": flow,
            "ttc_mw": ttc,
            "transfer_mw": x if cleared else None,
            "kind": kind,
            "contingency": " + ".join(contingency)
            if isinstance(contingency, list)
            else contingency,
        }

    def _choose_participants(self):
        net, uniform = self.net, "source" not in self.flowgate
        units = pd.concat(
            {
                kind: net[kind]
                .reindex(columns=["name", "bus", "in_service", "max_p_mw"])
                .assign(output=net[f"res_{kind}"].p_mw)
                for kind in UNIT_KINDS
                if len(net[kind])
            }
        )
        units, loads = units[units.in_service.astype(bool)], net.load[net.load.in_service]
        if not uniform:
            in_source = units.bus.isin(self.grid.buses(self.flowgate["source"]))
            units = units[in_source & ~units.name.isin(self.fixed_units)]
            loads = loads[loads.bus.isin(self.grid.buses(self.flowgate["sink"]))]
        self.units, self.loads = units, loads.copy()
        self.room = (units.max_p_mw - units.output).clip(lower=0).to_numpy(float)
        by_rule = {"output": units.output, "capacity": units.max_p_mw, "headroom": self.room}
        self.weights = np.maximum(np.array(by_rule["output" if uniform else self.shift]), 1e-9)
        output = units.output.clip(lower=0).sum()
        self.source_per_mw = output / loads.p_mw.sum() if uniform else 1.0
        self.least = -min(loads.p_mw.sum(), output / self.source_per_mw)
        self.stops_at_zero = not uniform and self.shift != "output"
        self.most = self.room.sum() / self.source_per_mw if "active" in self.limits else np.inf

    def _shares(self, amount):
        if amount < 0:
            output = self.units.output.clip(lower=0).to_numpy(float)
            return -self._within(output, -amount, self.stops_at_zero)
        return self._within(self.room, amount, "active" in self.limits)

    def _within(self, room, amount, is_limited):
        full = np.zeros(len(self.weights), bool)
        while not full.all():
            free = np.where(full, 0, self.weights)
            left = amount - room[full].sum()
            shares = np.where(full, room, left * free / free.sum())
            if not is_limited or not (shares > room).any():
                return shares
            full |= shares > room
        return room + (amount - room.sum()) * self.weights / self.weights.sum()

    def _runpp(self):
        """Starts from the last solution, which is quicker, and needed close to the nose."""
        options = {"numba": False, "max_iteration": 20, "enforce_q_lims": "reactive" in self.limits}
        self.net.update({table: results.copy() for table, results in self.start.items()})
        try:
            pp.runpp(self.net, init="results" if self.start else "dc", **options)
        except pp.LoadflowNotConverged:
            return False
        return True

    def _power_flow(self):
        """runpp never lets a unit leave a Q limit that it met on the way to the solution, and may
        end with one absorbing all it can below its set-point. Such a limit is moved out of the way.
        If the unit then needs more than it has, no voltage control can hold the state.
        """
        gen, sides = self.net.gen.copy(), np.array([-1, 1])
        limits, moved = gen[Q_LIMITS].to_numpy(float), self.moved_limits
        span, tried = np.diff(limits), np.zeros(moved.shape, int)
        while True:
            self.net.gen[Q_LIMITS] = limits + 20 * span * sides * moved
            solved = self._runpp()
            self.net.gen[Q_LIMITS] = limits
            if not solved:
                return False
            result = self.net.res_gen
            beyond = sides * (result.q_mvar.to_numpy()[:, None] - limits)
            wrong_side = sides * (result.vm_pu - gen.vm_pu).to_numpy()[:, None] > 1e-7
            wrong_side &= gen.in_service.to_numpy()[:, None] & (span > 0)
            wrong_side &= np.abs(beyond) < 1e-3
            stuck, needed = wrong_side & (tried < 2), moved & (beyond > 1e-3)
            if not (stuck | needed).any():
                break
            moved, tried = (moved | stuck) & ~needed, tried + stuck
        if wrong_side.any():
            return False
        self.moved_limits = moved
        self.start = {table: self.net[table].copy() for table in VOLTAGE_TABLES}
        return True

    def _state(self, x, after_outage):
        net, factor = self.net, 1 + x / self.loads.p_mw.sum()
        net.load.loc[self.loads.index, ["p_mw", "q_mvar"]] = self.loads[["p_mw", "q_mvar"]] * factor
        outputs = self.units.output + self._shares(x * self.source_per_mw)
        for kind in {"gen", "sgen"} & set(outputs.index.get_level_values(0)):
            net[kind].loc[outputs[kind].index, "p_mw"] = outputs[kind]
        if not self._power_flow():
            return None
        voltage = net.res_bus.vm_pu
        outside = np.concatenate([net.bus.min_vm_pu - voltage, voltage - net.bus.max_vm_pu]) - 1e-10
        return State(*self.grid.flows_and_loadings(after_outage), outside)

    def _metered(self):
        circuits = [
            found for name in self.flowgate["branches"] for found in self.grid.circuits(name)
        ]
        return sum(self.net[f"res_{b.kind}"].at[b.index, f"p_{side}_mw"] for b, side in circuits)

    def _largest(self, contingency):
        names = [contingency] if isinstance(contingency, str) else contingency or []
        lost = [element for name in names for element in self.grid.elements(name)]
        for kind, index in lost:
            self.net[kind].at[index, "in_service"] = False
        self.start = self.base_start
        result = self._bisect(bool(lost))
        for kind, index in lost:
            self.net[kind].at[index, "in_service"] = True
        return result

    def _bisect(self, after_outage):
        for origin in self.least * np.array([0, 0.05, 0.15, 0.3, 0.5, 0.75, 1]):
            if first := self._state(origin, after_outage):
                break
        else:
            return -np.inf, "collapse"
        probe, start = self._state(origin + PROBE_MW, after_outage), self.start
        aside = np.zeros(len(first.loadings) + len(first.outside), bool)
        while True:
            self.start, self.furthest = start, first
            x, cause = self._follow(origin, first, probe, aside, after_outage)
            remaining = self._violated(first, probe, first, 0, aside)
            remaining &= self._violated(first, probe, self.furthest, -1, aside)
            if x > -np.inf or not remaining.any() or remaining[: len(self.own)][self.own].any():
                return x, cause
            aside |= remaining

    def _follow(self, origin, first, probe, aside, after_outage):
        def kind(state, moved):
            violated = self._violated(first, probe, state, moved, aside)
            is_thermal = violated[: len(self.own)].any()
            return "thermal" if is_thermal else "voltage" if violated.any() else None

        def broken(x):
            if not (state := self._state(x, after_outage)):
                return "collapse"
            self.furthest = state
            return kind(state, x - origin)

        step, low, high = 100.0, origin, origin
        if cause := kind(first, 0):
            while found := broken(low := max(high - step, self.least)):
                if found == "collapse" and high - low > self.tolerance_mw:
                    step = (high - low) / 2  # The reduction goes on as far as there is a solution.
                    continue
                if low == self.least or found == "collapse":
                    return -np.inf, cause
                high, cause, step = low, found, 2 * step
        else:
            while not (cause := broken(high := min(low + step, self.most))):
                if high == self.most:
                    return high, "active"
                low, step = high, 2 * step
        # At the nose the flow grows as the square root of the transfer, so that takes more care.
        while high - low > self.tolerance_mw / (100 if cause == "collapse" else 1):
            middle = (low + high) / 2
            if found := broken(middle):
                high, cause = middle, found
            else:
                low = middle
        return low, cause

    def _violated(self, first, probe, state, moved, aside):
        """Marks the limits that count and are broken: the branches', and then the buses'."""
        heading = np.sign(state.flows)
        least = np.where(self.own, 1e-4, max(self.min_sensitivity, 1e-4))
        branches = heading * (probe.flows - first.flows) / PROBE_MW >= least
        buses = (probe.outside - first.outside) / PROBE_MW * 100 > 0.002
        buses &= ~aside[len(branches) :]
        if moved > 0:
            branches |= heading * (state.flows - first.flows) / moved >= least
            buses |= state.outside > first.outside + np.where(first.outside > 0.01, 0.01, 2e-7)
        branches &= (state.loadings > 1) & ~aside[: len(branches)] & ("thermal" in self.limits)
        return np.concatenate([branches, buses & (state.outside > 0) & ("voltage" in self.limits)])
