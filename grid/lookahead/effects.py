"""What wind, sun, load and redispatch have lately done, and may yet do, to each margin."""

from dataclasses import dataclass

import numpy as np

from ..estimation.allocation import EstimatedStates
from ..grid_model import GridModel
from .expected import SitePath

USUAL_UNREST = 0.01  # of a unit's capacity, for a window with no step


@dataclass(frozen=True)
class Effect:
    """What one cause does to the margins. Arrays begin with (n, leads, flowgates)."""

    covariance: np.ndarray  # (..., flowgates), until the lead
    surprises: np.ndarray  # (..., window - 1): what its past surprises would do now
    departure: np.ndarray  # what its present departure from the forecast does


def rms_of_steps(values: np.ndarray, stepped: np.ndarray) -> np.ndarray:
    """Over the steps (n, window - 1) that a window really has."""
    return np.sqrt((values**2 * stepped).sum(1) / stepped.sum(1).clip(1))


def site_sensitivities(
    model: GridModel, node: np.ndarray, unit: np.ndarray, then: np.ndarray
) -> list[np.ndarray]:
    """For each kind of site, (n, leads, flowgates, sites): margin for each MW of its output."""
    demand = model.sites[-1]
    by_load = -node[..., model.load_node] * model.schedule.load_mw[then][:, :, None]
    total = demand.scheduled[then][:, :, None]
    load = demand.by_site(by_load) / np.where(total == 0, np.inf, total)
    return [*(unit[..., sites.elements] for sites in model.plants), load]


def site_effect(loading: np.ndarray, path: SitePath, sensitivity: np.ndarray) -> Effect:
    each = sensitivity * path.spread[:, :, None]
    shared = each @ loading
    return Effect(
        _gram(each * np.sqrt(1 - loading**2)) + shared[..., None] * shared[..., None, :],
        sensitivity @ path.surprises.swapaxes(1, 2)[:, None],
        np.vecdot(sensitivity, path.departure[:, None, None]),
    )


class UnitMoves:
    """How the dispatchable units and the DC links have left their schedule, over each window."""

    def __init__(
        self,
        model: GridModel,
        states: EstimatedStates,
        redispatch: np.ndarray,
        intervals: np.ndarray,
        windows: np.ndarray,
        stepped: np.ndarray,
    ) -> None:
        self._model, self._intervals, self._stepped = model, intervals[windows], stepped
        on = (states.points.unit_on & model.simulator.dispatchable)[windows]
        self._running = on[:, 1:] & on[:, :-1]  # a trip or a start is no sign of more to come
        self._capacity = model.simulator.equipment.unit_capacity * on[:, -1]
        self._redispatch = redispatch[windows[:, -1]] * on[:, -1]
        self._moves = np.diff(redispatch[windows], axis=1) * self._running
        self._links = (states.points.link_mw - model.schedule.link_mw[intervals])[windows]
        self._link_moves = np.diff(self._links, axis=1)

        fleet = np.sqrt(np.vecdot(self._capacity, self._capacity)).clip(1)
        self.weights = (self._capacity / fleet[:, None]) ** 2
        # These four are shares of capacity.
        self.steps = np.linalg.norm(self._moves, axis=-1) / fleet[:, None]
        self.unrest = np.where(stepped.any(1), rms_of_steps(self.steps, stepped), USUAL_UNREST)
        self.departure = np.linalg.norm(self._redispatch, axis=-1) / fleet
        self.link_steps = np.abs(self._link_moves).sum(-1) / max(model.link_capacity.sum(), 1)

    def effect(self, unit: np.ndarray, links: np.ndarray, leads: np.ndarray) -> Effect:
        """From the sensitivities (n, leads, flowgates, units or links)."""
        moves = np.concatenate([self._moves, self._link_moves], axis=-1)
        both = np.concatenate([unit, links], axis=-1)
        # Half from each element's own past moves, and half from the whole fleet's.
        own = (moves**2).sum(1) / self._stepped.sum(1, keepdims=True).clip(1)
        fleet = (self.unrest[:, None] * self._capacity) ** 2
        variance = (own + np.hstack([fleet, own[:, fleet.shape[1] :]])) / 2
        return Effect(
            _gram(both * np.sqrt(variance[:, None] * leads[..., None])[:, :, None]),
            both @ moves.swapaxes(1, 2)[:, None],
            np.vecdot(both, np.hstack([self._redispatch, self._links[:, -1]])[:, None, None]),
        )

    def scheduled_move(self, then: np.ndarray) -> np.ndarray:
        """(n, leads, units): how the schedule moves the units that are on."""
        planned = self._model.schedule.unit_mw
        return (planned[then] - planned[self._intervals[:, -1:]]) * (self._capacity > 0)[:, None]

    def schedule_lag(self) -> np.ndarray:
        """0 where the units followed the schedule's steps at once, and 1 where they did not."""
        steps = np.diff(self._model.schedule.unit_mw[self._intervals], axis=1) * self._running
        share = self._capacity / self._capacity.sum(1, keepdims=True).clip(1)
        steps -= steps.sum(-1, keepdims=True) * share[:, None]  # balancing hides this part
        noise = np.vecdot(self._capacity, self._capacity) * USUAL_UNREST**2 + 1
        return (-(self._moves * steps).sum((1, 2)) / ((steps**2).sum((1, 2)) + noise)).clip(-2, 2)


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(-1, -2)
