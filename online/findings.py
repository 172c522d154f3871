"""What an estimate found, in words: meters that were dropped, outages and islands."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..common.wording import listed
from ..estimation.bad_data import Explanation
from ..estimation.estimate import Estimate
from ..estimation.estimator import Fit, StateEstimator
from .answer import Code, Notice, Outage
from .screening import LIVE_VOLTAGE

FAULTS: dict[Code, str] = {
    "missing": "missing or NaN",
    "frozen": "frozen",
    "bad_meter": "at odds with the others, or impossible",
}
MOST_NAMED = 10


@dataclass
class Finding:
    """Of one row."""

    notices: list[Notice] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    outages: list[Outage] = field(default_factory=list)
    explanations: list[str] = field(
        default_factory=list
    )  # in words: the best, then its alternatives
    alternatives: list[int] = field(default_factory=list)  # their places among the states

    def name_meters(
        self,
        estimator: StateEstimator,
        faults: Mapping[Code, np.ndarray],
        usable: bool,
        conflicting: bool,
    ) -> None:
        """`faults` marks columns. A `conflicting` row has no Ω because of readings that it has."""
        for code, marked in faults.items():
            if not (names := [estimator.columns[place] for place in np.flatnonzero(marked)]):
                continue
            self.dropped += names
            verb = "is" if len(names) == 1 else "are"
            text = f"{len(names)} of {len(marked)} measurements {verb} {FAULTS[code]}: "
            text += f"{listed(names, MOST_NAMED)}."
            if usable:
                text += " The estimate does without."
            elif conflicting == (code == "bad_meter"):
                text = f"No Ω: {text}"
            self.notices.append(Notice(code, text, harmless=True))

    def name_outages(
        self,
        estimator: StateEstimator,
        states: Estimate,
        row: int,
        interval: int,
        given: np.ndarray,
        inferred: np.ndarray,
        reported: np.ndarray,
    ) -> None:
        """The last three are by branch: in service before the estimate, changed by it, and
        whether a column gave its status."""
        model = estimator.model
        names, planned = model.simulator.bus_branch.branch_names, model.planned_branch_on[interval]
        for branch in np.flatnonzero(given == inferred).tolist():
            if inferred[branch]:
                self.outages.append(Outage(names[branch], "inferred"))
            else:
                self.outages.append(
                    Outage(names[branch], "reported" if planned[branch] else "planned")
                )
        for branch in np.flatnonzero(inferred).tolist():
            text = f"The meters show that {_branch_state(names[branch], given[branch])}"
            if reported[branch]:
                self.notices.append(Notice("topology", f"{text}, against its own status."))
            else:
                text += ", which no column reports."
                self.notices.append(Notice("inferred_outage", text, harmless=True))
        planned_off = model.planned_off[interval]
        # Rooftop solar or a hydro unit at zero is no outage.
        committed = model.simulator.dispatchable | (model.simulator.equipment.unit_min_mw > 0)
        expected = model.schedule.unit_on[interval] & committed
        off = ~states.points.unit_on[row] & (expected | planned_off)
        for unit in np.flatnonzero(off).tolist():
            element = f"unit {model.unit_names[unit]}"
            if planned_off[unit]:
                self.outages.append(Outage(element, "planned"))
            else:
                metered = states.unit_metered[row, unit]
                self.outages.append(Outage(element, "reported" if metered else "inferred"))

    def name_islands(
        self, estimator: StateEstimator, live: np.ndarray, readings: np.ndarray
    ) -> None:
        """A dead island leaves the rest as sure as ever. One that runs on is not assessed."""
        bus_branch = estimator.model.simulator.bus_branch
        if not (
            buses := [bus_branch.node_names[n] for n in np.flatnonzero(~live & bus_branch.is_bus)]
        ):
            return
        voltages = readings[estimator.is_voltage & ~live[estimator.column_node]]
        running = bool((voltages > LIVE_VOLTAGE[0]).any())
        text = f"The outages cut off bus {listed(buses)}. Ω is that of the rest of the grid"
        text += ", but the island is live, so a status may be wrong." if running else "."
        self.notices.append(Notice("island", text, harmless=not running))


def in_words(estimator: StateEstimator, explanation: Explanation, branch_on: np.ndarray) -> str:
    names = estimator.model.simulator.bus_branch.branch_names
    parts = [_branch_state(names[branch], branch_on[branch]) for branch in explanation.branches]
    parts += [f"{estimator.meter_name(meter)} is wrong" for meter in explanation.meters]
    return " and ".join(parts)


def worst_meters(estimator: StateEstimator, fit: Fit) -> str:
    worst = np.argsort(-fit.normalised[0, : estimator.meter_count])[:5]
    return "; ".join(
        f"{estimator.meter_name(k)} is {fit.values[0, k]:.4g} where {fit.fitted[0, k]:.4g} fits"
        for k in worst.tolist()
    )


def _branch_state(name: str, taken_as_on: bool) -> str:
    return f"branch {name} is {'out' if taken_as_on else 'in service'}"
