"""All that online use must know of the grid and its operating day, as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from .meters import ElementNames, MeterAccuracy
from .model.bus_branch import each_row
from .model.points import OperatingPoints, smooth
from .power_flow.shift_factors import ShiftFactors
from .site_forecast import SiteForecast
from .transfer import Simulator


@dataclass(frozen=True)
class DayModel:
    """Arrays by interval have one more row, for the closing midnight."""

    simulator: Simulator
    names: ElementNames
    schedule: OperatingPoints  # with `branch_on`, which holds the planned outages
    voltage: np.ndarray  # (intervals + 1, nodes) under the schedule: where solvers start
    sites: list[SiteForecast]  # of wind and solar, where there is any, and then of load
    accuracy: MeterAccuracy
    load_area: np.ndarray  # (loads,), numbered from 0
    link_capacity: np.ndarray  # (links,) MW: the most that the file or the schedule sends
    unit_ramp: np.ndarray  # (units,) MW a minute; NaN where the network file has none
    planned_off: np.ndarray  # (intervals + 1, units): the unit has a planned outage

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

    @cached_property
    def unit_index(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names.units)}

    @cached_property
    def is_plant(self) -> np.ndarray:
        """(units,): wind or solar."""
        plants = np.zeros(len(self.names.units), bool)
        for sites in self.plants:
            plants[sites.elements] = True
        return plants

    @cached_property
    def ramps(self) -> np.ndarray:
        """(intervals + 1, units): the MW off the schedule, for ramping through its steps."""
        planned = self.schedule.unit_mw * self.schedule.unit_on
        return (smooth(planned) - planned) * (self.schedule.unit_on & ~self.is_plant)

    @cached_property
    def is_alone(self) -> np.ndarray:
        """(units,): its node's Mvar can only be its own."""
        equipment, bus_branch = self.simulator.equipment, self.simulator.bus_branch
        others = equipment.unit_nodes.sum(1) - 1 + equipment.load_nodes.sum(1)
        others[bus_branch.slacks] += 1
        return (others + equipment.fixed_regulation.holds_voltage)[equipment.unit_node] == 0

    @cached_property
    def idle_mw(self) -> np.ndarray:
        """(units,): up to this, a reading may be a meter's noise on a unit that is off."""
        noise = 4 * max(self.accuracy.power_noise_mw, 0.1)
        return np.maximum(noise, 0.005 * self.simulator.equipment.unit_capacity)

    @cached_property
    def node_loads(self) -> sparse.csr_array:
        """(loads, nodes): gives each load its node's value."""
        return sparse.csr_array(self.simulator.equipment.load_nodes.T)

    @cached_property
    def load_node(self) -> np.ndarray:
        """(loads,). A load that no slack reaches stands at the slack, where it moves nothing."""
        nodes = self.node_loads
        found = np.full(nodes.shape[0], self.simulator.bus_branch.slacks[0])
        found[np.diff(nodes.indptr) > 0] = nodes.indices
        return found

    @cached_property
    def link_nodes(self) -> sparse.csr_array:
        """(links, nodes): what one MW on a link injects."""
        equipment = self.simulator.equipment
        return sparse.csr_array((equipment.link_to_nodes - equipment.link_from_nodes).T)

    @cached_property
    def source_units(self) -> np.ndarray:
        """(flowgates, units): the unit rises in that flowgate's transfer."""
        units = np.arange(len(self.names.units))
        return np.array([np.isin(units, own.source_units) for own in self.simulator.flowgates])

    @cached_property
    def area_loads(self) -> np.ndarray:
        """(intervals + 1, nodes, areas): the scheduled MW."""
        nodes, loads = self.simulator.equipment.load_nodes, self.schedule.load_mw
        areas = range(self.load_area.max(initial=0) + 1)
        return np.stack([each_row(nodes, loads * (self.load_area == a)) for a in areas], axis=-1)

    @cached_property
    def shift_factors(self) -> ShiftFactors:
        return ShiftFactors(self.simulator.bus_branch)

    def energised(self, branch_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each state, the nodes that a slack reaches, and the branches in service there."""
        bus_branch = self.simulator.bus_branch
        live = np.ones((len(branch_on), bus_branch.node_count), bool)
        for state in np.flatnonzero(~branch_on.all(1)):
            live[state, self._cut_off(tuple(np.flatnonzero(~branch_on[state]).tolist()))] = False
        return live, branch_on & live[:, bus_branch.end_node[: bus_branch.branch_count]]

    def followed_by(self, tomorrow: "DayModel") -> "DayModel | None":
        """Both days as one, or None if tomorrow has another network or other sites."""
        circuits = self.simulator.bus_branch, tomorrow.simulator.bus_branch
        alike = self.names == tomorrow.names and circuits[0].node_names == circuits[1].node_names
        alike &= np.array_equal(self.load_area, tomorrow.load_area)
        if not alike or [own.key for own in self.sites] != [own.key for own in tomorrow.sites]:
            return None
        return replace(
            self,
            schedule=OperatingPoints.join([self.schedule[:-1], tomorrow.schedule]),
            voltage=np.vstack([self.voltage[:-1], tomorrow.voltage]),
            sites=[a.followed_by(b) for a, b in zip(self.sites, tomorrow.sites, strict=True)],
            planned_off=np.vstack([self.planned_off[:-1], tomorrow.planned_off]),
        )

    @cached_property
    def _cut_off(self) -> Callable[[tuple[int, ...]], np.ndarray]:
        bus_branch = self.simulator.bus_branch
        return lru_cache(4096)(lambda lost: bus_branch.cut_off(list(lost)))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}
