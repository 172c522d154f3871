"""Assessing rows with a version that carries its grid: estimate, exact margins, then the change."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..common.model_inputs import GUARDED, SMALLEST_SHARE, WINDOW, input_columns, input_names
from ..estimation.estimator import StateEstimator
from ..features.changes import Change
from ..features.inputs import LookAhead, look_ahead
from ..grid.day_model import DayModel
from ..models.forecaster import Forecaster
from .answer import Assessment, Notice, PresentMargin, Risk
from .day_rows import DayRows, most_at_risk
from .estimates import Estimates, estimate_rows
from .forecasting import Forecast, certainly_insecure, forecast
from .frozen import HELD_STEPS
from .question import Question
from .screening import Readings
from .what_if import describe_change, resolve_change
from .windows import ABSENT, rows_before, window_rows

VOLTAGES_AT_ONCE = 20_000  # bounds the memory of a long table
FAR_OUTSIDE = 3.0  # times an input's limit: there is no Ω
# Two explanations of the residuals agree if their Ω, and their medians, are as close as this.
SAME_OMEGA, SAME_MEDIAN = 0.03, 0.25  # the second is a share of the 90% interval
NO_SOLUTION = Notice("no_solution", "The state has no power-flow solution, so it is insecure.")
UNPLANNED = Notice(
    "unusual",
    "This kind of model reads raw measurements, and was trained with no unplanned outage, "
    "so Ω may be wrong.",
)


def assess_day(rows: DayRows, question: Question) -> Iterator[Assessment]:
    assert rows.version.grid is not None
    model = rows.version.grid.model
    change = resolve_change(model, question.moves, question.opened)
    before = rows_before(rows.table.seconds, max(WINDOW, rows.version.lags) - 1)
    size = max(1, VOLTAGES_AT_ONCE // model.simulator.bus_branch.node_count)
    for first in range(rows.first, len(before), size):
        batch = EstimatedRows.of(rows, np.arange(first, min(first + size, len(before))), before)
        yield from batch.assess(question, change)
        if len(question.levels):
            residuals = enumerate(batch.estimates.residuals[batch.places].T)
            rows.residuals.append({batch.estimator.meter_name(k): own for k, own in residuals})


@dataclass(frozen=True)
class EstimatedRows:
    """Some rows to assess, with the estimates of all that their windows hold."""

    rows: DayRows
    asked: np.ndarray  # of the day's rows
    estimates: Estimates
    places: np.ndarray  # of the asked rows, among the estimates
    lengths: np.ndarray  # of their windows; 0 where there is no Ω
    windows: np.ndarray  # of each usable row, and after it of its alternatives

    @classmethod
    def of(cls, rows: DayRows, asked: np.ndarray, before: np.ndarray) -> "EstimatedRows":
        """`before` is from `rows_before`, for all the day's rows."""
        table, screen = rows.table, rows.version.screen(rows.table.columns, rows.table.tagged)
        chosen = np.where(rows.in_day[before[asked]], before[asked], ABSENT)
        needed = np.unique(chosen[chosen != ABSENT])
        earlier = before[needed, : HELD_STEPS + 1]
        seen = np.unique(earlier[earlier != ABSENT])
        compared = np.full((len(seen), HELD_STEPS + 1), ABSENT)
        compared[own := seen.searchsorted(needed)] = _among(seen, earlier)
        held = None if table.held is None else table.held[seen]
        readings = screen.readings(table.cells[seen], held, compared)
        readings = Readings(*(part[own] for part in vars(readings).values()))
        places = needed.searchsorted(asked)
        estimates = estimate_rows(
            screen, readings, table.cells[needed], rows.intervals[needed], places
        )
        own_windows, lengths = window_rows(_among(needed, chosen), estimates.usable)
        windows = [
            np.where(window == place, state, window)
            for window, length, place in zip(own_windows, lengths, places.tolist(), strict=True)
            for state in ([place, *estimates.findings[place].alternatives] if length else ())
        ]
        return cls(rows, asked, estimates, places, lengths, np.array(windows, int))

    @cached_property
    def joined(self) -> DayModel | None:
        """The grid through tomorrow, if that is wanted and known."""
        return self.rows.version.model_with(self.rows.tomorrow)

    @property
    def model(self) -> DayModel:
        assert self.rows.version.grid is not None
        return self.joined or self.rows.version.grid.model

    def look_ahead(self, leads: list[int], change: Change | None) -> LookAhead:
        states, intervals = self.estimates.states, self.estimates.intervals
        each = np.tile(leads, (len(self.windows), 1))
        return look_ahead(self.model, states, intervals, self.windows[:, -WINDOW:], each, change)

    def read(self, ahead: LookAhead, forecaster: Forecaster) -> np.ndarray:
        simulator = self.model.simulator
        if not forecaster.lags:
            columns = input_columns(forecaster.flowgates, simulator.flowgate_names)
            return ahead.inputs.reshape(-1, ahead.inputs.shape[-1])[:, columns]
        estimated = simulator.solve(self.estimates.states.points, limits=False).measurements
        places = {name: at for at, name in enumerate(self.estimator.columns)}
        own = np.array([places.get(name, -1) for name in simulator.features])
        measured = np.where(own >= 0, self.estimates.readings[:, own], np.nan)
        return np.where(np.isnan(measured), estimated, measured)[
            self.windows[:, -forecaster.lags :]
        ]

    def assess(self, question: Question, change: Change | None) -> Iterator[Assessment]:
        rows, leads, state = self.rows, self.rows.version.leads, 0
        if len(self.windows):
            ahead = self.look_ahead(leads, change)
            intervals = self.estimates.intervals[self.windows[:, -1]].repeat(len(leads))
            found = forecast(rows.version, question, lambda m: self.read(ahead, m), intervals)
            insecure = [certainly_insecure(rows.version, question)] * len(leads)
            forecasts = [
                found[k * len(leads) : (k + 1) * len(leads)] if solved else insecure
                for k, solved in enumerate(ahead.now.solved.tolist())
            ]
        for row, place, length in zip(
            *(v.tolist() for v in (self.asked, self.places, self.lengths)), strict=True
        ):
            finding = self.estimates.findings[place]
            notices = list(finding.notices)
            if not length:
                yield rows.compose(row, notices, dropped_meters=finding.dropped)
                continue
            own = range(state, state := state + 1 + len(finding.alternatives))
            chosen, answer = _lowest(own, forecasts, finding.explanations, notices)
            notices += rows.about_the_window(row, length, bool(self.joined))
            notices += self._about_the_inputs(ahead.inputs[chosen, 0])
            if not ahead.now.solved[chosen]:
                notices.append(NO_SOLUTION)
            elif any(notice.code == "outside_training" for notice in notices):
                answer = []
            unplanned = any(outage.source != "planned" for outage in finding.outages)
            if (unplanned or change) and any(m.lags for m in rows.version.forecasters.values()):
                notices.append(UNPLANNED)
            if change:
                was = self.estimates.states.points[[self.windows[chosen, -1]]]
                notices += describe_change(self.model, change, was)
            yield rows.compose(
                row,
                notices,
                answer,
                bool(self.joined),
                now=self._present(ahead, chosen),
                outages=finding.outages,
                dropped_meters=finding.dropped,
                why=self._risk(ahead, chosen, answer[0]) if answer else None,
            )

    @property
    def estimator(self) -> StateEstimator:
        table = self.rows.table
        return self.rows.version.screen(table.columns, table.tagged).estimator

    @cached_property
    def _guarded(self) -> list[int]:
        names = input_names(self.model.simulator.flowgate_names)
        return [names.index(name) for name in GUARDED]

    def _about_the_inputs(self, inputs: np.ndarray) -> Iterator[Notice]:
        assert self.rows.version.grid is not None
        shares = np.exp(inputs[self._guarded]) - SMALLEST_SHARE
        for (name, words), share in zip(GUARDED.items(), shares.tolist(), strict=True):
            if share > (limit := self.rows.version.grid.input_limits[name]):
                text = f"{words} {share:.1%}, where up to {limit:.1%} is like the training days"
                if share > FAR_OUTSIDE * limit and self.rows.is_own_day:
                    yield Notice("outside_training", f"No Ω: {text}.")
                else:
                    yield Notice("unusual", f"Ω may be wrong: {text}.")

    def _present(self, ahead: LookAhead, state: int) -> dict[str, PresentMargin]:
        now = ahead.now
        figures = np.array([now.flow_mw[state], now.ttc_mw[state], now.margin[state]]).T.tolist()
        return {
            name: PresentMargin(flow, ttc, margin, now.limit(state, place)._asdict())
            for place, (name, (flow, ttc, margin)) in enumerate(
                zip(self.model.simulator.flowgate_names, figures, strict=True)
            )
        }

    def _risk(self, ahead: LookAhead, state: int, first: Forecast) -> Risk:
        flowgate = most_at_risk(first)
        place = self.model.simulator.flowgate_names.index(flowgate)
        variances = {cause: float(own[state, 0, place]) for cause, own in ahead.variances.items()}
        total = sum(variances.values()) or 1.0
        shares = {
            cause: variances[cause] / total
            for cause in sorted(variances, key=lambda c: -variances[c])
        }
        limit = ahead.expected.limit(state * ahead.inputs.shape[1], place)
        return Risk(flowgate, limit._asdict(), shares)


def _among(kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.where(rows == ABSENT, ABSENT, kept.searchsorted(rows))


def _lowest(
    states: range, forecasts: list[list[Forecast]], explanations: list[str], notices: list[Notice]
) -> tuple[int, list[Forecast]]:
    """Of a row's explanations the best, if all agree. Else the worst case, with a notice."""
    best = forecasts[states[0]][0]
    if all(_agree(best, forecasts[state][0]) for state in states[1:]):
        return states[0], forecasts[states[0]]
    text = "The meters fit several states, whose Ω differ, so this is the lowest"
    notices.append(Notice("ambiguous", f"{text}: {'; or '.join(explanations)}."))
    worst = min(states, key=lambda state: min(forecasts[state][0].omega.values()))
    return worst, [
        own._replace(omega={n: min(forecasts[s][lead].omega[n] for s in states) for n in own.omega})
        for lead, own in enumerate(forecasts[worst])
    ]


def _agree(one: Forecast, other: Forecast) -> bool:
    return all(abs(p - other.omega[name]) <= SAME_OMEGA for name, p in one.omega.items()) and all(
        abs(own.q50 - other.margins[name].q50) <= SAME_MEDIAN * (own.q95 - own.q05)
        for name, own in one.margins.items()
    )
