"""The weighted least-squares state estimate, with the schedule as weak pseudo-measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from ..common.columns import ACTIVE, FLOW, REACTIVE, REACTIVE_FLOW, UNIT, VOLTAGE
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, gather
from ..grid.model.configuration import Configuration
from ..grid.model.names import Kind, Names
from ..grid.transfer.simulator import configurations_to_keep
from .equations import ACTIVE_ROW, REACTIVE_ROW, VOLTAGE_ROW, Row, lay_out
from .kernels import fit_states, scratch_for

# The columns that the estimate uses, with the kind of element that each names.
METERED: dict[str, Kind] = {
    **dict.fromkeys((VOLTAGE, ACTIVE, REACTIVE), "bus"),
    **dict.fromkeys((FLOW, REACTIVE_FLOW), "branch"),
    UNIT: "unit",
}
# Standard deviations of pseudo-measurements. Those of loads and units are in DeparturePrior.
VOLTAGE_SD_PU = 0.5
METERED_SD = 10.0  # multiplies the standard deviation where the injection is also metered
EMPTY_NODE_MW = 0.1  # the standard deviation at a node where nothing is connected
NEGLIGIBLE_SHARE = 0.002  # an injection that is known to this share of the load is determined


def meter_column(names: Names, header: str) -> str | None:
    """A meter's column in the grid's own spelling, or None if the estimate cannot use it."""
    prefix, colon, element = header.partition(":")
    kind = METERED.get(prefix + colon)
    spelling = kind and names.spelling(kind, element)
    return f"{prefix}:{spelling}" if spelling else None


def places_of(columns: Sequence[str], prefix: str) -> dict[str, int]:
    """The elements that have a column of this kind, each with the column's place."""
    return {
        column.removeprefix(prefix): place
        for place, column in enumerate(columns)
        if column.startswith(prefix)
    }


def estimators(
    model: DayModel, columns: Sequence[str]
) -> Callable[[Configuration], "StateEstimator"]:
    """Gives the estimator of these columns for any configuration, and keeps the recent ones."""
    return lru_cache(configurations_to_keep(model.simulator.bus_branch.node_count))(
        lambda configuration: StateEstimator(model.configured(configuration), columns)
    )


@dataclass(frozen=True)
class Fit:
    """Estimates of a batch of states. Rows are the meters, then each node's MW, Mvar and pu."""

    voltage: np.ndarray  # (states, nodes), complex
    branch_on: np.ndarray  # (states, branches)
    live: np.ndarray  # (states, nodes): a slack reaches it
    converged: np.ndarray  # (states,)
    values: np.ndarray  # (states, rows)
    weights: np.ndarray  # 1 / variance; 0 where a meter is absent
    fitted: np.ndarray
    variance: np.ndarray  # of `fitted`
    checked: np.ndarray  # a meter, or a node that can inject nothing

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
    """Estimates states in the model's configuration from one set of columns, which are in the
    grid's own spelling. Threads can share it."""

    def __init__(self, model: DayModel, columns: Sequence[str]) -> None:
        self.model, self.columns = model, list(columns)
        bus_branch, names = model.simulator.bus_branch, model.names
        count, named = bus_branch.node_count, bus_branch.is_branch_end
        ends = sparse.csr_array(gather(bus_branch.end_node, count))
        at_node = [tuple(part.tolist()) for part in np.split(ends.indices, ends.indptr[1:-1])]

        # The node at which each column is measured, or -1 at a bus that is dead.
        self.column_node = np.full(len(columns), bus_branch.slacks[0])
        by_node: dict[str, dict[int, list[int]]] = {VOLTAGE: {}, ACTIVE: {}, REACTIVE: {}}
        for prefix, places in by_node.items():
            for bus, place in places_of(columns, prefix).items():
                self.column_node[place] = node = int(bus_branch.bus_node[names.row("bus", bus)])
                if node >= 0:
                    places.setdefault(node, []).append(place)

        # A meter is one column, or several that add up because closed switches join their buses.
        # Each has its row, its columns, and the pseudo-measurement of the same quantity, or -1.
        meters = [
            (Row(VOLTAGE_ROW, node=int(self.column_node[place])), [place], -1)
            for place in places_of(columns, VOLTAGE).values()
            if self.column_node[place] >= 0
        ]
        for part, (prefix, kind) in enumerate([(ACTIVE, ACTIVE_ROW), (REACTIVE, REACTIVE_ROW)]):
            for node, summed in by_node[prefix].items():
                feeders = tuple(end for end in at_node[node] if named[end])
                meters.append((Row(kind, feeders), summed, part * count + node))
        for prefix, kind in ((FLOW, ACTIVE_ROW), (REACTIVE_FLOW, REACTIVE_ROW)):
            for branch, place in places_of(columns, prefix).items():
                if metered := names.branch(branch).ends:
                    meters.append((Row(kind, metered), [place], -1))
        for node, summed in self._plants_with_all_units_metered():
            meters.append((Row(ACTIVE_ROW, at_node[node], node), summed, node))

        self.meter_columns = [places for _, places, _ in meters]
        self.meter_count = len(meters)
        self.is_voltage = np.array([name.startswith(VOLTAGE) for name in columns], bool)
        self._sums = sparse.csr_array((len(meters), len(columns)))
        if meters:
            starts = np.cumsum([0, *map(len, self.meter_columns)])
            entries = np.ones(starts[-1]), np.concatenate(self.meter_columns), starts
            self._sums = sparse.csr_array(entries, shape=self._sums.shape)
        self._covers = gather(np.array([covered for *_, covered in meters], int), 2 * count)
        rows = [row for row, _, _ in meters]
        for kind in (ACTIVE_ROW, REACTIVE_ROW):
            rows += [Row(kind, at_node[node], node) for node in range(count)]
        rows += [Row(VOLTAGE_ROW, node=node) for node in range(count)]
        self.row_node = np.array(
            [bus_branch.end_node[row.ends[0]] if row.ends else max(row.node, 0) for row in rows]
        )
        self._layout = lay_out(bus_branch, rows)
        for meter, summed in enumerate(self.meter_columns):
            self.column_node[summed] = self.row_node[meter]
        units = places_of(columns, UNIT)
        self.unit_columns = np.array(list(units.values()), int)
        self.column_units = np.array([names.row("unit", unit) for unit in units], int)

    def meter_name(self, meter: int) -> str:
        return " + ".join(self.columns[place] for place in self.meter_columns[meter])

    def fit(
        self,
        readings: np.ndarray,
        intervals: np.ndarray,
        branch_on: np.ndarray,
        start: np.ndarray | None = None,
    ) -> Fit:
        """Estimates a batch of states.

        Args:
            readings: (states, columns), with NaN for what is absent.
            intervals: Each state's interval of the day, which gives its pseudo-measurements.
            branch_on: (states, branches), false for those that are taken to be out.
            start: A guess at the voltages by node. By default, those under the schedule.
        """
        live, branch_on = self.model.energised(branch_on)
        measured = each_row(self._sums, readings)
        variance = self.model.accuracy.variance(readings, self.is_voltage)
        variance = each_row(self._sums, variance)
        present = np.isfinite(measured) & live[:, self.row_node[: self.meter_count]]
        scheduled, sd = (values[intervals] for values in self._pseudo_measurements)
        empty = sd == EMPTY_NODE_MW
        metered = each_row(self._covers, present.astype(float)) > 0
        sd = np.where(metered & ~empty, METERED_SD * sd, sd)
        ones = np.ones(live.shape)

        values = np.hstack([np.where(present, measured, 0), scheduled, ones])
        weights = np.hstack(
            [
                np.where(present, 1 / variance, 0),
                np.tile(live, 2) / sd**2,
                ones / VOLTAGE_SD_PU**2,
            ]
        )
        bus_branch = self.model.simulator.bus_branch
        usual = bus_branch.by_node(self.model.voltage[intervals])
        usual = np.where(usual != 0, usual, bus_branch.start)
        if start is not None:
            usual = np.where(np.abs(start) > 0.1, start, usual)
        fit = Fit(
            voltage=np.ascontiguousarray(usual),
            branch_on=branch_on,
            live=live,
            converged=np.empty(len(values), bool),
            values=values,
            weights=weights,
            fitted=np.empty(values.shape),
            variance=np.empty(values.shape),
            checked=np.hstack([present, empty, ones < 0]),
        )
        fixed = ~live
        fixed[:, bus_branch.slacks] = True
        results = fit.voltage, fit.fitted, fit.variance, fit.converged
        scratch = scratch_for(self._layout[0], self._layout[2])
        values, weights, branch_on, fixed = map(
            np.ascontiguousarray, (values, weights, branch_on, fixed)
        )
        fit_states(*self._layout, values, weights, branch_on, fixed, *results, scratch)
        return fit

    def live_columns(self, fit: Fit) -> np.ndarray:
        """Marks, as (states, columns), the meters in the energised part of the grid."""
        return fit.live[:, self.column_node] & (self.column_node >= 0)

    def residuals(self, fit: Fit, readings: np.ndarray) -> np.ndarray:
        """(states, meters): each reading less its estimate, over its stated standard deviation."""
        variance = each_row(self._sums, self.model.accuracy.variance(readings, self.is_voltage))
        residuals = each_row(self._sums, readings) - fit.fitted[:, : self.meter_count]
        return np.where(
            fit.live[:, self.row_node[: self.meter_count]], residuals / np.sqrt(variance), np.nan
        )

    def injections(self, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        """What enters each node (states, nodes), and its variance. Real parts are of MW."""
        count = fit.voltage.shape[1]
        mw, mvar = (
            slice(self.meter_count + k * count, self.meter_count + (k + 1) * count) for k in (0, 1)
        )
        variance = fit.variance.clip(0)
        power = fit.fitted[:, mw] + 1j * fit.fitted[:, mvar]
        return power, variance[:, mw] + 1j * variance[:, mvar]

    def undetermined(self, fit: Fit, intervals: np.ndarray) -> np.ndarray:
        """(states, nodes): where the schedule, and not the meters, decides an injection."""
        sd = self._pseudo_measurements[1][intervals]
        negligible = NEGLIGIBLE_SHARE * np.abs(self.model.schedule.load_mw[intervals]).sum(1)
        variance = fit.variance[:, self.meter_count : self.meter_count + sd.shape[1]]
        is_undetermined = variance > np.maximum(sd / 2, negligible[:, None]) ** 2
        return np.logical_or(*np.hsplit(is_undetermined, 2)) & fit.live

    @cached_property
    def largest_reading(self) -> float:
        """No meter of this grid can show more MW or Mvar."""
        scheduled, sd = self._pseudo_measurements
        return float((np.abs(scheduled) + sd).sum(1).max())

    @cached_property
    def _pseudo_measurements(self) -> tuple[np.ndarray, np.ndarray]:
        """By interval, each node's scheduled MW and then Mvar, and their standard deviations."""
        model, schedule, prior = self.model, self.model.schedule, self.model.prior
        bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
        power = equipment.node_power(schedule)
        loads = each_row(equipment.load_nodes, np.abs(equipment.load_power(schedule)))
        largest = np.maximum(equipment.unit_capacity, np.abs(schedule.unit_mw).max(0))
        terminals = equipment.link_from_nodes + equipment.link_to_nodes
        units = equipment.unit_nodes @ largest + terminals @ (2 * model.link_capacity)
        mw = (
            prior.pseudo_load_sd * loads
            + prior.pseudo_unit_sd * units
            + np.abs(equipment.fixed_power)
        )
        mw[:, bus_branch.slacks] += prior.pseudo_load_sd * loads.sum(1, keepdims=True) / 10
        used = (mw.max(0) > 1e-6) | (
            (equipment.unit_nodes.sum(1) + equipment.load_nodes.sum(1)) > 0
        )
        regulation = equipment.regulation(np.ones_like(schedule.unit_on[:1]))
        spare = np.nan_to_num(regulation.max_mvar - regulation.min_mvar).clip(0, 1000)
        mvar = mw + np.abs(bus_branch.shunt) + prior.pseudo_unit_sd * spare  # shunts get switched
        sd = np.hstack([mw, mvar]) + prior.pseudo_least_sd_mw
        free = np.concatenate([used, used | (bus_branch.shunt != 0) | regulation.holds_voltage[0]])
        return np.hstack([power.real, power.imag]), np.where(free, sd, EMPTY_NODE_MW)

    def _plants_with_all_units_metered(self) -> list[tuple[int, list[int]]]:
        """The nodes that have nothing but units, whose meters are then a second one of the node."""
        equipment, metered = self.model.simulator.equipment, places_of(self.columns, UNIT)
        others = equipment.load_nodes.sum(1) + np.abs(equipment.fixed_power)
        others += equipment.link_from_nodes.sum(1) + equipment.link_to_nodes.sum(1)
        plants: dict[int, list[int]] = {}
        for unit, node in zip(self.model.unit_names, equipment.unit_node.tolist(), strict=True):
            if node >= 0 and others[node] < 1e-6:
                plants.setdefault(node, []).append(metered.get(unit, -1))
        return [(node, places) for node, places in plants.items() if min(places) >= 0]


def undetermined_buses(model: DayModel, measurements: Sequence[str]) -> list[str]:
    """The buses whose power the schedule would decide, and not these meters, at the day's peak."""
    columns = filter(None, (meter_column(model.names, name) for name in measurements))
    peak = model.schedule.load_mw.sum(1).argmax(keepdims=True)
    model = model.configured(model.schedule.configurations[peak[0]])
    estimator = StateEstimator(model, list(dict.fromkeys(columns)))
    branch_on, absent = model.planned_branch_on[peak], np.full((1, len(estimator.columns)), np.nan)
    # With no readings, the fit is the schedule's state, and so gives what each meter would show.
    scheduled, readings = estimator.fit(absent, peak, branch_on), np.zeros(absent.shape)
    for meter, places in enumerate(estimator.meter_columns):
        readings[0, places] = scheduled.fitted[0, meter] / len(places)
    is_undetermined = estimator.undetermined(estimator.fit(readings, peak, branch_on), peak)[0]
    names = model.simulator.bus_branch.node_names
    return [names[node] for node in np.flatnonzero(is_undetermined) if names[node]]
