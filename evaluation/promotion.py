"""The promotion checks, which every sub-model must pass before its version is put in force.

They run on the retrain's test days. Samples of one day are strongly correlated, while the days are
drawn independently. So each figure is first averaged by day, and its sampling noise is the standard
error over the days. The *incumbent* is the version that would serve the day otherwise.

The limits are judgements. docs/results.md shows how a sound model, and one trained on shuffled
margins, fare against them.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from ..common.clock import minutes_of
from ..common.days import INTACT_KINDS, DayKind, Days
from ..common.errors import GridmarginError
from ..common.margins import bounded
from ..common.model_inputs import input_names
from ..infra.store.objects import StoreError
from ..infra.store.registry import Registry
from ..models.forecaster import Forecaster
from ..online.catalog import load_version
from .scores import (
    LEVELS,
    Persistence,
    SampleScores,
    ensemble_crps,
    is_covered,
    score_samples,
    summarise_samples,
)

STANDARD_ERRORS = 2.5  # Each limit is widened by this many standard errors of sampling noise.
# It is widened by at most this, or a run with very few test days could never fail.
MOST_NOISE = 0.06
RELIABILITY_LIMIT = 0.02  # the mean gap between a quantile's level and its observed frequency
MISSES_LIMIT = 0.14  # the share of outcomes outside the 90% interval
OPTIMISM_LIMIT = 0.02  # the mean Ω, less the share of states that were secure
# The CRPS, as a multiple of the previous version's. It exceeds 1 because training is noisy.
INCUMBENT_LIMIT = 1.05
DRAWS = 8  # The draws for each sample, from which the previous version's CRPS is estimated.
FEWEST_DAYS = 5  # a kind of day is checked separately if there are this many test days of it


@dataclass(frozen=True)
class Check:
    """One check. It passes if value ≤ limit + noise, where all three are fractions."""

    name: str
    value: float
    limit: float
    noise: float
    failure: str = ""  # explains a failure, with {value} and {limit} in percentage points

    @property
    def passed(self) -> bool:
        return self.value <= self.limit + self.noise  # NaN fails

    def of_part(self, part: str) -> "Check":
        """The same check, named for the flowgate, days or horizon that it applies to."""
        sentence = part.replace("{", "{{").replace("}", "}}") + f": {self.failure}"
        return replace(self, name=f"{part}: {self.name}", failure=sentence)

    def __str__(self) -> str:
        # More decimals are shown if the value and the limit would otherwise print the same.
        for digits in (1, 2, 3):
            value, limit = (f"{100 * x:.{digits}f}" for x in (self.value, self.limit + self.noise))
            if value != limit:
                break
        if not self.failure:
            return f"{self.name} is {value}%. The limit is {limit}%."
        return self.failure.format(value=value, limit=limit)


def check_calibration(each: SampleScores, flowgates: Sequence[str]) -> list[Check]:
    """The checks of the 15-minute forecasts that need no other forecaster."""
    checks, day = [], each["day"]
    for flowgate, level in zip(flowgates, each["marginal_level"].T, strict=True):
        by_flowgate = _check_quantiles(day, level), _check_coverage(day, ~is_covered(level))
        checks += [check.of_part(flowgate) for check in by_flowgate]
    checks.append(_check_optimism(each))
    for part, rows in {
        "on off-schedule days": each["kind"] != DayKind.PLANNED,
        "with unseen outages": each["kind"] == DayKind.UNSEEN_OUTAGE,
    }.items():
        if len(np.unique(day[rows])) >= FEWEST_DAYS:
            checks += check_part(part, {name: values[rows] for name, values in each.items()})
    return checks


def check_part(part: str, each: SampleScores) -> list[Check]:
    """Checks the intervals' coverage and Ω's optimism, over all flowgates together.

    These are the two checks that guard against a wrong "secure".
    """
    missed = (~is_covered(each["marginal_level"])).mean(1)
    return [_check_coverage(each["day"], missed).of_part(part), _check_optimism(each).of_part(part)]


def _check_quantiles(day: np.ndarray, level: np.ndarray) -> Check:
    gaps = _by_day(day, (level[:, None] <= LEVELS) - LEVELS)
    failure = (
        "The quantiles are miscalibrated: on average, their levels differ from the observed "
        "frequencies by {value} points. The limit is {limit}."
    )
    gap = float(np.abs(gaps.mean(0)).mean())
    return Check("quantile error", gap, RELIABILITY_LIMIT, _noise(gaps), failure)


def _check_coverage(day: np.ndarray, missed: np.ndarray) -> Check:
    failure = "The 90% intervals miss {value}% of the outcomes. The limit is {limit}%."
    name = "share outside the 90% interval"
    return _mean_check(name, _by_day(day, missed), MISSES_LIMIT, failure)


def _check_optimism(each: SampleScores) -> Check:
    failure = (
        "The model is too optimistic: its mean Ω exceeds the observed secure share by {value} "
        "points. The limit is {limit}."
    )
    excess = _by_day(each["day"], each["omega"] - each["secure"])
    return _mean_check("Ω above the secure share", excess, OPTIMISM_LIMIT, failure)


def check_persistence(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """Requires a CRPS below that of persistence, with no allowance for sampling noise."""
    return replace(_ratio_check("persistence", crps, theirs, 1.0), noise=0.0)


def check_incumbent(crps: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray]) -> Check:
    """Compares with the previous version, on the flowgates that both forecast."""
    return _ratio_check("the previous version", crps, theirs, INCUMBENT_LIMIT)


def mean_crps_by_day(each: SampleScores, flowgates: Sequence[str]) -> dict[str, np.ndarray]:
    """Returns each day's mean CRPS, by flowgate."""
    return dict(zip(flowgates, _by_day(each["day"], each["crps"]).T, strict=True))


def daily_crps(forecaster: Forecaster, test: Days) -> dict[str, np.ndarray]:
    """Each day's CRPS of an earlier version's model, for the flowgates that the test days have.

    The result is empty if the model needs inputs that the days lack, as after a network change.
    """
    shared = [flowgate for flowgate in forecaster.flowgates if flowgate in test.flowgates]
    given = test.features if forecaster.lags else input_names(test.flowgates)
    places = {name: place for place, name in enumerate(given)}
    if not shared or not places.keys() >= set(forecaster.features):
        return {}
    features = [places[name] for name in forecaster.features]
    ours, theirs = ([side.flowgates.index(name) for name in shared] for side in (forecaster, test))
    crps = []
    for seed, samples in enumerate(test.batches(forecaster.lags, 256)):
        forecast = forecaster.forecast(samples.read[..., features], samples.interval)
        draws = bounded(forecast.sample(DRAWS, seed)[..., ours])
        crps.append(ensemble_crps(draws, bounded(samples.targets[:, theirs])))
    return mean_crps_by_day({"day": test.positions[:, 0], "crps": np.concatenate(crps)}, shared)


def daily_persistence_crps(train: Days, test: Days) -> dict[str, np.ndarray]:
    """Returns persistence's daily CRPS. Like the model, it starts from the state estimate."""
    crps = Persistence.of(train).crps(test.estimated, bounded(test.targets))
    return mean_crps_by_day({"day": test.positions[:, 0], "crps": crps}, test.flowgates)


def _ratio_check(
    baseline: str, ours: Mapping[str, np.ndarray], theirs: Mapping[str, np.ndarray], limit: float
) -> Check:
    """Checks the mean CRPS ratio over flowgates. Pairing the days reduces the sampling noise."""
    excess = [
        (ours[flowgate] - theirs[flowgate]) / max(theirs[flowgate].mean(), 1e-9)
        for flowgate in ours
        if flowgate in theirs
    ]
    failure = (
        f"The model is less accurate than {baseline}: its CRPS is {{value}}% of {baseline}'s. "
        "The limit is {limit}%."
    )
    return _mean_check(f"CRPS against {baseline}'s", 1 + np.mean(excess, axis=0), limit, failure)


def _mean_check(name: str, by_day: np.ndarray, limit: float, failure: str) -> Check:
    return Check(name, float(by_day.mean()), limit, _noise(by_day), failure)


def _noise(by_day: np.ndarray) -> float:
    if len(by_day) < 2:
        return MOST_NOISE
    standard_error = by_day.std(axis=0, ddof=1).mean() / np.sqrt(len(by_day))
    return float(min(MOST_NOISE, STANDARD_ERRORS * standard_error))


def _by_day(day: np.ndarray, values: np.ndarray) -> np.ndarray:
    starts = np.unique(day, return_index=True)[1]
    return np.array([rows.mean(0) for rows in np.split(values, starts[1:])])


@dataclass(frozen=True)
class Incumbent:
    """The version that would serve the day if the new one were not promoted."""

    version: str | None
    forecasters: dict[str, Forecaster]
    scores: dict[str, dict[str, Any]]  # As published, so from that version's own test days.
    note: str = ""  # Says why there is nothing to compare with, if so.


@dataclass(frozen=True)
class Evaluation:
    """One sub-model's scores and checks."""

    scores: dict[str, Any]
    checks: list[Check]
    daily_crps: dict[str, list[float]]  # by flowgate, for the comparison with the incumbent
    note: str = ""

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Evaluation":
        """The inverse of `asdict`."""
        checks = [Check(**check) for check in record["checks"]]
        return cls(record["scores"], checks, record["daily_crps"])


def find_incumbent(registry: Registry, study: str, day: date) -> Incumbent:
    """Loads the version that is in force on `day`, if there is a usable one."""
    version = registry.version_states(study).in_force(day)
    if version is None:
        return Incumbent(None, {}, {})
    try:
        loaded = load_version(registry, study, version)
    except StoreError:
        raise
    except GridmarginError as error:  # A damaged version must not block its replacement.
        return Incumbent(version, {}, {}, f"Not compared with the previous version: {error}")
    scores = {name: entry.scores for name, entry in loaded.manifest.submodels.items()}
    return Incumbent(version, loaded.forecasters, scores)


def evaluate(
    forecaster: Forecaster,
    gammas: Mapping[str, float],
    train: Days,
    test: Days,
    leads: Sequence[int],
) -> Evaluation:
    """Scores a sub-model at each of `leads`, and runs the checks that need no other version.

    `leads` are horizons in intervals, and must begin with 1.
    """
    flowgates = forecaster.flowgates
    train, test = (scored_days(forecaster, days).select(flowgates) for days in (train, test))
    its_gammas, checks, horizons = [gammas[flowgate] for flowgate in flowgates], [], []
    for lead in leads:
        each = score_samples(forecaster, test.at(lead), its_gammas)
        summary, crps = summarise_samples(each), mean_crps_by_day(each, flowgates)
        theirs = daily_persistence_crps(train.at(lead), test.at(lead))
        ratio, horizon = check_persistence(crps, theirs), f"at {minutes_of(lead)} minutes"
        horizons.append(_horizon(lead, summary, ratio))
        if lead == 1:
            scores = summary | {"crps_to_persistence": ratio.value, "horizons": horizons}
            crps_by_day = {flowgate: by_day.tolist() for flowgate, by_day in crps.items()}
            checks += [*check_calibration(each, flowgates), ratio]
        else:
            checks += [*check_part(horizon, each), ratio.of_part(horizon)]
    return Evaluation(scores, checks, crps_by_day)


def against_incumbent(
    results: Mapping[str, Evaluation], incumbent: Incumbent, test: Days
) -> dict[str, Evaluation]:
    """Adds the comparison with the previous version to results that were scored on `test`."""
    previous = {name: daily_crps(old, test) for name, old in incumbent.forecasters.items()}
    # A flowgate is compared in the sub-model of the same name, or else in any that has it.
    any_previous = {g: crps for by_flowgate in previous.values() for g, crps in by_flowgate.items()}
    compared = dict(results)
    for name, result in results.items():
        ours = {flowgate: np.array(by_day) for flowgate, by_day in result.daily_crps.items()}
        theirs = any_previous | previous.get(name, {})
        if ours.keys() & theirs.keys():
            check = check_incumbent(ours, theirs)
            scores = result.scores | {"crps_to_previous": check.value}
            compared[name] = replace(result, scores=scores, checks=[*result.checks, check])
        elif incumbent.forecasters:
            note = (
                f"Sub-model {name} is not compared with version {incumbent.version}, which has "
                "other flowgates or needs other measurements."
            )
            compared[name] = replace(result, note=note)
    return compared


def scored_days(forecaster: Forecaster, days: Days) -> Days:
    """Leaves out days with outages for a model of raw measurements, which cannot forecast them."""
    return days.of_kind(*INTACT_KINDS) if forecaster.lags else days


def _horizon(lead: int, scores: Mapping[str, Any], against_persistence: Check) -> dict[str, Any]:
    kept = {
        key: scores[key] for key in ("samples", "log_likelihood", "coverage_90", "crps", "brier")
    }
    return {"minutes": minutes_of(lead), **kept, "crps_to_persistence": against_persistence.value}
