"""Transfer capability by bisection over OpenLoadFlow and its controls. It imports no gridmargin."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pypowsybl

PRECISE = {"newtonRaphsonConvEpsPerEq": "1e-7", "slackBusPMaxMismatch": "1e-3"}
IN_STEPS = {
    "transformerVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "shuntVoltageControlMode": "INCREMENTAL_VOLTAGE_CONTROL",
    "phaseShifterControlMode": "INCREMENTAL",
    "maxOuterLoopIterations": "100",
}


def solves(grid, controls=()):
    """Runs the power flow with OpenLoadFlow's distributed slack, and says whether it converged."""
    options = pypowsybl.loadflow.Parameters(
        transformer_voltage_control_on="taps" in controls,
        shunt_compensator_voltage_control_on="shunts" in controls,
        phase_shifter_regulation_on="phase_shifters" in controls,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=PRECISE | IN_STEPS,
    )
    return pypowsybl.loadflow.run_ac(grid, options)[0].status.name == "CONVERGED"


def corridor_mw(grid, branches):
    flows = grid.get_branches(attributes=["p1", "p2"]).fillna(0)
    return sum(
        flows.at[name.removesuffix("@2"), "p2" if "@2" in name else "p1"] for name in branches
    )


class Found(NamedTuple):
    ttc_mw: float
    positions: dict  # of the taps and shunts that have moved at the limit, by column


class OpenLoadFlowBisection:
    """One unit rises and some loads grow, until the branch reaches `mva` or a bus its floor."""

    def __init__(self, grid, branch, mva, unit, loads, contingency, controls):
        self.grid, self.branch, self.mva, self.unit = grid, branch, mva, unit
        self.contingency, self.controls = contingency, controls
        assert solves(grid)
        self.outputs = -grid.get_generators(attributes=["p"])["p"]
        self.loads = grid.get_loads(id=loads, attributes=["p0", "q0"])

    def run(self, most_mw):
        cases = [None, self.contingency] if self.contingency else [None]
        x, lost = min(((self._largest(lost, most_mw), lost) for lost in cases), key=lambda r: r[0])
        assert self.is_secure(x, lost)
        positions = self._moved()
        self.is_secure(x, None)
        return Found(corridor_mw(self.grid, [self.branch]), positions)

    def _largest(self, lost, high):
        low = 0.0
        while high - low > 0.05:
            middle = (low + high) / 2
            low, high = (middle, high) if self.is_secure(middle, lost) else (low, middle)
        # A control's step can clear a violation, so a smaller transfer may be insecure too.
        for x in np.arange(max(low - 5, 0), low - 0.5) if self.controls else ():
            if not self.is_secure(x, lost):
                return self._largest(lost, x)
        return low

    def is_secure(self, x, lost):
        grid, outputs = self.grid, self.outputs + x * (self.outputs.index == self.unit)
        grid.update_generators(pd.DataFrame({"target_p": outputs}))
        grid.update_loads(self.loads * (1 + x / self.loads["p0"].sum()))
        if self.contingency:
            grid.update_lines(id=self.contingency, connected1=not lost, connected2=not lost)
        if not solves(grid, self.controls):
            return False
        p1, q1, p2, q2 = grid.get_branches(attributes=["p1", "q1", "p2", "q2"]).loc[self.branch]
        buses = grid.get_buses(attributes=["v_mag", "voltage_level_id"])
        floors = grid.get_voltage_levels()["low_voltage_limit"][buses["voltage_level_id"]]
        is_low = (buses["v_mag"].to_numpy() < floors.to_numpy()).any()
        return max(np.hypot(p1, q1), np.hypot(p2, q2)) <= self.mva and not is_low

    def _moved(self):
        taps = pd.concat(
            [
                getattr(self.grid, f"get_{kind}_tap_changers")(
                    attributes=["tap", "solved_tap_position"]
                )
                for kind in ("ratio", "phase")
            ]
        )
        pairs = {
            "tap": taps,
            "shunt": self.grid.get_shunt_compensators(
                attributes=["section_count", "solved_section_count"]
            ),
        }
        return {
            f"{kind}:{name}": solved
            for kind, table in pairs.items()
            for name, saved, solved in table.dropna().itertuples()
            if saved != solved
        }
