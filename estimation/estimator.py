"""The weighted least-squares state estimate, with the schedule as weak pseudo-measurements."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ..common.clock import STEP_SECONDS
from ..common.columns import UNIT, VOLTAGE
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, node_incidence
from ..grid.model.configuration import Configuration
from ..grid.transfer.simulator import configurations_to_keep
from .equations import lay_out
from .kernels import fit_states, row_covariances, scratch_for
from .meters import Meter, MeterErrors
from .placement import place_meters
from .pseudo_measurements import EMPTY_NODE_MW, pseudo_measurements

# These values are judgements.
# The standard deviation of each node's voltage pseudo-measurement, whose value is 1 pu. It is so
# wide that it only keeps the gain matrix invertible.
VOLTAGE_SD_PU = 0.5
# Multiplies a pseudo-measurement's standard deviation where the injection is metered, or where the
# meters show that it is far off its schedule.
METERED_SD = 10.0
# An injection whose standard deviation is below this fraction of the total load counts as
# determined.
NEGLIGIBLE_SHARE = 0.002
# A held value is a meter's last reading, reused because no newer one has come. These say how far it
# may have drifted in each 15 minutes of its age. Each is a standard deviation, as a fraction of the
# value. A reading of 200 MW that is 30 minutes old thus has a drift of 20 MW.
POWER_DRIFT, VOLTAGE_DRIFT = 0.05, 0.003

Estimators = Callable[[Configuration], "StateEstimator"]


def estimators(model: DayModel, meters: list[Meter]) -> Estimators:
    """Returns a function that gives these meters' estimator for any configuration, with a cache."""
    return lru_cache(configurations_to_keep(model.simulator.bus_branch.node_count))(
        lambda configuration: StateEstimator(model.configured(configuration), meters)
    )


@dataclass(frozen=True)
class Fit:
    """The WLS fit of a batch of states.

    A row is one measurement equation. The metered rows come first. They are followed by the
    pseudo-measurements of all nodes' MW, then of their Mvar, and then of their voltages. Arrays are
    (states, rows) unless another shape is given.
    """

    voltage: np.ndarray  # (states, nodes), complex
    branch_on: np.ndarray  # (states, branches)
    live: np.ndarray  # (states, nodes): true if the node is connected to a slack
    converged: np.ndarray  # (states,)
    values: np.ndarray  # the measured values z, in MW, Mvar, pu, or MVA at 1 pu for a current
    weights: np.ndarray  # 1 / variance; 0 where a meter is absent
    fitted: np.ndarray  # the estimated values h(V)
    variance: np.ndarray  # of `fitted`
    # true for a real measurement or a zero injection, and false where the schedule is used
    checked: np.ndarray
    # the fraction of the row's variance that comes from the schedule or from a value's age
    assumed: np.ndarray

    def __getitem__(self, states: np.ndarray | list[int]) -> "Fit":
        return Fit(*(getattr(self, name)[states] for name in self.__dataclass_fields__))

    def __setitem__(self, states: np.ndarray | list[int], other: "Fit") -> None:
        for name in self.__dataclass_fields__:
            getattr(self, name)[states] = getattr(other, name)

    @property
    def cost(self) -> np.ndarray:
        """J = Σ w (z − h)² for each state. It is χ²-distributed if there is no bad data."""
        return np.where(self.converged, self._squares.sum(1), np.inf)

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """The number of redundant measurements in each state, which is at least 1."""
        return np.maximum((self._redundancy * self.checked).sum(1), 1.0)

    @property
    def residual_ratio(self) -> np.ndarray:
        """√(J / degrees of freedom): the meters' errors as a multiple of their stated accuracy."""
        return np.sqrt(np.where(self.converged, self.cost, 0) / self.degrees_of_freedom)

    @property
    def normalised(self) -> np.ndarray:
        """The squared normalised residuals. Each is the drop in J if its row is removed."""
        return np.nan_to_num(self._squares / np.maximum(self._redundancy, 1e-4))

    @property
    def _squares(self) -> np.ndarray:
        return self.weights * (self.values - self.fitted) ** 2

    @property
    def _redundancy(self) -> np.ndarray:
        """Each row's residual variance as a fraction of its measurement variance, 1 − w var(h).

        It is 0 for a critical measurement, which the fit always matches, and near 1 for one that
        many others confirm.
        """
        return (1 - self.weights * self.variance).clip(0, 1) * (self.weights > 0)


class StateEstimator:
    """The WLS state estimator for one set of meters and one configuration. It is thread-safe.

    Readings are arrays of (states, meters), in each meter's unit, with NaN for a missing value.

    Attributes:
        metered: The measurement rows that the meters give. They come first in a fit.
        equations: All the rows of a fit, including the pseudo-measurements.
        row_node: Each row's node.
        row_injection: For each row, the index of the injection that it measures (the node for MW,
            or the node count plus the node for Mvar). It is -1 for a row that is not an injection.
        meter_node: Each meter's node, or else DEAD or SPLIT.
        factor: For each meter, the factor from its reading to its row's unit and sign.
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
        is_load = np.array([meter.kind == "load" and meter.prefix != VOLTAGE for meter in meters])
        self.factor = self.errors.scale * np.where(is_load, -1, 1)
        self._of_elements = np.array([row.of_elements for row in self.metered], bool)
        injection = self.row_injection[: self.metered_count]
        self._covers = node_incidence(injection, 2 * count)
        self._element_columns = np.flatnonzero(element >= 0)
        self._elements = element[self._element_columns]
        self._element_terms = self._terms[np.flatnonzero(self._of_elements)][
            :, self._element_columns
        ]
        # A voltage meter at the end of a branch does not measure the bus while that branch is out.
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
        """Estimates a batch of states, by minimising J = Σ w (z − h(V))² for each.

        Args:
            readings: (states, meters), with NaN for a missing value.
            intervals: (states,), each state's interval of the day, which selects its
                pseudo-measurements.
            branch_on: (states, branches), false for those that are taken to be out.
            start: (states, nodes), an initial guess at the complex voltages. The default is the
                power flow of the schedule.
            age: (states, meters), the seconds since each reading was reported.
            off_schedule: (2 × nodes,), true for the MW and Mvar pseudo-measurements that are known
                to be far from the truth. Their standard deviations are widened.
        """
        live, branch_on = self.model.energised(branch_on)
        known = np.isfinite(readings) & self.energised_meters(live, branch_on)
        readings = np.where(known, readings, 0.0)
        measured, variance, count = self._sums(readings, known)
        assumed = np.zeros(variance.shape)
        if age is not None:
            drift = np.where(self.errors.is_voltage, VOLTAGE_DRIFT, POWER_DRIFT) * self.factor
            assumed += each_row(self._terms, (drift * readings * age / STEP_SECONDS) ** 2)
        # A sum of bus meters needs all of its readings. A sum of unit and load meters needs only
        # one, because the schedule stands in for the others.
        present = np.where(self._of_elements, count > 0, count == self._term_count)

        scheduled, sd = self._pseudo.node_power[intervals], self._pseudo.node_sd[intervals]
        # `empty` marks the zero injections. `widened` marks the pseudo-measurements that are given
        # less weight, because the injection is metered or is known to be off its schedule.
        empty = sd == EMPTY_NODE_MW
        widened = each_row(self._covers, 1.0 * (present & ~self._of_elements)) > 0
        if off_schedule is not None:
            widened |= off_schedule
        checked = present.copy()
        if len(self._elements):
            rows = self._of_elements
            injection = self.row_injection[: self.metered_count][rows]
            rest, rest_sd = self._unmetered_elements(known, intervals, injection)
            checked[:, rows] = is_complete = count[:, rows] == self._pseudo.element_count[injection]
            measured[:, rows] += rest * ~is_complete
            assumed[:, rows] += (rest_sd * np.where(widened[:, injection], METERED_SD, 1)) ** 2 * (
                ~is_complete
            )
            widened |= each_row(self._covers, 1.0 * present) > 0
        sd = np.where(widened & ~empty, METERED_SD * sd, sd)
        variance, ones = np.where(present, variance + assumed, np.inf), np.ones(live.shape)

        bus_branch = self.model.simulator.bus_branch
        guess = bus_branch.by_node(self.model.voltage[intervals])
        guess = np.where(guess != 0, guess, bus_branch.start)
        if start is not None:
            guess = np.where(np.abs(start) > 0.1, start, guess)
        values = np.hstack([np.where(present, measured, 0), scheduled, ones])
        weights = np.hstack([1 / variance, np.tile(live, 2) / sd**2, ones / VOLTAGE_SD_PU**2])
        fit = Fit(
            voltage=np.ascontiguousarray(guess),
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
        """Returns the covariance of each fitted row of one state with weighted sums of those rows.

        `sums` is (sums, rows) and holds the coefficients a of each sum. The result H G⁻¹ Hᵀ a has
        the same shape. Multiplied by a row's weight, it is the sensitivity of the sum to that row's
        measured value.
        """
        [fixed], found = self._fixed_angles(fit.live[[state]]), np.empty(sums.shape)
        given = fit.weights[state], fit.branch_on[state], fixed, fit.voltage[state], sums
        scratch = scratch_for(*self._layout[::2])
        row_covariances(*self._layout, *map(np.ascontiguousarray, given), found, scratch)
        return found

    def energised_meters(self, live: np.ndarray, branch_on: np.ndarray) -> np.ndarray:
        """Returns (states, meters), true for the meters in the energised part of the grid."""
        found = live[:, self.meter_node.clip(0)] & (self.meter_node >= 0)
        found[:, self._terminal_columns] &= branch_on[:, self._terminal_branches]
        return found

    def used_meters(self, fit: Fit, readings: np.ndarray) -> np.ndarray:
        """Returns (states, meters), true for the readings that the fit used."""
        in_rows = each_row(self._rows_of_meters, 1.0 * (fit.weights[:, : self.metered_count] > 0))
        return (in_rows > 0) & np.isfinite(readings)

    @cached_property
    def _rows_of_meters(self) -> sparse.csr_array:
        return self._terms.T.tocsr()

    def residuals(self, fit: Fit, readings: np.ndarray) -> np.ndarray:
        """Returns (states, metered rows), the residuals (z − h) divided by the meters' accuracy.

        A residual is NaN where there is no reading, or where the schedule stands in for part of a
        sum.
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
        """The indices of the meters of units' MW, and the rows of those units."""
        found = [(k, meter.rows[0]) for k, meter in enumerate(self.meters) if meter.prefix == UNIT]
        columns, units = np.array(found, int).reshape(-1, 2).T
        return columns, units

    def injections(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """Returns the fitted MW + jMvar injections (states, nodes), and their variances.

        The real part of a variance belongs to the MW, and the imaginary part to the Mvar.
        """
        (mw, mvar, _), variance = self.injection_rows, fit.variance.clip(0)
        power = fit.fitted[:, mw] + 1j * fit.fitted[:, mvar]
        return power, variance[:, mw] + 1j * variance[:, mvar]

    def undetermined(self, fit: Fit, intervals: np.ndarray) -> np.ndarray:
        """Returns (states, nodes), true where meters leave a sizeable injection undetermined."""
        negligible = NEGLIGIBLE_SHARE * np.abs(self.model.schedule.load_mw[intervals]).sum(1)
        variance = self.injections(fit)[1]
        mw, mvar = self.left_to_schedule(fit, intervals)
        is_sizeable = np.array([variance.real, variance.imag]) > negligible[:, None] ** 2
        return (mw & is_sizeable[0]) | (mvar & is_sizeable[1])

    def left_to_schedule(self, fit: Fit, intervals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns two masks (states, nodes): where the schedule decides the MW, and the Mvar.

        The schedule decides an injection if the meters do not at least halve the standard deviation
        of its pseudo-measurement.
        """
        sd = self._pseudo.node_sd[intervals]
        variance = fit.variance[:, self.metered_count : self.metered_count + sd.shape[1]]
        mw, mvar = np.hsplit((variance > (sd / 2) ** 2) & (sd > EMPTY_NODE_MW), 2)
        return mw & fit.live, mvar & fit.live

    def determines_nothing(self, fit: Fit, intervals: np.ndarray) -> np.ndarray:
        """Returns (states,), true if the meters determine the MW of no node with units or loads."""
        sd = np.hsplit(self._pseudo.node_sd[intervals], 2)[0]
        is_known = ~self.left_to_schedule(fit, intervals)[0]
        # The slack's MW follow from the other nodes' sum.
        is_known[:, self.model.simulator.bus_branch.slacks] = False
        return ~(is_known & (sd > EMPTY_NODE_MW) & fit.live).any(1)

    @cached_property
    def largest_reading(self) -> np.ndarray:
        """For each meter, an upper bound on any plausible power or current, in the meter's unit."""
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
        """For each sum of unit and load meters, returns what the schedule adds for the rest.

        That is the scheduled injection of the node's unmetered equipment, and its standard
        deviation.
        """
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
