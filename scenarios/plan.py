"""The scenarios of one operating day, defined so that any worker can draw any simulated day."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from ..common.columns import UNIT
from ..common.days import is_test_day
from ..common.fingerprint import fingerprint
from ..estimation.meters import Meter, MeterErrors, known_meters
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..grid.transfer import Simulator
from ..study.scenario_keys import ScenarioSettings
from .departures import DayParameters, Departures
from .process import MEMORY, Array, Walk
from .sources import SiteGroup, Source

METER_BIAS = 0.5  # as a share of the noise, on a day with the full stated meter errors
VOLTAGES_AT_ONCE = 60_000  # bounds the memory on a large grid


class Stream(IntEnum):
    """Independent random streams, so that no draw depends on how many others were made."""

    TRAINING = 0
    REPLAY = 1
    METERS = 2
    TRUTH = 3
    WINDOWS = 4
    TAGGED_METERS = 5


@dataclass(frozen=True)
class DrawnDays:
    parameters: list[DayParameters]
    walks: list[list[Walk]]  # by source and group
    departures: Array  # (days, intervals, vector), as Departures has them


@dataclass(frozen=True)
class ScenarioPlan:
    """Draws simulated days. Each depends only on the seed and on the day's number."""

    days: int
    seed: int
    times: pd.DatetimeIndex  # the day's intervals and its closing midnight
    leads: tuple[int, ...]  # intervals ahead, from 1
    sources: list[tuple[Source, list[SiteGroup]]]
    departures: Departures
    error_report: list[dict[str, Any]] = field(compare=False)
    warnings: list[str] = field(compare=False)
    tagged_meters: tuple[Meter, ...] = ()  # those of the study's tag list

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the plan, including what was learnt from the history.

        The history's files are not hashed, since rows may be added to them during the day.
        """
        return fingerprint(self, version("numpy"))

    @property
    def model(self) -> DayModel:
        return self.departures.model

    @property
    def settings(self) -> ScenarioSettings:
        return self.departures.settings

    @property
    def simulator(self) -> Simulator:
        return self.model.simulator

    @property
    def intervals(self) -> int:
        return len(self.times) - 1

    @property
    def samples(self) -> int:
        return self.days * self.intervals

    @property
    def slots(self) -> int:
        """The number of horizons sampled for each state: 15 minutes, and one of any others."""
        return min(len(self.leads), 2)

    @property
    def ttc_count(self) -> int:
        """The TTCs to compute: those of each true state, its estimate and its expected states."""
        return self.days * len(self.times) * len(self.flowgates) * (2 + self.slots)

    @property
    def features(self) -> list[str]:
        return self.simulator.features

    @cached_property
    def usual_meters(self) -> list[Meter]:
        """The meters of a study with no tag list: the measurements in `features`, and unit MW."""
        units = (UNIT + name for name in self.model.unit_names)
        return known_meters(self.model, [*self.features, *units])

    @property
    def meters(self) -> list[Meter]:
        """The meters from which the simulated states are estimated."""
        return list(self.tagged_meters) or self.usual_meters

    @property
    def flowgates(self) -> list[str]:
        return self.simulator.flowgate_names

    def with_settings(self, **changes: Any) -> "ScenarioPlan":
        settings = self.settings.model_copy(update=changes)
        return replace(self, departures=replace(self.departures, settings=settings))

    def with_days(self, days: int, seed: int) -> "ScenarioPlan":
        """The plan that `plan_scenarios` gives for so many days and this seed."""
        return replace(self.with_settings(samples=days * self.intervals), days=days, seed=seed)

    def as_planned(self) -> "ScenarioPlan":
        """The same plan, with no off-schedule days."""
        return self.with_settings(strayed_day_share=0)

    def as_real(self) -> "ScenarioPlan":
        """The same plan, with days as they really occur and not as training wants them.

        Each day keeps its forecast errors. Its units leave their schedule only as far as the
        study's history shows, and nothing trips or is operated that the plan does not have.
        """
        return replace(self, departures=replace(self.departures, for_training=False))

    def in_batches(self, days: Sequence[int]) -> list[Sequence[int]]:
        """Splits days into batches that are small enough to be solved at once."""
        size = max(1, VOLTAGES_AT_ONCE // (len(self.times) * self.simulator.bus_branch.node_count))
        return [days[first : first + size] for first in range(0, len(days), size)]

    def draw(self, days: Sequence[int], stream: Stream) -> DrawnDays:
        """Draws the forecast errors and the departures of the days with these numbers."""
        rngs = [np.random.default_rng([self.seed, stream, day]) for day in days]
        walks = []
        for _, groups in self.sources:
            bad = [rng.uniform() < self.settings.bad_day_share for rng in rngs]
            walks.append([group.process.walk(group.conditions, rngs, bad) for group in groups])
        parameters = list(map(self.departures.day_parameters, rngs, map(is_test_day, days)))
        start = np.array(list(map(self.departures.start, rngs, parameters)))
        return DrawnDays(
            parameters, walks, self.departures.extend(start, parameters, rngs, self.intervals)
        )

    def true_next_margins(self, day: int, interval: int, draws: int) -> Array:
        """Returns the margins (draws, flowgates) of many futures of a state, for its true Ω."""
        points = self.futures(self.draw([day], Stream.TRAINING), day, interval, draws)
        return self.simulator.solve(points).margin

    def futures(self, drawn: DrawnDays, day: int, interval: int, draws: int) -> OperatingPoints:
        """Draws operating points that may follow one state of a simulated day, an interval later.

        Args:
            drawn: That one day.
            day: Its number, which seeds the draws.
            interval: The state's interval of the day.
            draws: The number of operating points.
        """
        rngs = [np.random.default_rng([self.seed, Stream.TRUTH, day, interval])] * draws
        back, outputs = self.intervals - interval, []
        for (source, groups), walks in zip(self.sources, drawn.walks, strict=True):
            outputs.append(np.empty((draws, len(source.sites))))
            for group, (shares, offset, last) in zip(groups, walks, strict=True):
                recent = shares[..., last - back + 1 - MEMORY : last - back + 1]
                fork = Walk(recent.repeat(draws, axis=0), offset, last - back)
                fork = group.process.extend(fork, group.conditions, rngs, 1)
                outputs[-1][:, group.sites] = (
                    fork.shares[..., -1] * group.conditions.scale[fork.last]
                )
        present = drawn.departures[:, interval, None].repeat(draws, axis=0)
        departures = self.departures.extend(present, drawn.parameters * draws, rngs, 1)[:, -1]
        rows = np.full(draws, interval + 1)
        return self.departures.impose(
            self.impose(outputs, rows), departures, drawn.parameters[0].held_at(interval), rows
        )

    def outputs(self, drawn: DrawnDays, index: int) -> list[Array]:
        """For each source, the MW (intervals + 1, sites) of one drawn day, before any cap."""
        outputs = []
        for (source, groups), walks in zip(self.sources, drawn.walks, strict=True):
            outputs.append(np.empty(source.forecast_mw.shape))
            for group, walk in zip(groups, walks, strict=True):
                output = walk.shares[index].T * group.conditions.scale
                outputs[-1][:, group.sites] = output[-len(self.times) :]
        return outputs

    def impose(self, outputs: list[Array], rows: np.ndarray) -> OperatingPoints:
        """The schedule at these rows, with these outputs in place of the sources' forecasts."""
        points = self.model.schedule[rows]
        for (source, _), output in zip(self.sources, outputs, strict=True):
            points = source.impose(points, output, rows)
        return points

    def operating_points(self, drawn: DrawnDays, index: int) -> OperatingPoints:
        rows = np.arange(len(self.times))
        points = self.impose(self.outputs(drawn, index), rows)
        return self.departures.impose(
            points, drawn.departures[index], drawn.parameters[index], rows
        )

    def measure(
        self,
        true: Array,
        day: int,
        stream: Stream,
        errors: float = 0.0,
        meters: list[Meter] | None = None,
    ) -> Array:
        """Adds the meters' errors to true values: true × (1 + gain error) + bias + noise.

        Args:
            true: (states, meters).
            day: The day's number, which seeds the errors together with `stream`.
            stream: The random stream that the day was drawn from.
            errors: Scales the gain errors and biases, which last all day. At 0 there is only noise.
            meters: The meters of the columns. By default they are the first of `usual_meters`.
        """
        stated = MeterErrors(meters or self.usual_meters[: true.shape[1]], self.model.accuracy)
        rng = np.random.default_rng([self.seed, Stream.METERS, day, stream])
        gain, bias = errors * rng.standard_normal((2, true.shape[1]))
        noise = rng.standard_normal(true.shape) + METER_BIAS * bias
        return true * (1 + stated.gain * gain) + stated.noise * noise
