"""The first-order effect of wind, solar, load and redispatch on each flowgate's margin.

In shapes, n counts the states from which forecasts are made, `window` the recent states of each,
and `leads` the horizons. A *site* is a wind farm, a solar plant or a group of loads. An
*innovation* is a value less what was expected of it one interval earlier.
"""

from dataclasses import dataclass

import numpy as np

from ..estimation.estimate import Estimate
from ..grid.day_model import DayModel
from .expected import SitePath


@dataclass(frozen=True)
class MarginEffect:
    """The effect of one cause on the margins. Each array's shape begins (n, leads, flowgates)."""

    # (..., flowgates): the covariance of the margins' change until the lead.
    covariance: np.ndarray
    innovations: np.ndarray  # (..., window - 1): the effect of each recent innovation.
    departure: np.ndarray  # The effect of the cause's present departure from its forecast.


def rms_of_steps(values: np.ndarray, stepped: np.ndarray) -> np.ndarray:
    """The root mean square of `values` (n, window - 1), over the steps that `stepped` marks."""
    return np.sqrt((values**2 * stepped).sum(1) / stepped.sum(1).clip(1))


def site_sensitivities(
    model: DayModel, load: np.ndarray, unit: np.ndarray, then: np.ndarray
) -> list[np.ndarray]:
    """Returns ∂margin/∂MW for each kind of site, each as (n, leads, flowgates, sites).

    `load` and `unit` are the sensitivities to an injection at each load and unit, and `then` is (n,
    leads), the intervals that are forecast.
    """
    demand = model.sites[-1]
    by_load = -load * model.schedule.load_mw[then][:, :, None]
    total = demand.scheduled[then][:, :, None]
    by_site = demand.by_site(by_load) / np.where(total == 0, np.inf, total)
    return [*(unit[..., sites.elements] for sites in model.plants), by_site]


def site_effect(loading: np.ndarray, path: SitePath, sensitivity: np.ndarray) -> MarginEffect:
    """Returns the effect of one kind of site on the margins.

    The sites' errors share one common factor. With Aᵢₛ the sensitivity of margin i to site s times
    that site's standard deviation, and ℓ the loadings, the covariance is A diag(1 − ℓ²) Aᵀ +
    (Aℓ)(Aℓ)ᵀ.

    For errors that are learnt from history, `path.spread` is a mean absolute error, so this
    covariance is too small. The neural network learns the correction. Stored models were trained on
    this input, and the promotion checks give them a newer plan's, so its scale must not change.

    Args:
        loading: (sites,) each site's correlation with the common factor.
        path: The sites' recent and expected output.
        sensitivity: ∂margin/∂MW of output, as (n, leads, flowgates, sites).
    """
    each = sensitivity * path.spread[:, :, None]
    shared = each @ loading
    return MarginEffect(
        _gram(each * np.sqrt(1 - loading**2)) + shared[..., None] * shared[..., None, :],
        sensitivity @ path.innovations.swapaxes(1, 2)[:, None],
        np.vecdot(sensitivity, path.departure[:, None, None]),
    )


def with_single_loads(
    effect: MarginEffect,
    model: DayModel,
    load_mw: np.ndarray,
    intervals: np.ndarray,
    stepped: np.ndarray,
    sensitivity: np.ndarray,
    leads: np.ndarray,
) -> MarginEffect:
    """Adds the effect of single loads' moves to the effect of the load sites.

    These moves matter where a load stands for a neighbouring grid, or has wind and solar behind it.
    They are taken as a random walk, whose variance grows in proportion to the lead.

    Args:
        effect: The effect of the load sites.
        model: The operating day's simulator and plan.
        load_mw: The loads in each window, as (n, window, loads).
        intervals: The intervals of the day in each window, as (n, window).
        stepped: (n, window - 1) marks the steps between two different states.
        sensitivity: ∂margin/∂MW injected at each load, as (n, leads, flowgates, loads).
        leads: The horizons in intervals, as (n, leads).
    """
    demand = model.sites[-1]
    in_site = (
        demand.load_factors(demand.by_site(load_mw), intervals) * model.schedule.load_mw[intervals]
    )
    moves = np.diff(load_mw - in_site, axis=1)
    innovations = -sensitivity @ moves.swapaxes(1, 2)[:, None]
    # The mean of two covariances: one for independent loads, and the sample covariance of their
    # recent moves.
    independent = _gram(sensitivity * np.linalg.norm(moves, axis=1)[:, None, None])
    per_step = (independent + _gram(innovations)) / (2 * stepped.sum(1).clip(1))[
        :, None, None, None
    ]
    return MarginEffect(
        effect.covariance + per_step * leads[..., None, None],
        effect.innovations + innovations,
        effect.departure,
    )


class UnitMoves:
    """The recent departures from the schedule of DC links, and of all units but wind and solar.

    Args:
        model: The operating day's simulator and plan.
        states: The estimated states.
        redispatch: Their units' MW off the schedule, from `find_redispatch`.
        intervals: Each state's interval of the day.
        windows: The rows of `states` in each window, as (n, window).
        stepped: (n, window - 1) marks the steps between two different states.
    """

    def __init__(
        self,
        model: DayModel,
        states: Estimate,
        redispatch: np.ndarray,
        intervals: np.ndarray,
        windows: np.ndarray,
        stepped: np.ndarray,
    ) -> None:
        self._model, self._intervals, self._stepped = model, intervals[windows], stepped
        on = (states.points.unit_on & ~model.is_plant)[windows]
        dispatchable = model.simulator.dispatchable
        # A trip or a start is left out, since it does not predict further moves.
        running = on[:, 1:] & on[:, :-1]
        self._on = on[:, -1]
        self._capacity = model.simulator.equipment.unit_capacity * (self._on & dispatchable)
        self._redispatch = redispatch[windows[:, -1]] * self._on
        moves = np.diff(redispatch[windows], axis=1) * running

        ramps = np.diff(model.ramps[self._intervals], axis=1) * running
        share = self._capacity / self._capacity.sum(1, keepdims=True).clip(1)
        # Remove the dispatchable units' common move, which cannot be told from balancing.
        ramps -= (ramps @ dispatchable)[..., None] * share[:, None]
        # A unit that ramps smoothly between hourly values is off the stepped schedule by
        # `model.ramps`. That part of its moves is predictable, and is separated from the rest here.
        self._groups = np.array([dispatchable, ~dispatchable], float)
        # (n, 2), for the dispatchable units and for the others: 1 if they ramp smoothly through the
        # schedule's steps, and 0 if they follow it in steps.
        self.ramping, self._ramping_sd = _ramping(
            moves, ramps, self._groups, model.prior.forecast_ramping_sd
        )
        self._moves = moves - ramps * (self.ramping @ self._groups)[:, None]
        self._links = (states.points.link_mw - model.schedule.link_mw[intervals])[windows]
        self._link_moves = np.diff(self._links, axis=1)

        fleet = np.sqrt(np.vecdot(self._capacity, self._capacity)).clip(1)
        # Each unit's share of the sum of the squared capacities, as (n, units).
        self.weights = (self._capacity / fleet[:, None]) ** 2
        # `steps` (n, window - 1) is the size of the units' unscheduled moves, `volatility` (n,) its
        # root mean square, and `departure` (n,) the size of the present redispatch. Each is the
        # Euclidean norm over the units, divided by that of their capacities. `link_steps` is a
        # share of capacity too.
        self.steps = np.linalg.norm(self._moves, axis=-1) / fleet[:, None]
        self.volatility = np.where(
            stepped.any(1), rms_of_steps(self.steps, stepped), model.prior.unit_step_sd
        )
        self.departure = np.linalg.norm(self._redispatch, axis=-1) / fleet
        self.link_steps = np.abs(self._link_moves).sum(-1) / max(model.link_capacity.sum(), 1)

    def effect(self, unit: np.ndarray, links: np.ndarray, then: np.ndarray) -> MarginEffect:
        """Returns the effect of unscheduled moves on the margins, taking them as a random walk.

        Args:
            unit: ∂margin/∂MW of each unit, as (n, leads, flowgates, units).
            links: The same for the DC links.
            then: The intervals that are forecast, as (n, leads).
        """
        leads = (then - self._intervals[:, -1:]).clip(1)
        moves = np.concatenate([self._moves, self._link_moves], axis=-1)
        both = np.concatenate([unit, links], axis=-1)
        # A unit's variance is the mean of that of its past moves and that implied by the whole
        # fleet's volatility. A DC link has only the first.
        individual = (moves**2).sum(1) / self._stepped.sum(1, keepdims=True).clip(1)
        fleet = (self.volatility[:, None] * self._capacity) ** 2
        variance = (individual + np.hstack([fleet, individual[:, fleet.shape[1] :]])) / 2
        by_group = (unit * self._ramps_until(then)[:, :, None]) @ self._groups.T
        return MarginEffect(
            _gram(both * np.sqrt(variance[:, None] * leads[..., None])[:, :, None])
            + _gram(by_group * self._ramping_sd[:, None, None]),
            both @ moves.swapaxes(1, 2)[:, None],
            np.vecdot(both, np.hstack([self._redispatch, self._links[:, -1]])[:, None, None]),
        )

    def scheduled_move(self, then: np.ndarray) -> np.ndarray:
        """Returns (n, leads, units), the scheduled MW change of each online unit until `then`."""
        planned = self._model.schedule.unit_mw
        return (planned[then] - planned[self._intervals[:, -1:]]) * self._on[:, None]

    def expected_redispatch(self, then: np.ndarray) -> np.ndarray:
        """Returns the MW that each unit is expected to be off schedule, as (n, leads, units).

        A unit keeps its present departure, and continues to ramp as far as it has been ramping.
        """
        ramping = (self.ramping @ self._groups)[:, None]
        return self._redispatch[:, None] + ramping * self._ramps_until(then)

    def _ramps_until(self, then: np.ndarray) -> np.ndarray:
        ramps = self._model.ramps
        return (ramps[then] - ramps[self._intervals[:, -1:]]) * self._on[:, None]


def _ramping(
    moves: np.ndarray, ramps: np.ndarray, groups: np.ndarray, prior_sd: float
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates how far each group of units ramps, from 0 to 1, with the standard deviation.

    The estimate is the regression slope of the units' moves on the moves that full ramping would
    give, with a Gaussian prior of mean 0. `moves` and `ramps` are (n, window - 1, units) in MW,
    `groups` is (2, units), and both results are (n, 2).
    """
    size, product = (ramps**2).sum(1) @ groups.T + 1e-9, (ramps * moves).sum(1) @ groups.T
    slope = product / size
    residuals = (moves - ramps * (slope @ groups)[:, None]) ** 2
    # The residual variance in MW², averaged with the weight that each unit has in the slope.
    # `evidence` is then 1 / the slope's variance. The floors of 1 MW² are judgements.
    noise = ((ramps**2).sum(1) * (residuals.mean(1) + 1)) @ groups.T / size + 1e-9
    evidence = size / np.maximum(noise, 1)
    precision = evidence + prior_sd**-2
    return (slope * evidence / precision).clip(0, 1), precision**-0.5


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(-1, -2)
