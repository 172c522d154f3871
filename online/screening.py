"""Before the estimate: which columns are meters and statuses, and which readings are of no use."""

from dataclasses import dataclass

import numpy as np

from ..common.columns import STATUS, UNIT
from ..estimation.estimator import StateEstimator
from ..estimation.measurements.states import state_column
from ..grid.day_model import DayModel
from .frozen import find_frozen

LARGEST_VALUE = 1e9  # above it, a number is a meter's code for "no reading"
LIVE_VOLTAGE = (0.5, 1.5)  # per unit
LEAST_STEP = 0.18  # of white noise's SD: nine in ten changes between readings are larger


@dataclass(frozen=True)
class Readings:
    """Arrays of (rows, the estimator's columns)."""

    values: np.ndarray  # NaN where any of the following is set
    missing: np.ndarray
    frozen: np.ndarray
    impossible: np.ndarray


class MeterScreen:
    """One table's columns, against one grid."""

    def __init__(self, model: DayModel, columns: tuple[str, ...], tagged: bool) -> None:
        headers = {place: state_column(str(column)) for place, column in enumerate(columns)}
        known = {place: model.names.column(header) for place, header in headers.items()}
        meters = {name: at for at, name in known.items() if name and not name.startswith(STATUS)}
        # A site's tag list says what it meters. With none, all that training had is expected.
        expected = [] if tagged else model.simulator.features
        names = list(dict.fromkeys([*expected, *sorted(meters)]))
        self.estimator = StateEstimator(model, names)
        self._places = np.array([meters.get(name, -1) for name in names], int)
        self._kinds = np.array([name.partition(":")[0] for name in names])
        self._is_unit = np.strings.startswith(np.array(names, str), UNIT)
        self._statuses = [
            (
                place,
                header.removeprefix(STATUS),
                model.names.branch_rows.get((known[place] or "").removeprefix(STATUS)),
            )
            for place, header in headers.items()
            if header.startswith(STATUS)
        ]

    def readings(self, cells: np.ndarray, held: np.ndarray | None, before: np.ndarray) -> Readings:
        """`held` marks cells that repeat an earlier report. `before` is from `rows_before`."""
        estimator, places = self.estimator, self._places
        values = np.where(places >= 0, cells[:, places], np.float64("nan"))
        missing = ~(np.abs(values) < LARGEST_VALUE)
        # A unit at its limit stands still.
        least_step = (
            LEAST_STEP * estimator.model.accuracy.noise(estimator.is_voltage) * ~self._is_unit
        )
        frozen = find_frozen(least_step, self._kinds, values, before) & ~missing
        if held is not None:
            frozen &= ~held[:, places]
        dead = (values < LIVE_VOLTAGE[0]) | (values > LIVE_VOLTAGE[1])
        impossible = np.where(
            estimator.is_voltage, dead, np.abs(values) > estimator.largest_reading
        )
        impossible &= ~missing & ~frozen
        values[missing | frozen | impossible] = np.nan
        return Readings(values, missing, frozen, impossible)

    def topology(
        self, cells: np.ndarray, intervals: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, dict[int, list[str]]]:
        """(rows, branches): in service, and whether a column says so. Then, by row, the reports
        that the network cannot follow."""
        planned = self.estimator.model.planned_branch_on[intervals]
        says_in, says_out = np.zeros((2, *planned.shape), bool)
        problems: dict[int, list[str]] = {}
        for place, name, branches in self._statuses:
            closed, opened = cells[:, place] == 1, cells[:, place] == 0
            if branches:
                says_in[:, branches] |= closed[:, None]
                says_out[:, branches] |= opened[:, None]
                continue
            text = f"{name} is reported out, but the network has no such branch"
            if branches is not None:
                text = f"{name} is reported in service, but the network file has it out"
            for row in np.flatnonzero(opened if branches is None else closed).tolist():
                problems.setdefault(row, []).append(text)
        return (planned | says_in) & ~says_out, says_in | says_out, problems
