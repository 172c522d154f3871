"""The part of a retrain's report that shows the scores, the promotion checks and the plots."""

from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..common.days import Days
from ..common.margins import threshold_of
from ..common.markdown import table
from ..infra.store.layout import safe_name
from ..models.forecaster import Forecaster
from .plots import loss_curves, png, reliability_diagram
from .promotion import Evaluation, Incumbent

SCORE_HEADER = [
    "log-likelihood",
    "conditional reliability %",
    "90% coverage",
    "CRPS / persistence",
    "Brier",
]


def score_sections(results: Mapping[str, Evaluation], incumbent: Incumbent) -> list[str]:
    """A headline in plain text, followed by sections in Markdown."""
    rows = []
    for name, result in results.items():
        rows.append([name, "this run", *_score_cells(result.scores)])
        if incumbent.version and incumbent.scores.get(name):
            rows.append([name, incumbent.version, *_score_cells(incumbent.scores[name])])
    checks = [
        [name, c.name, f"{c.value:.1%}", f"{c.limit:.0%} + {c.noise:.1%}", _outcome(c.passed)]
        for name, result in results.items()
        for c in result.checks
    ]
    parts = [
        [
            name,
            part,
            scores["samples"],
            f"{np.mean(scores['coverage_90']):.1%}",
            f"{np.mean(scores['crps']):.4f}",
            f"{scores['brier']:.4f}",
        ]
        for name, result in results.items()
        for part, scores in [
            *((f"{horizon['minutes']} minutes", horizon) for horizon in result.scores["horizons"]),
            *(
                (kind.replace("_", " "), of_kind)
                for kind, of_kind in result.scores["by_day_kind"].items()
            ),
        ]
    ]
    passed = sum(check.passed for result in results.values() for check in result.checks)
    return [
        f"Scores: {passed} of {len(checks)} checks passed",
        table(["sub-model", "version", *SCORE_HEADER], rows),
        "Each version's scores are on its own test days. The checks below are all on this run's."
        if incumbent.scores
        else "There is no previous version to compare with.",
        "### By horizon, and by kind of day",
        table(["sub-model", "part", "samples", "90% coverage", "CRPS", "Brier"], parts),
        "### Promotion checks",
        table(["sub-model", "check", "value", "limit + noise", "result"], checks),
    ]


def pictures(
    day: date,
    gammas: Mapping[str, float],
    forecasters: Mapping[str, Forecaster],
    results: Mapping[str, Evaluation],
    test: Days,
) -> Iterator[tuple[str, str, bytes]]:
    """Yields the name, the caption and the PNG of each plot."""
    caption = "Ω through the simulated test days"
    yield "omega", caption, _omega_picture(day, gammas, forecasters, test)
    for name, forecaster in forecasters.items():
        if forecaster.history:
            losses = loss_curves(forecaster.history)
            yield f"loss-{safe_name(name)}", f"Loss curves of {name}", losses
        diagram = reliability_diagram({name: results[name].scores}, forecaster.flowgates)
        yield f"reliability-{safe_name(name)}", f"Reliability of {name}", diagram


def _outcome(passed: bool) -> str:
    return "passed" if passed else "FAILED"


def _score_cells(scores: Mapping[str, Any]) -> list[str]:
    def cell(name: str, form: str) -> str:
        return " / ".join(format(value, form) for value in np.atleast_1d(scores.get(name, [])))

    return [
        cell("log_likelihood", ".2f"),
        cell("reliability_pct", ".2f"),
        cell("coverage_90", ".0%"),
        cell("crps_to_persistence", ".2f"),
        cell("brier", ".4f"),
    ]


def _omega_picture(
    day: date, gammas: Mapping[str, float], forecasters: Mapping[str, Forecaster], test: Days
) -> bytes:
    """Plots Ω against the time of day, beside the share of states that were secure."""
    figure = Figure(figsize=(8, 0.8 + 1.9 * len(forecasters)), layout="constrained")
    panels = figure.subplots(len(forecasters), sharex=True, squeeze=False)[:, 0]
    hours, some = np.arange(1, test.intervals + 1) / 4, test.spread_out(8000)
    for axes, (name, forecaster) in zip(panels, forecasters.items(), strict=True):
        thresholds = threshold_of([gammas[flowgate] for flowgate in forecaster.flowgates])
        days = test.select(forecaster.flowgates)
        omega = np.concatenate(
            [
                forecaster.forecast_samples(days.take(part, forecaster.lags))
                .for_averaging()
                .omega(thresholds)
                for part in np.array_split(some, len(some) // 256 + 1)
            ]
        )
        interval, secure = days.positions[some, 1], (days.targets[some] >= thresholds).all(1)
        count = np.bincount(interval, minlength=test.intervals).astype(float)
        count[count == 0] = np.nan
        axes.plot(hours[interval], omega, ".", markersize=2, alpha=0.15, color="tab:blue")
        axes.plot(hours, np.bincount(interval, omega, test.intervals) / count, label="mean Ω")
        share = np.bincount(interval, secure, test.intervals) / count
        axes.plot(hours, share, "--", color="black", linewidth=1, label="share that was secure")
        axes.set_title(name, parse_math=False)
        axes.set(ylabel="Ω", ylim=(-0.03, 1.03), xlim=(0, hours[-1]), xticks=range(0, 25, 3))
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"hours into {day}; each dot is one simulated state")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return png(figure)
