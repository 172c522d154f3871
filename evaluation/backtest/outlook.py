"""Scores a day's outlook. The baseline calls an interval secure if its scheduled state is."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...scenarios.outlook.answer import Outlook
from .record import DayRecord, OutlookRecord
from .scores import CONFIDENT, ratio

HEADER = ["intervals", "mean Ω", "secure share", "Brier", "Brier, schedule", 'wrong "secure"']
TITLE = (
    'The outlook of the evening before. "Schedule" calls an interval secure if its scheduled '
    "state is."
)


def record_outlook(
    outlook: Outlook, intervals: np.ndarray, margins: Mapping[str, np.ndarray]
) -> dict[str, OutlookRecord]:
    """Pairs each sub-model's outlook with the outcome, for each interval where that is known.

    Args:
        outlook: The day's outlook.
        intervals: The interval of each state.
        margins: By flowgate, each state's margin, or NaN where it is not known.
    """
    records = {}
    for name, flowgates in outlook.submodels.items():
        outcomes = np.column_stack([margins[flowgate] for flowgate in flowgates])
        known = np.isfinite(outcomes).all(1)
        thresholds = [outlook.intervals[0].margins[flowgate].threshold for flowgate in flowgates]
        if scored := [outlook.intervals[interval] for interval in intervals[known]]:
            records[name] = OutlookRecord(
                times=[each.time for each in scored],
                omega=[each.omega[name] for each in scored],
                schedule_secure=[outlook.schedule_is_secure(name, each) for each in scored],
                secure=(outcomes[known] >= thresholds).all(1).tolist(),
            )
    return records


def pool_outlooks(records: Sequence[DayRecord]) -> dict[str, dict[str, Any]]:
    """The scores by sub-model, over those of the days that had an outlook."""
    names = dict.fromkeys(name for record in records for name in record.outlook)
    return {
        name: score_outlooks([record.outlook[name] for record in records if name in record.outlook])
        for name in names
    }


def score_outlooks(days: Sequence[OutlookRecord]) -> dict[str, Any]:
    omega, schedule, secure = (
        np.concatenate([getattr(day, name) for day in days])
        for name in ("omega", "schedule_secure", "secure")
    )
    brier, of_schedule = float(((omega - secure) ** 2).mean()), float((schedule != secure).mean())
    return {
        "samples": len(secure),
        "mean_omega": float(omega.mean()),
        "secure_share": float(secure.mean()),
        "brier": brier,
        "brier_schedule": of_schedule,
        "brier_to_schedule": ratio(brier, of_schedule),
        "said_secure": int((omega >= CONFIDENT).sum()),
        "wrong_secure": int((~secure[omega >= CONFIDENT]).sum()),
    }


def outlook_cells(scores: dict[str, Any]) -> list[str]:
    """Formats a sub-model's scores as a table row, in the order of `HEADER`."""
    return [
        str(scores["samples"]),
        f"{scores['mean_omega']:.3f}",
        f"{scores['secure_share']:.3f}",
        f"{scores['brier']:.4f}",
        f"{scores['brier_schedule']:.4f}",
        f"{scores['wrong_secure']} of {scores['said_secure']}",
    ]
