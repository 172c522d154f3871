"""The scenarios of one operating day, as a recipe that any worker can follow."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ...common import columns
from ...common.fingerprint import fingerprint
from ..points import OperatingPoints
from ..transfer import Simulator
from .conditions import Array, Conditions
from .process import MEMORY, RUN_IN, ErrorProcess
from .settings import ScenarioSettings
from .sources import Source

BUS_LOAD_AUTOCORRELATION = 0.98


class Stream(IntEnum):
    """Independent random streams, so that no draw depends on how many others were made."""

    TRAINING = 0
    REPLAY = 1
    METERS = 2
    TRUTH = 3


@dataclass(frozen=True)
class SiteGroup:
    """Sites of one source that follow one process. Conditions start RUN_IN before midnight."""

    sites: NDArray[np.int_]
    process: ErrorProcess
    conditions: Conditions


@dataclass(frozen=True)
class DrawnDays:
    """Drawn days: for each source and group, shares (days, sites, intervals) and lasting errors."""

    walks: list[list[tuple[Array, Array]]]
    bus_load: Array  # (days, intervals + 1, loads): how far each bus strays from its share


@dataclass(frozen=True)
class ScenarioPlan:
    """Each day depends on the seed and its own number alone."""

    days: int
    seed: int
    times: pd.DatetimeIndex  # the day's intervals and its closing midnight
    schedule: OperatingPoints  # at those times
    sources: list[tuple[Source, list[SiteGroup]]]
    simulator: Simulator
    settings: ScenarioSettings
    error_report: list[dict[str, Any]] = field(compare=False)
    warnings: list[str] = field(compare=False)

    @cached_property
    def fingerprint(self) -> str:
        """Of what was learnt, not of the files: a history may grow during the day."""
        return fingerprint(self, version("numpy"))

    @property
    def intervals(self) -> int:
        return len(self.times) - 1

    @property
    def samples(self) -> int:
        return self.days * self.intervals

    @property
    def features(self) -> list[str]:
        return self.simulator.features

    @property
    def flowgates(self) -> list[str]:
        return self.simulator.flowgate_names

    def simulate(self, days: Sequence[int]) -> pa.Table:
        """Draws, solves and measures these days: intervals + 1 rows for each."""
        drawn = self.draw(days, Stream.TRAINING)
        points = [self.operating_points(drawn, index) for index in range(len(days))]
        solutions = self.simulator.solve(OperatingPoints.join(points))  # long batches are quicker
        true, solved, losses = solutions.measurements, solutions.solved, solutions.losses_mw
        injections = [name.startswith(columns.ACTIVE) for name in self.features]
        measured = np.concatenate(
            [
                self.measure(own, day, Stream.TRAINING)
                for day, own in zip(days, np.split(true, len(days)), strict=True)
            ]
        )
        rows = np.tile(np.arange(len(self.times)), len(days))
        return pa.table(
            {
                "day": np.repeat(np.asarray(days, np.int32), len(self.times)),
                "spot": rows.astype(np.int16),
                "time": self.times.tz_convert("UTC")[rows],
                "solved": solved,
                "losses_mw": losses,
                "imbalance_mw": np.where(injections, true, 0).sum(1) - losses,
                **_named("", self.features, np.where(solved[:, None], measured, 0)),
                **_named(columns.MARGIN, self.flowgates, solutions.margin),
                **_named(columns.TTC, self.flowgates, solutions.ttc_mw),
            }
        )

    def true_next_margins(self, day: int, interval: int, draws: int) -> Array:
        """Margins (draws, gates) of fresh steps from a simulated state: the truth about Ω."""
        drawn = self.draw([day], Stream.TRAINING)
        rng = np.random.default_rng([self.seed, Stream.TRUTH, day, interval])
        now, rows = RUN_IN + interval, np.full(draws, interval + 1)
        points = self.schedule[rows]
        for (source, groups), walks in zip(self.sources, drawn.walks, strict=True):
            output = np.empty((draws, len(source.sites)))
            for group, (shares, offset) in zip(groups, walks, strict=True):
                here, then = group.conditions.at(now), group.conditions.at(now + 1)
                shocks = np.concatenate([group.process.shocks(rng, here.hour[:1]) for _ in rows])
                recent = shares[..., now + 1 - MEMORY : now + 1]
                stepped = group.process.step(recent, offset, here, then, shocks)
                output[:, group.sites] = stepped * then.scale
            points = source.impose(points, output, rows)
        strays = self._stray(drawn.bus_load[0, interval], rng.standard_normal(points.load_mw.shape))
        return self.simulator.solve(replace(points, load_mw=points.load_mw * (1 + strays))).margin

    def draw(self, days: Sequence[int], stream: Stream) -> DrawnDays:
        rngs = [np.random.default_rng([self.seed, stream, day]) for day in days]
        walks = []
        for _, groups in self.sources:
            bad = [rng.uniform() < self.settings.bad_day_share for rng in rngs]
            walks.append([group.process.walk(group.conditions, rngs, bad) for group in groups])
        strays = np.array([rng.standard_normal(self.schedule.load_mw.shape) for rng in rngs])
        strays[:, 0] *= self.settings.bus_load_sd
        for interval in range(1, len(self.times)):
            strays[:, interval] = self._stray(strays[:, interval - 1], strays[:, interval])
        return DrawnDays(walks, strays)

    def outputs(self, drawn: DrawnDays, index: int) -> list[Array]:
        """For each source, the MW (intervals + 1, sites) of one drawn day, before any cap."""
        outputs = []
        for (source, groups), walks in zip(self.sources, drawn.walks, strict=True):
            output = np.empty(source.forecast_mw.shape)
            for group, (shares, _) in zip(groups, walks, strict=True):
                output[:, group.sites] = (shares[index].T * group.conditions.scale)[RUN_IN:]
            outputs.append(output)
        return outputs

    def impose(self, outputs: list[Array]) -> OperatingPoints:
        """The schedule, with these outputs of the sources in place of their forecasts."""
        points = self.schedule
        for (source, _), output in zip(self.sources, outputs, strict=True):
            points = source.impose(points, output, np.arange(len(output)))
        return points

    def operating_points(self, drawn: DrawnDays, index: int) -> OperatingPoints:
        points = self.impose(self.outputs(drawn, index))
        return replace(points, load_mw=points.load_mw * (1 + drawn.bus_load[index]))

    def measure(self, true: Array, day: int, stream: Stream) -> Array:
        """What the meters show."""
        voltages = [name.startswith(columns.VOLTAGE) for name in self.features]
        noise = np.where(voltages, self.settings.voltage_noise_pu, self.settings.power_noise_mw)
        rng = np.random.default_rng([self.seed, Stream.METERS, day, stream])
        return true + noise * rng.standard_normal(true.shape)

    def _stray(self, last: Array, shock: Array) -> Array:
        renewal = self.settings.bus_load_sd * np.sqrt(1 - BUS_LOAD_AUTOCORRELATION**2)
        return BUS_LOAD_AUTOCORRELATION * last + renewal * shock


def _named(prefix: str, names: list[str], values: NDArray) -> dict[str, NDArray]:
    by_column = np.ascontiguousarray(values.T, np.float32)
    return {prefix + name: column for name, column in zip(names, by_column, strict=True)}
