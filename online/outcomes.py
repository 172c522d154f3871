"""Feeds estimated states to the recalibration in order of time, and returns their corrections."""

from typing import TYPE_CHECKING

import numpy as np

from ..common.model_inputs import CAUSES
from ..features.inputs import SMALLEST_RATIO, SMALLEST_SPREAD, LookAhead
from .answer import Effect, Notice
from .day_rows import DayRows
from .forecasting import Correction, Predictions, held_flowgates
from .recalibration import Observation, factors_of, large_corrections, quarter_of

if TYPE_CHECKING:
    from .grid_version import EstimatedRows


def rows_to_learn_from(rows: DayRows) -> np.ndarray:
    """Returns the first row of each quarter of an hour that has not been learnt from yet.

    Nothing is learnt while an earlier day's version answers, since its errors come from having the
    wrong dispatch.
    """
    if rows.learnt is None or not rows.has_version_for_day:
        return np.zeros(0, int)
    seconds = rows.table.seconds[rows.first :]
    firsts = np.unique(quarter_of(seconds), return_index=True)[1]
    return rows.first + firsts[rows.learnt.is_new(seconds[firsts])]


def learn_corrections(
    batch: "EstimatedRows",
    ahead: LookAhead | None,
    is_what_if: bool = False,
    predictions: Predictions | None = None,
) -> tuple[Correction | None, dict[int, list[Notice]]]:
    """Learns from a batch's rows in order, so that no row is corrected from a later outcome.

    Args:
        batch: The estimated rows. Their `learnt` is updated.
        ahead: The models' inputs for them, or None if no row has a usable estimate.
        is_what_if: Whether `ahead` includes a what-if change. The outcomes are then solved again
            without it.
        predictions: Those for `ahead`, if the caller needs them too.

    Returns:
        The correction for each row of the models' inputs, and the warnings by row of the day.
    """
    rows, version, learnt = batch.rows, batch.version, batch.rows.learnt
    if learnt is None:
        return None, {}
    manifest, flowgates = version.manifest, held_flowgates(version)
    to_learn = set(np.intersect1d(rows_to_learn_from(rows), batch.asked).tolist())
    if ahead is None:
        for row in sorted(to_learn):
            learnt.learn(manifest, float(rows.table.seconds[row]), None)
        return None, {}

    real = forecasts = _Forecasts(batch, ahead, predictions)
    if is_what_if and to_learn:
        real = _Forecasts(batch, batch.look_ahead(version.leads, None))
    factors, alarms, state = [], {}, 0
    for row, place, length in zip(
        *(v.tolist() for v in (batch.asked, batch.places, batch.lengths)), strict=True
    ):
        second = float(rows.table.seconds[row])
        if row in to_learn:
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

    def __init__(
        self, batch: "EstimatedRows", ahead: LookAhead, predictions: Predictions | None = None
    ) -> None:
        self._batch, self._ahead, self._names = batch, ahead, held_flowgates(batch.version)
        every = batch.model.simulator.flowgate_names
        self._held = [every.index(name) for name in self._names]
        quantiles = (predictions or batch.predictions(ahead)).quantiles()
        self.quantiles = quantiles.reshape(*ahead.inputs.shape[:2], *quantiles.shape[1:])
        total = sum(ahead.variances.values()) + SMALLEST_SPREAD**2
        self.meters = (ahead.variances["meters"] / total)[..., self._held]

        columns = batch.version.input_places

        def variances(part: str) -> np.ndarray:
            """(states, causes, flowgates), as shares of the first lead's variance."""
            chosen = [[columns[f"{c}_{part}:{name}"] for name in self._names] for c in CAUSES]
            return np.asarray((np.exp(ahead.inputs[:, 0][:, chosen]) - SMALLEST_RATIO) ** 2)

        observed, stated = variances("unrest"), variances("spread")
        self._excess = (observed - stated) / (observed + stated).sum(1, keepdims=True).clip(1e-9)

    def observation(self, row: int, state: int, place: int) -> Observation | None:
        """Returns what to learn from a state, or None if its estimate is not trusted."""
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
        # A forecast into a day whose dispatch is unknown says nothing about the model's width.
        rows, leads = self._batch.rows, self._batch.version.leads
        is_known = [self._batch.knows_tomorrow or not rows.reaches_tomorrow(row, k) for k in leads]
        return Observation(
            self._names,
            "; ".join([f"{simulator.bus_branch.node_count} buses", *outages]),
            now.margin[state, self._held],
            np.where(np.array(is_known)[:, None, None], self.quantiles[state], np.nan),
            self._excess[state],
        )
