"""Switching for overloads on RTE's French snapshot, confirmed by pypowsybl and timed beside it."""

import sys
import time
from dataclasses import replace
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pypowsybl
import yaml
from nights import QUICK, show

from gridmargin.estimation.snapshots import Snapshots
from gridmargin.grid.model.remedies import read_remedies
from gridmargin.online import Assessor
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.france import DAYS, french_flowgates, french_network
from support.public_data import lacking, public_file
from support.simulated_days import simulate_days
from support.versions import publish, version_parts

DAY, ZONE = DAYS[0], "Europe/Paris"
NETWORK, ACTIONS = f"rte/france/{DAY}.xiidm.gz", f"rte/france/actions-{DAY}.json"
OVERLOADS, OVERLOAD = 2 if QUICK else 8, 1.05
TOLERANCE = 0.005  # of a rating: the two programs' flows differ by about this much


def french_version(folder: Path) -> Path:
    """A store with a version for a day on which the snapshot's load stays as it is.

    It is trained on three days only. That is enough for a forecast around the exact margins.
    """
    if (store := folder / "france-remedies").exists():
        return store
    times = pd.date_range(DAY, periods=24, freq="h", name="time")
    total = french_network(DAY).loads["p_mw"].sum()
    pd.DataFrame({"total": total}, times).to_csv(folder / "france-load.csv")
    study = {
        "name": "france",
        "timezone": ZONE,
        "network": str(public_file(NETWORK)),
        "dispatch": {"load": "france-load.csv"},
        "uncertainty": {"load": {"error_sd": 0.01}},
        "transfer": {"limits": ["thermal", "reactive", "active"]},
        "horizons": [15],
        "flowgates": {name: each | {"gamma": 1} for name, each in french_flowgates(DAY).items()},
    }
    (path := folder / "france-remedies.yaml").write_text(yaml.safe_dump(study))
    inputs = load_inputs(str(path), date.fromisoformat(DAY))
    plan = plan_scenarios(inputs).with_settings(outage_share=0, settings_share=0)
    train, validation = simulate_days(plan, [0, 1]), simulate_days(plan, [2])
    publish(store, *version_parts(inputs, plan, train, validation, inputs.study.model))
    return store


class Peer:
    """The snapshot in pypowsybl. A loading is its current over the rating that gridmargin read."""

    def __init__(self, outages: list[str]) -> None:
        self.grid, self.outages = pypowsybl.network.load(public_file(NETWORK)), outages
        self._switches = set(self.grid.get_switches(attributes=[]).index)
        network = french_network(DAY)
        self.branches = branches = network.grid.branches.set_index("id")
        self._kv = [network.grid.buses["base_kv"].to_numpy()[branches[k]] for k in ("start", "end")]

    def operate(self, element: str, is_open: bool) -> None:
        if element in self._switches:
            self.grid.update_switches(id=element, open=is_open)
        else:
            self.grid.update_branches(id=element, connected1=not is_open, connected2=not is_open)

    def loadings(self, opened: list[str]) -> tuple[pd.DataFrame, float]:
        """Each branch's loading, intact and after each outage, and the MW of load supplied."""
        self.grid.clone_variant("InitialState", "trial", may_overwrite=True)
        self.grid.set_working_variant("trial")
        for element in opened:
            self.operate(element, True)
        analysis = pypowsybl.security.create_analysis()
        analysis.add_single_element_contingencies(self.outages)
        analysis.add_monitored_elements(
            branch_ids=list(self.grid.get_branches(attributes=[]).index)
        )
        result = analysis.run_ac(self.grid)
        cases = [result.pre_contingency_result, *result.post_contingency_results.values()]
        assert all(case.status.name in ("CONVERGED", "NO_IMPACT") for case in cases)
        found = {}
        for outage, flows in result.branch_results.groupby(level="contingency_id"):
            flows = flows.set_axis(flows.index.get_level_values("branch_id"))
            amperes = flows.reindex(self.branches.index)[["i1", "i2"]].to_numpy().T
            rating = "emergency_rating" if outage else "rating"
            mva = self.branches[[f"start_{rating}", f"end_{rating}"]].to_numpy().T
            found[outage] = np.nan_to_num(np.sqrt(3) * amperes * self._kv / 1000 / mva).max(axis=0)
        pypowsybl.loadflow.run_ac(self.grid)
        supplied_mw = self.grid.get_loads(attributes=["p"])["p"].sum()
        self.grid.set_working_variant("InitialState")
        return pd.DataFrame(found, self.branches.index), supplied_mw

    def seconds_for_an_action(self, elements: list[str]) -> float:
        """The mean CPU time of making one of these actions and solving the power flow."""
        pypowsybl.loadflow.run_ac(self.grid)
        began = time.process_time()
        warm = pypowsybl.loadflow.Parameters(
            voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.PREVIOUS_VALUES
        )
        for element in elements:
            self.grid.clone_variant("InitialState", "trial", may_overwrite=True)
            self.grid.set_working_variant("trial")
            self.operate(element, True)
            pypowsybl.loadflow.run_ac(self.grid, warm)
            self.grid.set_working_variant("InitialState")
        return (time.process_time() - began) / len(elements)


def with_rating_scaled(branch: str, factor: float) -> Snapshots:
    """The snapshot with one branch's ratings scaled, as the states of two hours."""
    network = french_network(DAY)
    branches = network.grid.branches.copy()
    branches.loc[branches["id"] == branch, branches.filter(like="_rating").columns] *= factor
    network = replace(network, grid=replace(network.grid, branches=branches))
    noon = datetime.fromisoformat(f"{DAY}T12:00").replace(tzinfo=ZoneInfo(ZONE)).timestamp()
    return Snapshots("snapshot", noon + 900.0 * np.arange(8), (network,) * 8)


def france(folder: Path) -> None:
    if advice := lacking(NETWORK):
        print(advice, file=sys.stderr)
        return
    assessor = Assessor(french_version(folder), recalibrate=False)
    assessor.catalog.refresh_if_due()
    table = read_remedies(public_file(ACTIONS).read_bytes(), "actions")
    corridors = [each["contingencies"] for each in french_flowgates(DAY).values()]
    peer = Peer(outages := [name for names in corridors for name in names])
    before, load_mw = peer.loadings([])
    worst = pd.concat(
        [before.reindex(index=names, columns=["", *names]).max(axis=1) for names in corridors]
    )
    rows, seconds = [], []
    for branch, loading in worst.nlargest(OVERLOADS).items():
        factor, began = loading / OVERLOAD, time.process_time()
        told = assessor.advise_table(
            "france", with_rating_scaled(branch, factor), 0.95, remedies=table
        )
        seconds.append(time.process_time() - began)
        opened = [action.element for action in told.actions]
        after, supplied_mw = peer.loadings(opened)
        others = (after - np.maximum(before + 0.01, 1).where(before > 1, 1)).drop(branch)
        relieved = after.loc[branch].max() / factor
        is_sound = others.max(axis=None) < TOLERANCE and abs(supplied_mw - load_mw) < 1
        verdict = "yes" if is_sound and relieved < 1 + TOLERANCE else "NO"
        rows.append(
            [
                branch,
                "; ".join(opened) or "none found",
                f"{told.omega_before:.2f} to {told.omega_after:.2f}",
                *([f"{relieved:.0%}", verdict] if opened else ["", ""]),
            ]
        )
        print(rows[-1], seconds[-1], told.reason, file=sys.stderr)
    elements = [entry.operations[0][1] for entry in table.entries]
    every = len(elements) * peer.seconds_for_an_action(elements[:: 100 if QUICK else 10])
    print("### Switching on the French grid\n")
    show(
        ["overloaded branch", "advice: open", "Ω", "its loading then", "confirmed"],
        rows,
        f"RTE's snapshot of {DAY}, with its {len(table.entries):,} actions as remedies, and no "
        f"redispatch. Each row lowers the ratings of one of the corridors' most loaded branches, "
        f"until it is at {OVERLOAD:.0%} in its worst case. pypowsybl confirms it if, intact "
        f"and after each of the {len(outages)} contingencies, that branch is within its rating, no "
        "other is newly overloaded, and no load is lost. Voltage limits are left out.\n\n"
        f"One advice takes {np.mean(seconds):.1f} CPU seconds on average, and {max(seconds):.1f} "
        f"at most. Trying every action in pypowsybl, with one warm-started power flow each and no "
        f"contingency, takes {every:.0f}; that is scaled up from every tenth action. So an advice "
        f"takes **{np.mean(seconds) / every:.3f}** of that time.",
    )
