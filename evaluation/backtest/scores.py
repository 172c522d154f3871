"""Scores of one or more backtested days, pooled over their forecasts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..scores import is_covered, reliability_curves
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


def pool(records: Sequence[DayRecord]) -> dict[str, dict[str, Any]]:
    """By sub-model. One whose flowgates have changed pools the days that had its latest ones."""
    latest = {name: own for record in records for name, own in record.submodels.items()}
    return {
        name: _score(
            [
                record.submodels[name]
                for record in records
                if name in record.submodels and record.submodels[name].flowgates == own.flowgates
            ]
        )
        for name, own in latest.items()
    }


def pool_by_horizon(records: Sequence[DayRecord]) -> list[dict[str, Any]]:
    later = sorted({own.minutes for record in records for own in record.later})
    days = {minutes: [day for r in records if (day := r.at(minutes))] for minutes in later}
    return [{"minutes": m, "submodels": pool(own)} for m, own in ({15: records} | days).items()]


def cells(scores: dict[str, Any]) -> list[str]:
    """A sub-model's scores under HEADER, averaged over its flowgates."""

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
        "samples": len(secure),
        "secure_share": float(secure.mean()),
        **model,
        "persistence": persistence,
        "brier_as_now": as_now,
        "crps_to_persistence": _ratio(sum(model["crps"]), sum(persistence["crps"])),
        "brier_to_as_now": _ratio(model["brier"], as_now),
    }


def _score_forecasts(days: list[Forecasts], secure: np.ndarray) -> dict[str, Any]:
    levels = np.concatenate([day.levels for day in days])
    omega = np.concatenate([day.omega for day in days])
    # Of each margin's own CDF. A retrain's `reliability_pct` is of its CDF given the others.
    marginal_reliability = reliability_curves(levels)
    confident = omega >= CONFIDENT
    return {
        "coverage_90": is_covered(levels).mean(0).tolist(),
        "reliability_pct": (100 * np.abs(marginal_reliability).mean(1)).tolist(),
        "crps": np.concatenate([day.crps for day in days]).mean(0).tolist(),
        "brier": float(((omega - secure) ** 2).mean()),
        "said_secure": int(confident.sum()),
        "wrong_secure": int((confident & ~secure).sum()),
        "expected_wrong_secure": float((1 - omega[confident]).sum()),
    }


def _ratio(score: float, baseline: float) -> float | None:
    """None where the baseline was perfect, as on a day that stayed secure."""
    return score / baseline if baseline > 0 else None
