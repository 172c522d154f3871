"""The weighted least-squares state estimate, with the schedule as weak pseudo-measurements."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ..common.clock import STEP_SECONDS
from ..common.columns import UNIT, VOLTAGE
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, gather
from ..grid.model.configuration import Configuration
from ..grid.transfer.simulator import configurations_to_keep
from .equations import lay_out
from .kernels import fit_states, row_covariances, scratch_for
from .meters import Meter, MeterErrors
from .placement import place_meters
from .pseudo_measurements import EMPTY_NODE_MW, pseudo_measurements

VOLTAGE_SD_PU = 0.5  # of the pseudo-measurement of 1 pu at each node
# Multiplies a pseudo-measurement's standard deviation where the injection is metered, or where the
# meters show that it is far off its schedule.
METERED_SD = 10.0
NEGLIGIBLE_SHARE = 0.002  # an injection that is known to this share of the load is determined
# How far a quantity may have moved since it was reported, for each 15 minutes: a standard
# deviation, as a share of the value.
POWER_DRIFT, VOLTAGE_DRIFT = 0.05, 0.003

Estimators = Callable[[Configuration], "StateEstimator"]


def estimators(model: DayModel, meters: list[Meter]) -> Estimators:
    """Gives the estimator of these meters for any configuration, and keeps the recent ones."""
    return lru_cache(configurations_to_keep(model.simulator.bus_branch.node_count))(
        lambda configuration: StateEstimator(model.configured(configuration), meters)
    )


@dataclass(frozen=True)
class Fit:
    """Estimates of a batch of states. Rows are the metered, then each node's MW, Mvar and pu."""

    voltage: np.ndarray  # (states, nodes), complex
    branch_on: np.ndarray  # (states, branches)
    live: np.ndarray  # (states, nodes): a slack reaches it
    converged: np.ndarray  # (states,)
    values: np.ndarray  # (states, rows)
    weights: np.ndarray  # 1 / variance; 0 where a meter is absent
    fitted: np.ndarray
    variance: np.ndarray  # of `fitted`
    checked: np.ndarray  # a meter, or a node that can inject nothing
    assumed: np.ndarray  # the share of the row's variance that is from the schedule or from age

    def __getitem__(self, states: np.ndarray | list[int]) -> "Fit":
        return Fit(*(getattr(self, name)[states] for name in self.__dataclass_fields__))

    def __setitem__(self, states: np.ndarray | list[int], other: "Fit") -> None:
        for name in self.__dataclass_fields__:
            getattr(self, name)[states] = getattr(other, name)

    @property
    def cost(self) -> np.ndarray:
        """J = Σ w r², which is χ² where meters and topology are right."""
        return np.where(self.converged, self._squares.sum(1), np.inf)

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """How many more measurements there are than the state needs."""
        return np.maximum((self._redundancy * self.checked).sum(1), 1.0)

    @property
    def residual_ratio(self) -> np.ndarray:
        """The size of the meters' errors, as a multiple of their stated standard deviations."""
        return np.sqrt(np.where(self.converged, self.cost, 0) / self.degrees_of_freedom)

    @property
    def normalised(self) -> np.ndarray:
        """The squared normalised residuals: how far J would drop without each row."""
        return np.nan_to_num(self._squares / np.maximum(self._redundancy, 1e-4))

    @property
    def _squares(self) -> np.ndarray:
        return self.weights * (self.values - self.fitted) ** 2

    @property
    def _redundancy(self) -> np.ndarray:
        return (1 - self.weights * self.variance).clip(0, 1) * (self.weights > 0)


class StateEstimator:
    """Estimates states in the model's configuration from one set of meters. Threads can share it.

    Readings are arrays of (states, meters), with NaN for what is absent.

    Attributes:
        metered: The rows that the meters give. A fit has them first.
        equations: All the rows of a fit.
        row_node: Each row's node.
        row_injection: The pseudo-measurement of each row's quantity, or -1 if it is no injection.
        meter_node: Each meter's node, or else DEAD or SPLIT.
        factor: By meter, what one unit of its reading adds to its row.
    """

    def __init__(self, model: DayModel, meters: list[Meter]) -> None:
        self.model, self.meters = model, meters
        self.errors = MeterErrors(meters, model.accuracy)
        bus_branch = model.simulator.bus_branch
        self.metered, self.equations, self.meter_node, element = place_meters(model, meters)
        self.metered_count, count = len(self.metered), bus_branch.node_count
        self.row_node = np.array(
            [*(self.meter_node[row.columns[0]] for row in self.metered), *list(range(count)) * 3]
        )
        self.row_injection = np.array(
            [*(row.injection for row in self.metered), *range(2 * count), *[-1] * count]
        )
        self._layout = lay_out(bus_branch, self.equations)
        self._pseudo = pseudo_measurements(model)

        self._term_count = np.array([len(row.columns) for row in self.metered], int)
        columns = np.array([column for row in self.metered for column in row.columns], int)
        self._terms = sparse.csr_array(
            (np.ones(len(columns)), columns, np.append(0, np.cumsum(self._term_count))),
            shape=(self.metered_count, len(meters)),
        )
        draws = np.array([meter.kind == "load" and meter.prefix != VOLTAGE for meter in meters])
        self.factor = self.errors.scale * np.where(draws, -1, 1)
        self._of_elements = np.array([row.of_elements for row in self.metered], bool)
        injection = self.row_injection[: self.metered_count]
        self._covers = gather(injection, 2 * count)
        self._element_columns = np.flatnonzero(element >= 0)
        self._elements = element[self._element_columns]
        self._element_terms = self._terms[np.flatnonzero(self._of_elements)][
            :, self._element_columns
        ]
        # A voltage at the end of a branch that is out says nothing about the bus.
        at_branches = [
            (column, end % bus_branch.branch_count)
            for column, meter in enumerate(meters)
            if meter.prefix == VOLTAGE and meter.kind == "branch"
            for end in meter.rows[:1]
        ]
        self._terminal_columns, self._terminal_branches = (
            np.array(at_branches, int).reshape(-1, 2).T
        )

    def row_name(self, row: int) -> str:
        return " + ".join(self.meters[column].name for column in self.metered[row].columns)

    def fit(
        self,
        readings: np.ndarray,
        intervals: np.ndarray,
        branch_on: np.ndarray,
        start: np.ndarray | None = None,
        age: np.ndarray | None = None,
        off_schedule: np.ndarray | None = None,
    ) -> Fit:
        """Estimates a batch of states.

        Args:
            readings: (states, meters).
            intervals: Each state's interval of the day, which gives its pseudo-measurements.
            branch_on: (states, branches), false for those that are taken to be out.
            start: A guess at the voltages by node. By default, those under the schedule.
            age: The seconds since each reading was reported.
            off_schedule: Marks the pseudo-measurements (2 × nodes) that are known to be far off.
        """
        live, branch_on = self.model.energised(branch_on)
        known = np.isfinite(readings) & self.energised_meters(live, branch_on)
        readings = np.where(known, readings, 0.0)
        measured, variance, count = self._sums(readings, known)
        assumed = np.zeros(variance.shape)
        if age is not None:
            drift = np.where(self.errors.is_voltage, VOLTAGE_DRIFT, POWER_DRIFT) * self.factor
            assumed += each_row(self._terms, (drift * readings * age / STEP_SECONDS) ** 2)
        present = np.where(self._of_elements, count > 0, count == self._term_count)

        scheduled, sd = self._pseudo.node_power[intervals], self._pseudo.node_sd[intervals]
        empty = sd == EMPTY_NODE_MW
        widened = each_row(self._covers, 1.0 * (present & ~self._of_elements)) > 0
        if off_schedule is not None:
            widened |= off_schedule
        checked = present.copy()
        if len(self._elements):
            rows = self._of_elements
            injection = self.row_injection[: self.metered_count][rows]
            rest, rest_sd = self._unmetered_elements(known, intervals, injection)
            checked[:, rows] = whole = count[:, rows] == self._pseudo.element_count[injection]
            measured[:, rows] += rest * ~whole
            assumed[:, rows] += (rest_sd * np.where(widened[:, injection], METERED_SD, 1)) ** 2 * (
                ~whole
            )
            widened |= each_row(self._covers, 1.0 * present) > 0
        sd = np.where(widened & ~empty, METERED_SD * sd, sd)
        variance, ones = np.where(present, variance + assumed, np.inf), np.ones(live.shape)

        bus_branch = self.model.simulator.bus_branch
        usual = bus_branch.by_node(self.model.voltage[intervals])
        usual = np.where(usual != 0, usual, bus_branch.start)
        if start is not None:
            usual = np.where(np.abs(start) > 0.1, start, usual)
        values = np.hstack([np.where(present, measured, 0), scheduled, ones])
        weights = np.hstack([1 / variance, np.tile(live, 2) / sd**2, ones / VOLTAGE_SD_PU**2])
        fit = Fit(
            voltage=np.ascontiguousarray(usual),
            branch_on=np.ascontiguousarray(branch_on),
            live=live,
            converged=np.empty(len(values), bool),
            values=np.ascontiguousarray(values),
            weights=np.ascontiguousarray(weights),
            fitted=np.empty(values.shape),
            variance=np.empty(values.shape),
            checked=np.hstack([checked, empty, ones < 0]),
            assumed=np.hstack([assumed / variance, ~empty, ones]),
        )
        given = fit.values, fit.weights, fit.branch_on, self._fixed_angles(live)
        results = fit.voltage, fit.fitted, fit.variance, fit.converged
        fit_states(*self._layout, *given, *results, scratch_for(*self._layout[::2]))
        return fit

    def covariances(self, fit: Fit, state: int, sums: np.ndarray) -> np.ndarray:
        """The covariance of each fitted row of one state with some weighted sums of those rows.

        `sums` has each sum's coefficients as (sums, rows), and the result has the same shape. Times
        a row's weight, it is also how far the sum moves for each unit of that row's value.
        """
        [fixed], found = self._fixed_angles(fit.live[[state]]), np.empty(sums.shape)
        given = fit.weights[state], fit.branch_on[state], fixed, fit.voltage[state], sums
        scratch = scratch_for(*self._layout[::2])
        row_covariances(*self._layout, *map(np.ascontiguousarray, given), found, scratch)
        return found

    def energised_meters(self, live: np.ndarray, branch_on: np.ndarray) -> np.ndarray:
        """Marks, as (states, meters), those that measure the energised part of the grid."""
        found = live[:, self.meter_node.clip(0)] & (self.meter_node >= 0)
        found[:, self._terminal_columns] &= branch_on[:, self._terminal_branches]
        return found

    def used_meters(self, fit: Fit, readings: np.ndarray) -> np.ndarray:
        """Marks, as (states, meters), the readings that the fit rests on."""
        in_rows = 1.0 * (fit.weights[:, : self.metered_count] > 0) @ self._terms > 0
        return in_rows & np.isfinite(readings)

    def residuals(self, fit: Fit, readings: np.ndarray) -> np.ndarray:
        """(states, metered rows): each reading less its estimate, over its standard deviation.

        It is NaN where there is no reading, or where the schedule stands in for a part of it.
        """
        known = np.isfinite(readings) & self.energised_meters(fit.live, fit.branch_on)
        measured, variance, count = self._sums(np.where(known, readings, 0.0), known)
        elements = self._pseudo.element_count[self.row_injection[: self.metered_count]]
        whole = count == np.where(self._of_elements, elements, self._term_count)
        sd = np.sqrt(np.where(whole, variance, np.nan))
        return (measured - fit.fitted[:, : self.metered_count]) / sd

    @cached_property
    def injection_rows(self) -> tuple[slice, slice, slice]:
        """The rows of the nodes' MW, of their Mvar, and of their voltages."""
        first, count = self.metered_count, self.model.simulator.bus_branch.node_count
        mw, mvar, voltage = (slice(first + k * count, first + (k + 1) * count) for k in range(3))
        return mw, mvar, voltage

    @cached_property
    def unit_meters(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the meters of units' MW, and their units."""
        found = [(k, meter.rows[0]) for k, meter in enumerate(self.meters) if meter.prefix == UNIT]
        columns, units = np.array(found, int).reshape(-1, 2).T
        return columns, units

    def injections(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """What enters each node (states, nodes), and its variance. Real parts are of MW."""
        (mw, mvar, _), variance = self.injection_rows, fit.variance.clip(0)
        power = fit.fitted[:, mw] + 1j * fit.fitted[:, mvar]
        return power, variance[:, mw] + 1j * variance[:, mvar]

    def undetermined(self, fit: Fit, intervals: np.ndarray) -> np.ndarray:
        """Marks the nodes (states, nodes) at which the schedule decides a sizeable injection."""
        negligible = NEGLIGIBLE_SHARE * np.abs(self.model.schedule.load_mw[intervals]).sum(1)
        variance = self.injections(fit)[1]
        mw, mvar = self.left_to_schedule(fit, intervals)
        is_sizeable = np.array([variance.real, variance.imag]) > negligible[:, None] ** 2
        return (mw & is_sizeable[0]) | (mvar & is_sizeable[1])

    def left_to_schedule(self, fit: Fit, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Marks (states, nodes) where the schedule decides the MW, and where it does the Mvar.

        That is where the meters do not even halve the pseudo-measurement's standard deviation.
        """
        sd = self._pseudo.node_sd[intervals]
        variance = fit.variance[:, self.metered_count : self.metered_count + sd.shape[1]]
        mw, mvar = np.hsplit((variance > (sd / 2) ** 2) & (sd > EMPTY_NODE_MW), 2)
        return mw & fit.live, mvar & fit.live

    def determines_nothing(self, fit: Fit, intervals: np.ndarray) -> np.ndarray:
        """Marks the states in which the meters give the MW of no node that has any."""
        sd = np.hsplit(self._pseudo.node_sd[intervals], 2)[0]
        is_known = ~self.left_to_schedule(fit, intervals)[0]
        is_known[:, self.model.simulator.bus_branch.slacks] = False  # the others' sum gives it
        return ~(is_known & (sd > EMPTY_NODE_MW) & fit.live).any(1)

    @cached_property
    def largest_reading(self) -> np.ndarray:
        """By meter: no power or current in this grid can be larger."""
        largest = (np.abs(self._pseudo.node_power) + self._pseudo.node_sd).sum(1).max()
        return largest / self.errors.scale

    def _sums(self, readings: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each metered row: the sum of its readings, their variance, and their number."""
        variance = self.errors.variance(readings) * self.factor**2
        terms = np.vstack([readings * self.factor, variance * known, known])
        return tuple(np.vsplit(each_row(self._terms, terms), 3))

    def _unmetered_elements(
        self, known: np.ndarray, intervals: np.ndarray, injection: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each row of elements: the scheduled power of all else at its node, and its SD."""
        pseudo, columns = self._pseudo, self._element_columns
        power, sd = (
            values[intervals][:, self._elements] * known[:, columns]
            for values in (pseudo.element_power, pseudo.element_sd)
        )
        power = each_row(self._element_terms, power * self.factor[columns])
        rest_sd = pseudo.node_sd[intervals][:, injection] - each_row(self._element_terms, sd)
        least = self.model.prior.pseudo_least_sd_mw
        return pseudo.node_power[intervals][:, injection] - power, rest_sd.clip(least)

    def _fixed_angles(self, live: np.ndarray) -> np.ndarray:
        fixed = np.ascontiguousarray(~live)
        fixed[:, self.model.simulator.bus_branch.slacks] = True
        return fixed
