"""A grid with its plan for one operating day. A forecast needs this and the trained models."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .model.bus_branch import each_row
from .model.configuration import Configuration
from .model.matching import rebased
from .model.names import Names
from .model.network import Network
from .model.points import OperatingPoints, smooth
from .power_flow.shift_factors import ShiftFactors
from .site_forecast import SiteForecast
from .transfer.flowgates import for_topology
from .transfer.simulator import Simulator, configurations_to_keep


@dataclass(frozen=True)
class MeterAccuracy:
    """The meters' accuracy. A reading's error has the variance noise² + (gain × reading)²."""

    power_noise_mw: float
    voltage_noise_pu: float
    power_gain_sd: float
    voltage_gain_sd: float

    def noise(self, is_voltage: np.ndarray) -> np.ndarray:
        return np.where(is_voltage, self.voltage_noise_pu, self.power_noise_mw)

    def gain(self, is_voltage: np.ndarray) -> np.ndarray:
        return np.where(is_voltage, self.voltage_gain_sd, self.power_gain_sd)


@dataclass(frozen=True)
class DeparturePrior:
    """How far the grid is expected to deviate from its schedule, before any meter is read.

    An `sd` is a standard deviation. Those of the state estimator are much wider than the others,
    because its pseudo-measurements only keep unmetered buses solvable, and must not outweigh a
    meter even after a trip. The others describe ordinary operation.

    The defaults are judgements, and were not fitted to an operator's records. They must not change,
    because published versions of format 2 stored no prior and were trained with them.
    """

    # The state estimator's pseudo-measurements.
    pseudo_load_sd: float = 0.3  # of a node's load, as a share of that load
    pseudo_unit_sd: float = 0.5  # of a unit's output, as a share of its capacity
    pseudo_least_sd_mw: float = 5.0  # added at every node that has equipment

    # The allocation of estimated injections to units and loads.
    area_load_sd: float = 0.2  # of an area's load, as a share of that load
    # of one load around its share of its area's load, as a share of that load
    bus_load_sd: float = 0.015
    balancing_sd: float = 0.3  # of the dispatchable units' common move, as a share of capacity
    redispatch_sd: float = 0.05  # of one dispatchable unit's move, as a share of its size
    fixed_unit_sd: float = 0.005  # the same for a unit that is not dispatchable
    idle_unit_sd: float = 1e-5  # the same for a unit that is scheduled at 0 MW
    # of the extent to which units ramp, and do not jump, between scheduled values
    ramping_sd: float = 0.5

    # The forecast, until the recent states show how the units behave.
    unit_step_sd: float = 0.01  # of a unit's unscheduled 15-minute move, as a share of capacity
    forecast_ramping_sd: float = 0.4  # as `ramping_sd`, where 0 is a step and 1 a full ramp

    # The simulated days. Each off-schedule day draws its parameters at random, up to the `highest_`
    # values.
    bus_load_autocorrelation: float = 0.98  # of one load's departure, over 15 minutes
    highest_load_volatility: float = 8.0  # as a multiple of the study's `bus_load_sd`
    highest_setpoint_sd_pu: float = 0.008  # of a voltage set-point
    highest_power_factor_sd: float = 0.06  # of a load's Mvar for each MW
    highest_plant_sd: float = 0.5  # of curtailment and gusts, as a share of wind or solar output

    def scaled(self, bus_load: float, redispatch: float) -> "DeparturePrior":
        """Returns the prior with single loads' and units' deviations scaled by these factors.

        A factor below 0.2 is raised to 0.2, so that no variance becomes 0. The estimator's
        pseudo-measurements are not scaled, since they must allow for trips on any grid.
        """
        bus_load, redispatch = max(bus_load, 0.2), max(redispatch, 0.2)
        return replace(
            self,
            bus_load_sd=bus_load * self.bus_load_sd,
            redispatch_sd=redispatch * self.redispatch_sd,
            unit_step_sd=redispatch * self.unit_step_sd,
        )


@dataclass(frozen=True)
class DayModel:
    """The simulator together with the plan of one operating day.

    Arrays by interval have one row for each 15-minute interval, and an extra last row for the
    following midnight. Arrays by node apply only to the simulator's configuration. Use `configured`
    for another one.
    """

    simulator: Simulator
    schedule: OperatingPoints  # its `branch_on` holds the planned outages
    # (intervals + 1, buses): the schedule's complex voltages, used as initial guesses
    voltage: np.ndarray
    # the wind and solar forecasts, if there are any, and last the load forecast
    sites: list[SiteForecast]
    accuracy: MeterAccuracy
    load_area: np.ndarray  # (loads,), numbered from 0
    link_capacity: np.ndarray  # (links,): the largest MW that the file or the schedule sends
    unit_ramp: np.ndarray  # (units,) MW per minute; NaN where the network file has none
    planned_off: np.ndarray  # (intervals + 1, units): the unit has a planned outage
    prior: DeparturePrior = DeparturePrior()
    # A published version of format 2 stores no network, so its elements' names are kept here.
    stored_names: Names | None = field(default=None, compare=False)

    @property
    def network(self) -> Network | None:
        return self.simulator.network

    @property
    def names(self) -> Names:
        names = self.network.names if self.network else self.stored_names
        assert names is not None
        return names

    @property
    def unit_names(self) -> list[str]:
        return self.names.labels["unit"]

    @property
    def intervals(self) -> int:
        return len(self.schedule) - 1

    @property
    def plants(self) -> list[SiteForecast]:
        return self.sites[:-1]

    @property
    def planned_branch_on(self) -> np.ndarray:
        assert self.schedule.branch_on is not None
        return self.schedule.branch_on

    def configured(self, configuration: Configuration) -> "DayModel":
        """Returns the same day for another configuration. Recently used ones are cached."""
        if configuration == self.simulator.configuration:
            return self
        return self._configured(configuration)

    @cached_property
    def is_plant(self) -> np.ndarray:
        """Marks the units that are wind or solar."""
        plants = np.zeros(len(self.unit_names), bool)
        for sites in self.plants:
            plants[sites.elements] = True
        return plants

    @cached_property
    def ramps(self) -> np.ndarray:
        """(intervals + 1, units): each unit's MW off schedule if it ramps between hourly values."""
        planned = self.schedule.unit_mw * self.schedule.unit_on
        return (smooth(planned) - planned) * (self.schedule.unit_on & ~self.is_plant)

    @cached_property
    def unit_is_alone_at_node(self) -> np.ndarray:
        """(units,): true if no other unit, load, converter or slack shares the unit's node."""
        equipment, bus_branch = self.simulator.equipment, self.simulator.bus_branch
        others = equipment.unit_nodes.sum(1) - 1 + equipment.load_nodes.sum(1)
        others[bus_branch.slacks] += 1
        return (others + equipment.fixed_regulation.holds_voltage)[equipment.unit_node] == 0

    @cached_property
    def idle_mw(self) -> np.ndarray:
        """(units,): the MW up to which a reading may be only noise on a unit that is off.

        It is four standard deviations of the noise, or 0.5% of the capacity if that is more. Both
        figures are judgements.
        """
        noise = 4 * max(self.accuracy.power_noise_mw, 0.1)
        return np.maximum(noise, 0.005 * self.simulator.equipment.unit_capacity)

    @cached_property
    def node_loads(self) -> sparse.csr_array:
        """The matrix that gives each load its node's value."""
        return sparse.csr_array(self.simulator.equipment.load_nodes.T)

    @cached_property
    def load_node(self) -> np.ndarray:
        """(loads,): each load's node. A load that is not connected is placed at a slack."""
        nodes = self.node_loads
        found = np.full(nodes.shape[0], self.simulator.bus_branch.slacks[0])
        found[np.diff(nodes.indptr) > 0] = nodes.indices
        return found

    @cached_property
    def link_nodes(self) -> sparse.csr_array:
        """What one MW on each link injects at the nodes, as (links, nodes)."""
        equipment = self.simulator.equipment
        return sparse.csr_array((equipment.link_to_nodes - equipment.link_from_nodes).T)

    @cached_property
    def source_units(self) -> np.ndarray:
        """Marks, as (flowgates, units), the units that rise in each flowgate's transfer."""
        units = np.arange(len(self.unit_names))
        return np.array([np.isin(units, each.source_units) for each in self.simulator.flowgates])

    @cached_property
    def area_loads(self) -> np.ndarray:
        """The scheduled MW of load, as (intervals + 1, nodes, areas)."""
        nodes, loads = self.simulator.equipment.load_nodes, self.schedule.load_mw
        areas = range(self.load_area.max(initial=0) + 1)
        return np.stack([each_row(nodes, loads * (self.load_area == a)) for a in areas], axis=-1)

    @cached_property
    def shift_factors(self) -> ShiftFactors:
        return ShiftFactors(self.simulator.bus_branch)

    def energised(self, branch_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the energised nodes (states, nodes) and branches (states, branches).

        A node is energised if the branches in `branch_on` connect it to a slack.
        """
        bus_branch = self.simulator.bus_branch
        live = np.ones((len(branch_on), bus_branch.node_count), bool)
        for state in np.flatnonzero(~branch_on.all(1)):
            live[state, self._cut_off(tuple(np.flatnonzero(~branch_on[state]).tolist()))] = False
        return live, branch_on & live[:, bus_branch.end_node[: bus_branch.branch_count]]

    def followed_by(self, tomorrow: "DayModel") -> "DayModel | None":
        """Joins this day and the next into one model. Returns None if their equipment differs.

        The result is also None if their wind, solar or load sites differ.
        """
        alike = self.names.labels == tomorrow.names.labels
        alike &= np.array_equal(self.load_area, tomorrow.load_area)
        alike &= [sites.key for sites in self.sites] == [sites.key for sites in tomorrow.sites]
        if not alike or bool(self.network) != bool(tomorrow.network):
            return None
        days = [self.schedule[:-1], tomorrow.schedule]
        if self.network and tomorrow.network:
            grids = tomorrow.network.grid, self.network.grid
            translated = {each: rebased(each, *grids) for each in days[1].by_configuration()}
            if None in translated.values():
                return None
            configurations = np.array([translated[each] for each in days[1].configurations])
            days[1] = replace(days[1], configuration=configurations)
        if any(day.load_mvar is not None for day in days):
            models = zip(days, (self, tomorrow), strict=True)
            days = [
                replace(day, load_mvar=m.simulator.equipment.load_mvar(day)) for day, m in models
            ]
        return replace(
            self,
            schedule=OperatingPoints.join(days),
            voltage=np.vstack([self.voltage[:-1], tomorrow.voltage]),
            sites=[a.followed_by(b) for a, b in zip(self.sites, tomorrow.sites, strict=True)],
            planned_off=np.vstack([self.planned_off[:-1], tomorrow.planned_off]),
        )

    def on_network(self, network: Network) -> "DayModel":
        """Returns the same day on a network that `match_cases` has extended with more equipment.

        Nothing is scheduled for the added equipment. It joins any flowgate, source or sink whose
        description in the study matches it. An added unit is dispatchable unless it is of one of
        the UNIT_KINDS, such as wind.
        """
        if network is self.network:
            return self
        grid, old, schedule = network.grid, self.simulator, self.schedule
        units, loads, links = len(grid.units), len(grid.loads), len(grid.links)
        added = grid.columns["units"]["kind"][len(old.dispatchable) :]
        dispatchable = np.append(old.dispatchable, added == "")
        flowgates = [flowgate.located(network, dispatchable) for flowgate in old.flowgates]
        flowgates = for_topology(flowgates, network, network.bus_branch, network.equipment)
        assert schedule.setpoint_pu is not None
        first = np.cumsum([len(old.dispatchable), len(self.link_capacity)])
        regulators = zip(np.hsplit(schedule.setpoint_pu, first), (units, links, links), strict=True)
        demand = self.sites[-1]
        return replace(
            self,
            simulator=Simulator.of(network, old.rules, flowgates, dispatchable),
            schedule=replace(
                schedule,
                unit_mw=_padded(schedule.unit_mw, units),
                unit_on=_padded(schedule.unit_on, units),
                load_mw=_padded(schedule.load_mw, loads),
                link_mw=_padded(schedule.link_mw, links),
                load_mvar=None
                if schedule.load_mvar is None
                else _padded(schedule.load_mvar, loads),
                branch_on=_padded(self.planned_branch_on, len(grid.branches), True),
                setpoint_pu=np.hstack([_padded(*part) for part in regulators]),
            ),
            voltage=_padded(self.voltage, len(grid.bus_rows)),
            sites=[*self.plants, replace(demand, elements=_padded(demand.elements, loads, -1))],
            load_area=_padded(self.load_area, loads),
            link_capacity=_padded(self.link_capacity, links),
            unit_ramp=grid.columns["units"]["ramp_mw_per_min"],
            planned_off=_padded(self.planned_off, units),
        )

    @cached_property
    def _configured(self) -> Callable[[Configuration], "DayModel"]:
        return lru_cache(configurations_to_keep(self.simulator.bus_branch.node_count))(
            lambda configuration: replace(self, simulator=self.simulator.configured(configuration))
        )

    @cached_property
    def _cut_off(self) -> Callable[[tuple[int, ...]], np.ndarray]:
        bus_branch = self.simulator.bus_branch
        return lru_cache(4096)(lambda lost: bus_branch.cut_off(list(lost)))

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


def _padded(values: np.ndarray, size: int, filling: float = 0) -> np.ndarray:
    """Pads the last axis to this size."""
    widths = [(0, 0)] * (values.ndim - 1) + [(0, size - values.shape[-1])]
    return np.pad(values, widths, constant_values=filling)
