"""Puts estimated states before the recalibration in order of time, and gives their corrections."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..common.model_inputs import CAUSES, input_names
from ..features.inputs import SMALLEST_RATIO, SMALLEST_SPREAD, LookAhead
from .answer import Effect, Notice
from .day_rows import DayRows
from .forecasting import Correction, held_flowgates, uncorrected_quantiles
from .recalibration import Observation, factors_of, large_corrections, quarter_of

if TYPE_CHECKING:
    from .grid_version import EstimatedRows


def rows_to_learn_from(rows: DayRows) -> np.ndarray:
    """The first row of each quarter of an hour that has not been taken in yet.

    The version of an earlier day errs because it lacks the day's dispatch, which teaches nothing.
    """
    if rows.learnt is None or not rows.is_own_day:
        return np.zeros(0, int)
    seconds = rows.table.seconds[rows.first :]
    firsts = np.unique(quarter_of(seconds), return_index=True)[1]
    return rows.first + firsts[rows.learnt.is_new(seconds[firsts])]


def correct(
    batch: "EstimatedRows", ahead: LookAhead | None, is_what_if: bool = False
) -> tuple[Correction | None, dict[int, list[Notice]]]:
    """Learns from each row of a batch in turn, so that none is corrected by a later one.

    Args:
        batch: The estimated rows. Their `learnt` is updated.
        ahead: What the models read of them, or None if none has a usable estimate.
        is_what_if: `ahead` holds a what-if, so the outcomes must be solved again without it.

    Returns:
        The correction of each row of the models' inputs, and by row of the day the warnings.
    """
    rows, version, learnt = batch.rows, batch.version, batch.rows.learnt
    if learnt is None:
        return None, {}
    manifest, flowgates = version.manifest, held_flowgates(version)
    teaching = set(np.intersect1d(rows_to_learn_from(rows), batch.asked).tolist())
    if ahead is None:
        for row in sorted(teaching):
            learnt.learn(manifest, float(rows.table.seconds[row]), None)
        return None, {}

    real = forecasts = _Forecasts(batch, ahead)
    if is_what_if and teaching:
        real = _Forecasts(batch, batch.look_ahead(version.leads, None))
    factors, alarms, state = [], {}, 0
    for row, place, length in zip(
        *(v.tolist() for v in (batch.asked, batch.places, batch.lengths)), strict=True
    ):
        second = float(rows.table.seconds[row])
        if row in teaching:
            learnt.learn(manifest, second, real.observation(row, state, place) if length else None)
        if not length:
            continue
        trackers = learnt.trackers_for(manifest, second)
        held = [trackers[name] for name in flowgates]
        alarms[row] = list(large_corrections(manifest, trackers))
        for _ in range(1 + len(batch.estimates.findings[place].alternatives)):
            factors.append(factors_of(held, manifest.horizons, forecasts.meters[state]))
            state += 1
    medians = forecasts.quantiles[:, :, 1].reshape(-1, len(flowgates))
    return Correction(flowgates, medians, np.concatenate(factors)), alarms


class _Forecasts:
    """The uncorrected forecasts from a batch's states, for the flowgates that the models hold."""

    def __init__(self, batch: "EstimatedRows", ahead: LookAhead) -> None:
        self._batch, self._ahead, self._names = batch, ahead, held_flowgates(batch.version)
        every = batch.model.simulator.flowgate_names
        self._held = [every.index(name) for name in self._names]
        read, intervals = partial(batch.read, ahead), batch.intervals_of(ahead)
        quantiles = uncorrected_quantiles(batch.version, read, intervals)
        self.quantiles = quantiles.reshape(*ahead.inputs.shape[:2], *quantiles.shape[1:])
        total = sum(ahead.variances.values()) + SMALLEST_SPREAD**2
        self.meters = (ahead.variances["meters"] / total)[..., self._held]

        columns = {name: place for place, name in enumerate(input_names(every))}

        def variances(part: str) -> np.ndarray:
            """(states, causes, flowgates), as shares of the first lead's variance."""
            chosen = [[columns[f"{c}_{part}:{name}"] for name in self._names] for c in CAUSES]
            return np.asarray((np.exp(ahead.inputs[:, 0][:, chosen]) - SMALLEST_RATIO) ** 2)

        observed, stated = variances("unrest"), variances("spread")
        self._excess = (observed - stated) / (observed + stated).sum(1, keepdims=True).clip(1e-9)

    def observation(self, row: int, state: int, place: int) -> Observation | None:
        """None if a warning puts the estimate in doubt, as its margins are then no outcome."""
        estimates, now = self._batch.estimates, self._ahead.now
        finding = estimates.findings[place]
        if finding.alternatives or any(n.effect != Effect.NONE for n in finding.notices):
            return None
        if not (now.solved[state] and np.isfinite(self.quantiles[state]).all()):
            return None
        simulator = estimates.model.simulator.configured(
            estimates.states.points.configurations[place]
        )
        outages = sorted(outage.element for outage in finding.outages)
        # A forecast into a day whose dispatch is not known misses for that reason.
        rows, leads = self._batch.rows, self._batch.version.leads
        is_known = [self._batch.knows_tomorrow or not rows.reaches_tomorrow(row, k) for k in leads]
        return Observation(
            self._names,
            "; ".join([f"{simulator.bus_branch.node_count} buses", *outages]),
            now.margin[state, self._held],
            np.where(np.array(is_known)[:, None, None], self.quantiles[state], np.nan),
            self._excess[state],
        )
