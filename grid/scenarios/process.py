"""A random walk around a forecast: what the learnt and the stated error models share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .conditions import HIGHEST_SHARE, Array, Conditions, Kind

MEMORY = 8  # intervals that a step depends on
RUN_IN = 24  # intervals before midnight, so that a day starts with errors that are under way


class ErrorProcess(ABC):
    """Steps the output of some sites, as shares of their scale, from interval to interval."""

    kind: Kind

    @abstractmethod
    def first_error(self, rng: np.random.Generator) -> Array:
        """An ordinary forecast error of each site."""

    @abstractmethod
    def bad_day_error(self, rng: np.random.Generator) -> Array:
        """An error of each site that lasts through a day on which the forecast is badly wrong."""

    @abstractmethod
    def shocks(self, rng: np.random.Generator, hours: Array) -> Array:
        """The standardised surprises (intervals, sites) of consecutive intervals at these hours."""

    @abstractmethod
    def _move(self, recent: Array, centre: Array, now: Conditions, shock: Array) -> Array:
        """The next shares (paths, sites), before their bounds."""

    def step(
        self, recent: Array, offset: Array, now: Conditions, then: Conditions, shock: Array
    ) -> Array:
        """From the last MEMORY shares (paths, sites, MEMORY) to the next (paths, sites)."""
        top = HIGHEST_SHARE[self.kind]
        moved = self._move(recent, (now.forecast + offset).clip(0, top), now, shock)
        return np.where(then.lit, moved.clip(0, top), 1.0)

    def walk(
        self, conditions: Conditions, rngs: Sequence[np.random.Generator], bad: Sequence[bool]
    ) -> tuple[Array, Array]:
        """A path (paths, sites, intervals) for each generator, and its lasting error.

        Conditions are (intervals, sites), or (intervals, paths, sites). No sum crosses paths, so a
        path has the same bits whichever others are drawn beside it.
        """
        intervals, sites = len(conditions.forecast), conditions.forecast.shape[-1]
        hours = np.broadcast_to(conditions.hour[..., 0].T, (len(rngs), intervals))
        first = np.array([self.first_error(rng) for rng in rngs])
        offset = np.array([self.bad_day_error(rng) for rng in rngs]) * np.array(bad)[:, None]
        shocks = np.stack([self.shocks(rng, own) for rng, own in zip(rngs, hours, strict=True)])

        shares = np.empty((len(rngs), sites, intervals))
        start = (conditions.forecast[0] + first + offset).clip(0, HIGHEST_SHARE[self.kind])
        shares[..., :MEMORY] = start[..., None]
        for interval in range(MEMORY - 1, intervals - 1):
            shares[..., interval + 1] = self.step(
                shares[..., interval + 1 - MEMORY : interval + 1],
                offset,
                conditions.at(interval),
                conditions.at(interval + 1),
                shocks[:, interval],
            )
        return shares, offset
