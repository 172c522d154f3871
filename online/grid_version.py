"""Assessment by a version that has its grid: state estimate, present margins and forecast."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property, lru_cache, partial

import numpy as np

from ..common.model_inputs import GUARDED, SMALLEST_SHARE, WINDOW, input_columns, input_names
from ..common.pausing import pause_point
from ..common.wording import listed
from ..estimation.measurements.states import StateTable
from ..estimation.measurements.tags import Tag, TagList
from ..estimation.snapshots import Snapshots
from ..features.changes import Change
from ..features.inputs import LookAhead, look_ahead
from ..features.metering import DECISIVE_SHARE, NOTABLE_SHARE, assumed_shares
from ..grid.day_model import DayModel
from ..grid.model.network import Network
from ..grid.model.remedies import RemedyTable
from ..models.forecaster import Forecaster
from ..tables.quality_codes import Scheme
from .answer import Assessment, Notice, PresentMargin, Risk, allow_omega
from .columns import TableColumns, may_name_equipment
from .day_rows import ABSENT, DayRows, most_at_risk, rows_before, window_rows
from .estimates import MeteredRows, RowEstimates, from_snapshots
from .forecasting import Forecast, Predictions, certainly_insecure, forecast
from .grid_file import GridFile
from .outcomes import learn_corrections, rows_to_learn_from
from .question import Question, describe_change, resolve_change
from .time_shift import about_the_time_stamps
from .version import HELD_STEPS, Version

# A long table is estimated in batches of at most this many bus voltages, to limit memory, and this
# many rows, which is about a day. The second limit shortens the time for which a more urgent
# request must wait. The values are judgements.
VOLTAGES_AT_ONCE = 20_000
ROWS_AT_ONCE = 100
# No Ω is given if an input exceeds this multiple of its trusted limit. The value is a judgement.
FAR_OUTSIDE = 3.0
# Two explanations of the meter readings agree if their Ω differ by at most `SAME_OMEGA`, and their
# median margins by at most `SAME_MEDIAN` times the width of the 90% interval. The values are
# judgements.
SAME_OMEGA, SAME_MEDIAN = 0.03, 0.25
NO_SOLUTION = Notice("no_solution", "The state has no power-flow solution, so it is insecure.")
UNPLANNED = Notice(
    "unusual",
    "This kind of model reads raw measurements, and was trained with no unplanned outage, "
    "so Ω may be wrong.",
)


@dataclass
class GridVersion(Version):
    """A version of format 2 or later."""

    grid: GridFile
    remedies: RemedyTable | None = None  # the study's, if it has any
    _joined: tuple[str, DayModel | None] = ("", None)

    has_grid = True

    @cached_property
    def features(self) -> list[str]:
        return self.grid.model.simulator.features

    @cached_property
    def input_places(self) -> dict[str, int]:
        """By name, each input's position in `LookAhead.inputs`."""
        names = input_names(self.grid.model.simulator.flowgate_names)
        return {name: place for place, name in enumerate(names)}

    @property
    def window_rows(self) -> int:
        return max(self.lags, WINDOW)

    @property
    def network(self) -> Network | None:
        return self.grid.model.network

    @cached_property
    def tags(self) -> TagList | None:
        return TagList.from_json(self.grid.tags) if self.grid.tags else None

    @property
    def base_kv(self) -> dict[str, float]:
        return self.grid.base_kv

    @property
    def quality(self) -> Scheme | None:
        return self.grid.quality

    def count_features(self, table: StateTable) -> int:
        return len(self._columns(table).features)

    def known_meters(self, table: StateTable) -> list[str]:
        return self._columns(table).known

    def may_name_equipment(self, column: str) -> bool:
        return may_name_equipment(self.grid.model.names, column)

    def unplanned_settings(self, table: StateTable, row: int, places: np.ndarray) -> list[int]:
        day = datetime.fromtimestamp(table.seconds[row], self.zone).date()
        [interval] = self.intervals(table.seconds[[row]], day)
        columns = self._columns(table)
        return columns.unplanned(table.cells[row], places, interval)

    def sample_day(self) -> tuple[list[str], np.ndarray]:
        return self.grid.sample_columns, self.grid.sample_day

    def assess(self, rows: DayRows, question: Question) -> Iterator[Assessment]:
        for asked in self._batches(np.arange(rows.first, len(rows.table.seconds))):
            batch = self.estimated(rows, asked, with_residuals=bool(question.levels))
            yield from batch.assess(question, resolve_change(batch.model, question.what_if))
            rows.residuals += filter(
                None, (finding.residuals for finding in batch.estimates.findings)
            )

    def learn(self, rows: DayRows) -> None:
        """Updates the recalibration in `rows.learnt` as `assess` would, but gives no answers.

        Only the rows that recalibration learns from are estimated.
        """
        for asked in self._batches(rows_to_learn_from(rows)):
            batch = self.estimated(rows, asked)
            learn_corrections(
                batch, batch.look_ahead(self.leads, None) if len(batch.windows) else None
            )

    def _batches(self, rows: np.ndarray) -> list[np.ndarray]:
        size = max(WINDOW, VOLTAGES_AT_ONCE // self.grid.model.simulator.bus_branch.node_count)
        size = min(size, ROWS_AT_ONCE)
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def estimated(
        self, rows: DayRows, asked: np.ndarray, with_residuals: bool = False
    ) -> "EstimatedRows":
        """Estimates the state of each row in `asked`, and of the earlier rows in its window.

        A row's window is the series of states, 15 minutes apart, that its forecast starts from.
        """
        table, before = rows.table, rows_before(rows.table.seconds, self.window_rows - 1)
        chosen = np.where(rows.in_day[before[asked]], before[asked], ABSENT)
        needed = np.unique(chosen[chosen != ABSENT])
        places, intervals = needed.searchsorted(asked), rows.intervals[needed]
        joined = self._model_with(rows.tomorrow)
        model = joined or self.grid.model
        if isinstance(table, Snapshots):
            estimates = from_snapshots(model, table.rows(needed).networks, intervals)
        else:
            # Only the rows before a row can show that one of its values is frozen.
            earlier = before[needed, : HELD_STEPS + 1]
            seen = np.unique(earlier[earlier != ABSENT])
            compared = np.full((len(seen), HELD_STEPS + 1), ABSENT)
            compared[wanted := seen.searchsorted(needed)] = _among(seen, earlier)
            metered = self._metered(table.columns, table.tags)
            age = None if table.age is None else table.age[seen]
            readings = metered.columns.readings(table.cells[seen], age, compared)[wanted]
            estimates = metered.estimate(
                model, readings, table.cells[needed], intervals, places, with_residuals
            )
        first_windows, lengths = window_rows(_among(needed, chosen), estimates.usable)
        windows = [
            np.where(window == place, state, window)
            for window, length, place in zip(first_windows, lengths, places.tolist(), strict=True)
            for state in ([place, *estimates.findings[place].alternatives] if length else ())
        ]
        return EstimatedRows(
            self,
            rows,
            asked,
            estimates,
            places,
            lengths,
            np.array(windows, int),
            joined is not None,
        )

    @cached_property
    def _metered(self) -> Callable[[tuple[str, ...], tuple[Tag, ...] | None], MeteredRows]:
        """The estimator for a table's columns and their tags. Setting one up is slow."""
        model = self.grid.model
        return lru_cache(8)(lambda *header: MeteredRows(model, TableColumns(model, *header)))

    def _columns(self, table: StateTable) -> TableColumns:
        return self._metered(table.columns, table.tags).columns

    def _model_with(self, tomorrow: Version | None) -> DayModel | None:
        """The day model that runs on through tomorrow, or None if tomorrow's grid differs."""
        if not isinstance(tomorrow, GridVersion):
            return None
        if self._joined[0] != (name := tomorrow.manifest.version):
            self._joined = name, self.grid.model.followed_by(tomorrow.grid.model)
        return self._joined[1]


@dataclass(frozen=True)
class EstimatedRows:
    """A batch of rows to assess, with the state estimates of all the rows in their windows."""

    version: GridVersion
    rows: DayRows
    asked: np.ndarray  # the numbers of the day's rows that are assessed
    estimates: RowEstimates
    places: np.ndarray  # where each of those rows stands among the estimates
    lengths: np.ndarray  # the number of rows in each one's window, which is 0 if it gets no Ω
    # Indices into `estimates`, with one line for each window. Each row that gets an Ω has one
    # window for its best estimate, and then one for each alternative hypothesis.
    windows: np.ndarray
    knows_tomorrow: bool  # the model goes on through the next day

    @property
    def model(self) -> DayModel:
        return self.estimates.model

    def look_ahead(self, leads: list[int], change: Change | None) -> LookAhead:
        states, intervals = self.estimates.states, self.estimates.intervals
        each = np.tile(leads, (len(self.windows), 1))
        return look_ahead(self.model, states, intervals, self.windows[:, -WINDOW:], each, change)

    def intervals_of(self, ahead: LookAhead) -> np.ndarray:
        """The interval of the day that each row of the models' inputs is forecast from."""
        return self.estimates.intervals[self.windows[:, -1]].repeat(ahead.inputs.shape[1])

    def predictions(self, ahead: LookAhead) -> Predictions:
        return Predictions(self.version, partial(self.read, ahead), self.intervals_of(ahead))

    def read(self, ahead: LookAhead, forecaster: Forecaster) -> np.ndarray:
        """Builds a forecaster's inputs: those in `ahead`, or windows of raw measurements.

        In the second case, a missing measurement is filled in from the state estimate.
        """
        simulator = self.model.simulator
        if not forecaster.lags:
            columns = _input_columns(tuple(forecaster.flowgates), tuple(simulator.flowgate_names))
            return ahead.inputs.reshape(-1, ahead.inputs.shape[-1])[:, columns]
        trained = self.version.grid.model.simulator
        simulator = replace(
            simulator, voltage_buses=trained.voltage_buses, injection_buses=trained.injection_buses
        )
        values = simulator.solve(self.estimates.states.points, limits=False).measurements
        for place, name in enumerate(trained.features):
            if (measured := self.estimates.readings.get(name)) is not None:
                values[:, place] = np.where(np.isnan(measured), values[:, place], measured)
        return values[self.windows[:, -forecaster.lags :], : len(trained.features)]

    def assess(self, question: Question, change: Change | None) -> Iterator[Assessment]:
        rows, leads, state = self.rows, self.rows.version.leads, 0
        if not len(self.windows):
            learn_corrections(self, None)
        else:
            ahead = self.look_ahead(leads, change)
            predictions = self.predictions(ahead)
            correction, alarms = learn_corrections(self, ahead, bool(change), predictions)
            found = forecast(predictions, question, correction)
            insecure = [certainly_insecure(rows.version, question)] * len(leads)
            forecasts = [
                found[k * len(leads) : (k + 1) * len(leads)] if solved else insecure
                for k, solved in enumerate(ahead.now.solved.tolist())
            ]
        for row, place, length in zip(
            *(v.tolist() for v in (self.asked, self.places, self.lengths)), strict=True
        ):
            pause_point()
            finding = self.estimates.findings[place]
            notices = list(finding.notices)
            if not length:
                yield rows.compose(
                    row, notices, dropped_meters=finding.dropped, meters=finding.meters
                )
                continue
            explained = range(state, state := state + 1 + len(finding.alternatives))
            chosen, answer = _lowest(explained, forecasts, finding.explanations, notices)
            notices += self._about_the_estimate(ahead, chosen, question)
            notices += rows.about_the_window(row, length, self.knows_tomorrow)
            notices += self._about_the_inputs(ahead.inputs[chosen, 0], ahead.now.solved[chosen])
            notices += self._about_the_limits(ahead, chosen, question)
            # Too few states can fit another hour's schedule by chance. Their answer is not trusted
            # in any case, so their time stamps are not tested.
            if rows.has_version_for_day and length >= rows.version.lags:
                window = self.windows[chosen, -length:]
                points, stamped = self.estimates.states.points[window], self.estimates.intervals
                notices += about_the_time_stamps(self.model, points, stamped[window])
            notices += alarms.get(row, ())
            if not ahead.now.solved[chosen]:
                notices.append(NO_SOLUTION)
            unplanned = any(outage.source != "planned" for outage in finding.outages)
            if (unplanned or change) and any(m.lags for m in rows.version.forecasters.values()):
                notices.append(UNPLANNED)
            if change:
                was = self.estimates.states.points[[self.windows[chosen, -1]]]
                notices += describe_change(self.model, change, was, ahead.shortfall_mw[chosen])
            yield rows.compose(
                row,
                notices,
                answer,
                self.knows_tomorrow,
                [
                    self._limit(ahead, chosen, k, most_at_risk(each))
                    for k, each in enumerate(answer)
                ],
                now=self._present(ahead, chosen),
                outages=finding.outages,
                dropped_meters=finding.dropped,
                meters=finding.meters,
                why=self._risk(ahead, chosen, answer[0]) if allow_omega(notices) else None,
            )

    def _about_the_estimate(
        self, ahead: LookAhead, state: int, question: Question
    ) -> Iterator[Notice]:
        """Warns where missing or old measurements make a requested flowgate's margin uncertain."""
        if not ahead.now.solved[state]:
            return
        # A model that reads raw measurements cannot widen its forecast.
        reads_meters = any(model.lags for model in self.version.forecasters.values())
        shares, fitted = assumed_shares(ahead, state), self.estimates.states.fits
        for place, flowgate in enumerate(self.model.simulator.flowgate_names):
            if shares[place] < NOTABLE_SHARE or flowgate not in question.thresholds:
                continue
            buses, old = ahead.errors.sources(fitted[self.windows[state, -1]], state, place)
            causes = [f"the meters do not determine the power at bus {listed(buses)}"] * bool(buses)
            causes += [f"the values of {listed(old)} are old"] * bool(old)
            if shares[place] > DECISIVE_SHARE or reads_meters:
                text = f"Live meters do not decide the margin of {flowgate}"
                yield Notice("undetermined", f"{text}, since {' and '.join(causes)}.")
            else:
                text = f"The forecast of {flowgate} is wider"
                yield Notice("widened", f"{text}, since {' and '.join(causes)}.")

    def _about_the_limits(
        self, ahead: LookAhead, state: int, question: Question
    ) -> Iterator[Notice]:
        for place, flowgate in enumerate(self.model.simulator.flowgate_names):
            violation = ahead.now.violation_set_aside(state, place)
            if violation and flowgate in question.thresholds:
                yield Notice(
                    "set_aside",
                    f"A limit is violated ({violation}), and the transfer of {flowgate} makes that "
                    "worse. No reduction of the transfer would clear it, so the margin does not "
                    "show it. It needs another remedy.",
                )

    def _about_the_inputs(self, inputs: np.ndarray, solved: bool) -> Iterator[Notice]:
        places = self.version.input_places
        shares = np.exp(inputs[[places[name] for name in GUARDED]]) - SMALLEST_SHARE
        for (name, words), share in zip(GUARDED.items(), shares.tolist(), strict=True):
            if share > (limit := self.version.grid.input_limits[name]):
                text = f"{words} {share:.1%}, where up to {limit:.1%} is like the training days"
                if share > FAR_OUTSIDE * limit and self.rows.has_version_for_day and solved:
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
        variances = {cause: float(part[state, 0, place]) for cause, part in ahead.variances.items()}
        total = sum(variances.values()) or 1.0
        shares = {
            cause: variances[cause] / total
            for cause in sorted(variances, key=lambda c: -variances[c])
        }
        return Risk(flowgate, self._limit(ahead, state, 0, flowgate), shares)

    def _limit(
        self, ahead: LookAhead, state: int, horizon: int, flowgate: str
    ) -> dict[str, str | None]:
        place = self.model.simulator.flowgate_names.index(flowgate)
        return ahead.expected.limit(state * ahead.inputs.shape[1] + horizon, place)._asdict()


@lru_cache(maxsize=256)
def _input_columns(flowgates: tuple[str, ...], among: tuple[str, ...]) -> np.ndarray:
    return np.array(input_columns(flowgates, among))


def _among(kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Converts row numbers to positions in the sorted array `kept`. ABSENT stays ABSENT."""
    return np.where(rows == ABSENT, ABSENT, kept.searchsorted(rows))


def _lowest(
    states: range, forecasts: list[list[Forecast]], explanations: list[str], notices: list[Notice]
) -> tuple[int, list[Forecast]]:
    """Chooses among the hypotheses that could explain a row's residuals.

    If their forecasts agree, the best hypothesis is used. Otherwise the lowest Ω is, and a warning
    is added to `notices`.
    """
    best = forecasts[states[0]][0]
    if all(_agree(best, forecasts[state][0]) for state in states[1:]):
        return states[0], forecasts[states[0]]
    text = "The meters fit several states, whose Ω differ, so this is the lowest"
    notices.append(Notice("ambiguous", f"{text}: {'; or '.join(explanations)}."))
    worst = min(states, key=lambda state: min(forecasts[state][0].omega.values()))
    return worst, [
        each._replace(
            omega={n: min(forecasts[s][lead].omega[n] for s in states) for n in each.omega}
        )
        for lead, each in enumerate(forecasts[worst])
    ]


def _agree(one: Forecast, other: Forecast) -> bool:
    return all(abs(p - other.omega[name]) <= SAME_OMEGA for name, p in one.omega.items()) and all(
        abs(margin.q50 - other.margins[name].q50) <= SAME_MEDIAN * (margin.q95 - margin.q05)
        for name, margin in one.margins.items()
    )
