"""A random walk around a forecast: what the learnt and the stated error models share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .conditions import HIGHEST_SHARE, Array, Conditions, Kind

MEMORY = 8  # intervals that a step depends on
RUN_IN = 24  # intervals before midnight, so that a day starts with errors that are under way


class Walk(NamedTuple):
    shares: Array  # (paths, sites, intervals)
    offset: Array  # (paths, sites): the error that lasts through a bad day
    last: int  # the row of the conditions at which it ends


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

    def start(
        self, conditions: Conditions, rngs: Sequence[np.random.Generator], bad: Sequence[bool]
    ) -> Walk:
        """The first MEMORY intervals of a path for each generator."""
        first = np.array([self.first_error(rng) for rng in rngs])
        offset = np.array([self.bad_day_error(rng) for rng in rngs]) * np.array(bad)[:, None]
        start = (conditions.forecast[0] + first + offset).clip(0, HIGHEST_SHARE[self.kind])
        return Walk(np.repeat(start[..., None], MEMORY, axis=-1), offset, MEMORY - 1)

    def extend(
        self, walk: Walk, conditions: Conditions, rngs: Sequence[np.random.Generator], steps: int
    ) -> Walk:
        """Conditions are (intervals, sites), or (intervals, paths, sites). No sum crosses paths,
        so a path has the same bits whichever others are drawn beside it."""
        hours = conditions.hour[walk.last : walk.last + steps, ..., 0].T
        hours = np.broadcast_to(hours, (len(rngs), steps))
        shocks = np.stack([self.shocks(rng, own) for rng, own in zip(rngs, hours, strict=True)])
        shares = np.pad(walk.shares, ((0, 0), (0, 0), (0, steps)))
        for step, at in enumerate(range(walk.shares.shape[-1], shares.shape[-1])):
            now, then = (conditions.at(walk.last + step + ahead) for ahead in (0, 1))
            recent = shares[..., at - MEMORY : at]
            shares[..., at] = self.step(recent, walk.offset, now, then, shocks[:, step])
        return Walk(shares, walk.offset, walk.last + steps)

    def walk(
        self, conditions: Conditions, rngs: Sequence[np.random.Generator], bad: Sequence[bool]
    ) -> Walk:
        """Through all the conditions."""
        steps = len(conditions.forecast) - MEMORY
        return self.extend(self.start(conditions, rngs, bad), conditions, rngs, steps)
