"""Scores pooled over backtested days, and warnings that the forecasts have drifted."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from scipy.stats import poisson

from ..scores import summarise_forecasts
from .record import DayRecord, Forecasts, SubmodelRecord

CONFIDENT = 0.95  # an Ω that an operator reads as "secure"
HEADER = [
    "forecasts",
    "90% coverage",
    "marginal reliability",
    "CRPS",
    "Brier",
    "Brier, as now",
    'wrong "secure"',
]
LEGEND = (
    'Persistence is in brackets. "As now" says that the grid stays as secure as it is. '
    f'A wrong "secure" is an insecure outcome after an Ω of {CONFIDENT} or more.'
)

WEEK, LOOK_BACK = timedelta(days=7), timedelta(days=35)
# A week is tested for drift only if at least this many of its days were backtested. The value is a
# judgement.
FEWEST_DAYS = 5
# The limits beyond which drift is reported. Coverage is that of the 90% intervals, and CRPS is a
# multiple of persistence's. One day's limits are wide because errors within a day are correlated,
# so its scores vary widely even for a sound model. All these limits are judgements.
LOWEST_DAY_COVERAGE, HIGHEST_DAY_CRPS = 0.7, 1.25
WEEK_COVERAGE, HIGHEST_WEEK_CRPS = (0.83, 0.97), 1.0
# A week's CRPS ratio may be at most this multiple of the ratio in the weeks before.
LARGEST_CRPS_RISE = 1.2
BY_CHANCE = 0.005  # the significance level for too many insecure outcomes after a high Ω


def pool(records: Sequence[DayRecord]) -> dict[str, dict[str, Any]]:
    """The scores by sub-model. If its flowgates changed, only days with the latest ones count."""
    latest = {name: submodel for record in records for name, submodel in record.submodels.items()}
    return {
        name: _score(
            [
                record.submodels[name]
                for record in records
                if name in record.submodels
                and record.submodels[name].flowgates == submodel.flowgates
            ]
        )
        for name, submodel in latest.items()
    }


def pool_by_horizon(records: Sequence[DayRecord]) -> list[dict[str, Any]]:
    later = sorted({horizon.minutes for record in records for horizon in record.later})
    days = {minutes: [day for r in records if (day := r.at(minutes))] for minutes in later}
    return [
        {"minutes": m, "submodels": pool(scored)} for m, scored in ({15: records} | days).items()
    ]


def score_cells(scores: dict[str, Any]) -> list[str]:
    """Formats a sub-model's scores as a row for `HEADER`, averaged over its flowgates."""

    def beside(name: str, form: str) -> str:
        model, peer = np.mean(scores[name]), np.mean(scores["persistence"][name])
        return f"{form.format(model)} ({form.format(peer)})"

    return [
        str(scores["samples"]),
        beside("coverage_90", "{:.1%}"),
        beside("reliability_pct", "{:.1f}%"),
        beside("crps", "{:.4f}"),
        beside("brier", "{:.4f}"),
        f"{scores['brier_as_now']:.4f}",
        f"{scores['wrong_secure']} of {scores['said_secure']}",
    ]


def _score(days: list[SubmodelRecord]) -> dict[str, Any]:
    secure = np.concatenate([day.secure for day in days])
    as_now = float((np.concatenate([day.secure_before for day in days]) != secure).mean())
    model = _score_forecasts([day.model for day in days], secure)
    persistence = _score_forecasts([day.persistence for day in days], secure)
    return {
        "flowgates": days[0].flowgates,
        "secure_share": float(secure.mean()),
        **model,
        "persistence": persistence,
        "brier_as_now": as_now,
        "crps_to_persistence": ratio(sum(model["crps"]), sum(persistence["crps"])),
        "brier_to_as_now": ratio(model["brier"], as_now),
    }


def _score_forecasts(days: list[Forecasts], secure: np.ndarray) -> dict[str, Any]:
    levels, crps, omega = (
        np.concatenate([getattr(day, name) for day in days]) for name in ("levels", "crps", "omega")
    )
    scores, confident = summarise_forecasts(levels, crps, omega, secure), omega >= CONFIDENT
    return scores | {
        "reliability_pct": scores["marginal_reliability_pct"],  # the older name, which scripts use
        "said_secure": int(confident.sum()),
        "wrong_secure": int((confident & ~secure).sum()),
        "expected_wrong_secure": float((1 - omega[confident]).sum()),
    }


def ratio(score: float, baseline: float) -> float | None:
    """score / baseline, or None if the baseline is perfect, as on a day that stays secure."""
    return score / baseline if baseline > 0 else None


def find_drift(records: Sequence[DayRecord]) -> list[str]:
    """Tests the last day, and compares the week up to it with the weeks before."""
    last = records[-1]
    week = [record for record in records if record.date > last.date - WEEK]
    before = records[: -len(week)]
    found = [
        f"Drift in {name} on {last.date}: {sign}."
        for name, scores in pool([last]).items()
        for sign in _signs(scores, (LOWEST_DAY_COVERAGE, 1), HIGHEST_DAY_CRPS)
    ]
    if len(week) >= FEWEST_DAYS:
        earlier = pool(before) if len(before) >= FEWEST_DAYS else {}
        found += [
            f"Drift in {name} over the week to {last.date}: {sign}."
            for name, scores in pool(week).items()
            for sign in _signs(scores, WEEK_COVERAGE, HIGHEST_WEEK_CRPS, earlier.get(name))
        ]
    return found


def _signs(
    scores: dict[str, Any],
    coverage_range: tuple[float, float],
    highest_crps: float,
    earlier: dict[str, Any] | None = None,
) -> Iterator[str]:
    """Yields a description of each sign of drift in one sub-model's scores."""
    coverage = np.mean(scores["coverage_90"])
    if not coverage_range[0] <= coverage <= coverage_range[1]:
        yield f"the 90% intervals covered {coverage:.0%}"
    crps, usual = scores["crps_to_persistence"] or 0, earlier and earlier["crps_to_persistence"]
    if crps > highest_crps:
        yield f"CRPS was {crps:.2f} times persistence's"
    elif usual and crps > LARGEST_CRPS_RISE * usual:
        yield f"CRPS rose from {usual:.2f} to {crps:.2f} of persistence's"
    wrong, expected = scores["wrong_secure"], scores["expected_wrong_secure"]
    if poisson.sf(wrong - 1, expected) < BY_CHANCE:
        yield f"{wrong} insecure outcomes followed a high Ω, where {expected:.1f} were expected"
