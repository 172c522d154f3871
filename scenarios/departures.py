"""How a simulated day departs from its schedule, apart from the errors of wind, solar and load.

Each day first draws its parameters: how volatile its dispatch is, what is out, which equipment is
operated, and how good its meters are. Each departure d then follows a first-order autoregression, d
← ρ d + σ √(1 − ρ²) ε. The constants named "fading" are ranges of 1 − ρ.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..common.days import DayKind
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..grid.model.settings import Setting
from ..study.scenario_keys import ScenarioSettings
from .operations import EquipmentOperator, Operations, RedispatchModel
from .process import Array

LOADS_VOLATILE = 0.5  # the share of off-schedule days on which single loads move more and faster
# The range of the share of a load's departure that decays in one interval. It gives half-lives from
# 20 minutes to 9 hours.
LOAD_FADING = (0.02, 0.4)
# A load that the plan moves independently of its area, such as an exchange at the boundary, is less
# certain than its MW suggest. Its departures are those of a load that is larger by this many of its
# planned 15-minute steps.
STEPS_AS_SIZE = 30
# Such a load also moves within the hour, which an hourly plan cannot show. For a random walk those
# moves are √3 times the planned steps, and for a smooth load they are smaller. These are the range
# of their standard deviation, in planned steps, and their 15-minute autocorrelation.
WITHIN_HOUR_STEPS, WITHIN_HOUR_AUTOCORRELATION = (0.5, 2.0), 0.5
# The range of fading for voltage set-points and power factors. It gives half-lives from 9 hours to
# a week.
SLOW_FADING = (0.001, 0.02)
# The standard deviation of the logarithm of a factor on each day's volatility. It adds days unlike
# those in a short history.
LEVEL_JITTER = 0.3
# Each day draws the degrees of freedom of its Student's t shocks from these. Few give jumps.
TAILS = (3, 8, 100)
# The shares of off-schedule days with redispatch, lasting meter errors, lost meters and a unit
# outage.
REDISPATCHED, METERS_BIASED, METERS_LOST, UNIT_OFF = 0.85, 0.85, 0.25, 0.2
# The chances that units ramp through the schedule's steps, and that DC links move or jump.
RAMPED, LINKS_MOVED, LINKS_JUMP = 0.4, 0.6, 0.5
# The share of redispatched days on which wind and solar are also curtailed or gusty.
PLANTS_DISTURBED = 0.5
LINK_JUMPS = (0.02, 0.5)  # The range of a jumping DC link's chance of a jump in one interval.
# The share of outages with two branches, and the weight of the flowgates' branches among them.
TWO_BRANCHES, FLOWGATE_BRANCH = 0.3, 0.25
UNSEEN_EVERY = 4  # One branch in this many is out only on test days.
MOST_LOST_METERS = 4


@dataclass(frozen=True)
class DayParameters:
    """The parameters of one simulated day.

    `sd` and `autocorrelation` have an entry for each departure, in this order: loads (as shares),
    their Mvar per MW, units, DC links (MW), the nodes' voltage set-points (pu), and the loads that
    the plan moves independently (MW). For wind and solar units the departure is a share of their
    output, and for other units it is in MW.
    """

    kind: DayKind
    sd: Array
    autocorrelation: Array
    degrees_of_freedom: float = TAILS[-1]
    # Whether the dispatchable units, and the others, ramp through the schedule's steps.
    ramped: tuple[bool, bool] = (False, False)
    links_jump: bool = False  # If set, a DC link holds its MW until it jumps to a new value.
    units_off: tuple[int, ...] = ()
    branches_out: tuple[int, ...] = ()
    # The size of the lasting meter errors, as a share of the stated gain errors.
    meter_errors: float = 0.0
    lost_meters: int = 0
    units_metered: bool = False
    from_snapshots: bool = False  # its states are known exactly
    operations: Operations = ()

    def held_at(self, interval: int) -> "DayParameters":
        """Returns the same day, with no equipment operated after this interval."""
        return replace(self, operations=tuple(o for o in self.operations if o.interval <= interval))


@dataclass(frozen=True)
class Departures:
    """Draws a day's departures from the schedule, and applies them to operating points."""

    model: DayModel
    redispatch: RedispatchModel
    settings: ScenarioSettings
    for_training: bool = True  # otherwise the days are as `ScenarioPlan.as_real` describes

    def day_parameters(self, rng: np.random.Generator, unseen: bool) -> DayParameters:
        """Draws a day's parameters. With `unseen`, outages are of the branches kept for testing."""
        prior = self.model.prior
        sd, autocorrelation = np.zeros(self._edges[-1]), np.zeros(self._edges[-1])
        loads, factors, units, links, nodes, within_hour = map(
            slice, [0, *self._edges], self._edges
        )
        if len(self._independent_loads):
            level = np.exp(rng.uniform(*np.log(WITHIN_HOUR_STEPS)))
            sd[within_hour] = level * self._planned_load_steps[self._independent_loads]
            autocorrelation[within_hour] = WITHIN_HOUR_AUTOCORRELATION
        sd[loads], autocorrelation[loads] = (
            self.settings.bus_load_sd,
            prior.bus_load_autocorrelation,
        )
        planned = DayParameters(
            DayKind.PLANNED,
            sd,
            autocorrelation,
            units_metered=rng.random() < 0.5,
            from_snapshots=rng.random() < self.settings.snapshot_share,
        )
        is_off_schedule = rng.random() < self.settings.strayed_day_share
        if not self.for_training and self.redispatch.is_learnt:
            past = rng.integers(len(self.redispatch.levels))
            sd[units] = self.redispatch.levels[past] * self.redispatch.unit_sd
            autocorrelation[units] = self.redispatch.autocorrelations[past]
            return replace(planned, kind=DayKind.REDISPATCH)
        if not (self.for_training and is_off_schedule):
            return planned

        if rng.random() < LOADS_VOLATILE:
            sd[loads] *= np.exp(rng.uniform(0, np.log(prior.highest_load_volatility)))
            autocorrelation[loads] = 1 - np.exp(rng.uniform(*np.log(LOAD_FADING)))
        sd[factors] = rng.uniform(0, prior.highest_power_factor_sd)
        sd[nodes] = rng.uniform(0, prior.highest_setpoint_sd_pu)
        fading = np.exp(rng.uniform(*np.log(SLOW_FADING)))
        autocorrelation[factors] = autocorrelation[nodes] = 1 - fading
        links_jump = rng.random() < LINKS_JUMP
        if rng.random() < REDISPATCHED:
            past = rng.integers(len(self.redispatch.levels))
            level = self.redispatch.levels[past] * rng.lognormal(0, LEVEL_JITTER)
            uneven = rng.random()  # On some days a few units do most of the moving.
            # These weights have a mean square of 1, so the expected total variance stays the same.
            weights = rng.lognormal(-(uneven**2), uneven, len(self.redispatch.unit_sd))
            sd[units] = level * weights * self.redispatch.unit_sd
            disturbed = prior.highest_plant_sd * rng.random() * (rng.random() < PLANTS_DISTURBED)
            sd[units][self.model.is_plant] = disturbed * level / self.redispatch.levels.max()
            sd[links] = self.model.link_capacity * rng.random() * (rng.random() < LINKS_MOVED)
            autocorrelation[units] = autocorrelation[links] = self.redispatch.autocorrelations[past]
            autocorrelation[units][self.model.is_plant] = rng.uniform(0.6, 0.95)
            if links_jump:  # A market can send a link from one limit to the other.
                sd[links] *= 4
                autocorrelation[links] = 1 - np.exp(rng.uniform(*np.log(LINK_JUMPS)))
        off = self._unit_to_trip(rng) if rng.random() < UNIT_OFF else ()
        out = self._outage(rng, unseen) if rng.random() < self.settings.outage_share else ()
        is_operated = rng.random() < self.settings.settings_share
        kind = DayKind.UNIT_OFF if off else DayKind.REDISPATCH
        return replace(
            planned,
            kind=(DayKind.UNSEEN_OUTAGE if unseen else DayKind.OUTAGE) if out else kind,
            degrees_of_freedom=TAILS[rng.integers(len(TAILS))],
            ramped=(rng.random() < RAMPED, rng.random() < RAMPED),
            links_jump=links_jump,
            operations=self._operator.draw(rng) if is_operated else (),
            units_off=off,
            branches_out=out,
            meter_errors=rng.random() * (rng.random() < METERS_BIASED),
            lost_meters=int(rng.integers(1, MOST_LOST_METERS + 1)) * (rng.random() < METERS_LOST),
        )

    def start(self, rng: np.random.Generator, day: DayParameters) -> Array:
        """The departures at midnight, (1, vector)."""
        return day.sd * rng.standard_normal((1, len(day.sd)))

    def extend(
        self,
        departures: Array,
        days: Sequence[DayParameters],
        rngs: Sequence[np.random.Generator],
        steps: int,
    ) -> Array:
        """Continues the autoregressions in `departures` (days, intervals, vector) by `steps`."""
        moved, links = slice(self._edges[1], self._edges[3]), slice(*self._edges[2:4])
        shocks = np.array([rng.standard_normal((steps, self._edges[-1])) for rng in rngs])
        kept = np.array([np.tile(day.autocorrelation, (steps, 1)) for day in days])
        for shock, memory, day, rng in zip(shocks, kept, days, rngs, strict=True):
            # This turns the normal shocks of units and links into Student's t with unit variance.
            jumps = rng.chisquare(day.degrees_of_freedom, shock[:, moved].shape)
            shock[:, moved] *= np.sqrt((day.degrees_of_freedom - 2) / jumps)
            if day.links_jump:
                # With ρ set to 1 or 0 at random, a link either keeps its value or draws a new one.
                memory[:, links] = rng.random(memory[:, links].shape) < memory[:, links]
        shocks *= np.array([day.sd for day in days])[:, None] * np.sqrt(1 - kept**2)
        for step in range(steps):
            shocks[:, step] += kept[:, step] * (shocks[:, step - 1] if step else departures[:, -1])
        return np.concatenate([departures, shocks], axis=1)

    def impose(
        self, points: OperatingPoints, departures: Array, day: DayParameters, rows: np.ndarray
    ) -> OperatingPoints:
        """Returns the operating points with their departures from the schedule applied.

        `departures` has one row for each point, and `rows` gives each point's interval of the day.
        """
        model, equipment = self.model, self.model.simulator.equipment
        loads, factors, units, links, nodes, within_hour = np.hsplit(departures, self._edges[:-1])
        ramps = model.ramps[rows] * np.where(model.simulator.dispatchable, *day.ramped)
        moved = points.unit_mw + units * np.where(model.is_plant, points.unit_mw, 1) + ramps
        unit_mw = moved.clip(
            np.minimum(equipment.unit_min_mw * ~model.is_plant, points.unit_mw),
            np.maximum(equipment.unit_max_mw, points.unit_mw),
        )
        unit_on, branch_on = points.unit_on.copy(), model.planned_branch_on[rows]
        unit_on[:, list(day.units_off)] = branch_on[:, list(day.branches_out)] = False
        points = points.with_loads_scaled(1 + loads)
        load_mw = points.load_mw + loads * (STEPS_AS_SIZE * self._planned_load_steps)
        load_mw[:, self._independent_loads] += within_hour
        points = replace(points, load_mw=load_mw)
        planned = points.setpoint_pu
        assert planned is not None
        # Regulators at one node move together, since they hold the same voltage.
        setpoints = (planned + nodes[:, self._regulator_node]) * (planned > 0)
        return replace(
            points,
            unit_mw=unit_mw * unit_on,
            unit_on=unit_on,
            load_mvar=equipment.load_mvar(points) + factors * points.load_mw,
            link_mw=(points.link_mw + links).clip(-model.link_capacity, model.link_capacity),
            branch_on=branch_on,
            setpoint_pu=setpoints,
            configuration=self._operator.configurations(day.operations, rows),
        )

    def reported_settings(self, day: DayParameters) -> dict[Setting, np.ndarray]:
        """What a state table would report of the day's operations, by interval."""
        return self._operator.reports(day.operations)

    def outage_candidates(self, unseen: bool) -> np.ndarray:
        bus_branch = self.model.simulator.bus_branch
        named = np.flatnonzero(bus_branch.can_trip)
        held_out = np.random.default_rng(0).permutation(len(named)) % UNSEEN_EVERY == 0
        return named[held_out == unseen]

    def _outage(self, rng: np.random.Generator, unseen: bool) -> tuple[int, ...]:
        """Draws one or two branches whose loss islands nothing, or none if there are none."""
        simulator, candidates = self.model.simulator, self.outage_candidates(unseen)
        ends = np.concatenate([flowgate.ends for flowgate in simulator.flowgates])
        metered = np.isin(candidates, ends % simulator.bus_branch.branch_count)
        chances = np.where(
            metered, FLOWGATE_BRANCH / metered.sum().clip(1), (1 - FLOWGATE_BRANCH) / len(metered)
        )
        wanted, out = 1 + (rng.random() < TWO_BRANCHES), list[int]()
        # Sorting exponential variates draws the branches by their chances, without replacement.
        for branch in candidates[np.argsort(rng.exponential(1 / chances))][:20].tolist():
            if len(out) < wanted and not len(simulator.bus_branch.cut_off([*out, branch])):
                out.append(branch)
        return tuple(out)

    def _unit_to_trip(self, rng: np.random.Generator) -> tuple[int, ...]:
        output = (self.model.schedule.unit_mw.clip(0) * self.model.simulator.dispatchable).sum(0)
        if np.count_nonzero(output) < 2:
            return ()
        return (int(rng.choice(len(output), p=output / output.sum())),)

    @cached_property
    def _independent_loads(self) -> np.ndarray:
        return np.flatnonzero(self._planned_load_steps > 1e-6)

    @cached_property
    def _planned_load_steps(self) -> np.ndarray:
        """The RMS of each load's planned 15-minute steps in MW, beyond those of its area.

        It is 0 if the plan gives the loads only as shares of their areas.
        """
        planned, demand = self.model.schedule.load_mw, self.model.sites[-1]
        following = (
            demand.load_factors(demand.scheduled[1:], np.arange(self.model.intervals))
            * planned[:-1]
        )
        return np.sqrt(((planned[1:] - following) ** 2).mean(axis=0))

    @cached_property
    def _operator(self) -> EquipmentOperator:
        return EquipmentOperator(self.model)

    @cached_property
    def _regulator_node(self) -> np.ndarray:
        equipment = self.model.simulator.equipment
        return np.concatenate(
            [equipment.unit_node, equipment.regulator_node[len(equipment.unit_node) :]]
        )

    @cached_property
    def _edges(self) -> list[int]:
        """Where each part of the vector of departures ends. See `DayParameters`."""
        schedule, nodes = self.model.schedule, self.model.simulator.bus_branch.node_count
        loads, units, links = (
            v.shape[1] for v in (schedule.load_mw, schedule.unit_mw, schedule.link_mw)
        )
        return list(
            np.cumsum([loads, loads, units, links, nodes, len(self._independent_loads)]).tolist()
        )
