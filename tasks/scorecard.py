"""The scores, the gate's checks and the pictures of a run's report."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..infra.layout import safe_name
from ..models.days import Days
from ..models.forecaster import Forecaster
from ..models.plots import loss_curves, png, reliability_diagram
from .artifacts import table
from .job import Job
from .judging import Incumbent, Verdict
from .report import report_image, report_markdown, warnings_section

SCORE_HEADER = ["log-likelihood", "reliability %", "90% coverage", "CRPS / persistence", "Brier"]


def report_scores(
    job: Job, verdicts: Mapping[str, Verdict], incumbent: Incumbent, notes: list[str]
) -> None:
    rows = []
    for name, verdict in verdicts.items():
        rows.append([name, "this run", *_score_cells(verdict.scores)])
        if incumbent.version and incumbent.scores.get(name):
            rows.append([name, incumbent.version, *_score_cells(incumbent.scores[name])])
    checks = [
        [name, c.name, f"{c.value:.1%}", f"{c.limit:.0%} + {c.noise:.1%}", _outcome(c.passed)]
        for name, verdict in verdicts.items()
        for c in verdict.checks
    ]
    passed = sum(check.passed for verdict in verdicts.values() for check in verdict.checks)
    report_markdown(
        job,
        "scores",
        f"Scores: {passed} of {len(checks)} checks passed",
        table(["sub-model", "version", *SCORE_HEADER], rows),
        "Each version's scores are on its own test days. The checks below are all on this run's."
        if incumbent.scores
        else "There is no previous version to compare with.",
        "### Gate",
        table(["sub-model", "check", "value", "limit + noise", "result"], checks),
        warnings_section(notes),
    )


def report_pictures(
    job: Job, forecasters: Mapping[str, Forecaster], verdicts: Mapping[str, Verdict], test: Days
) -> None:
    caption = "Ω through the simulated test days"
    report_image(job, "omega", caption, _omega_picture(job, forecasters, test))
    for name, forecaster in forecasters.items():
        if forecaster.history:
            losses = loss_curves(forecaster.history)
            report_image(job, f"loss-{safe_name(name)}", f"Loss curves of {name}", losses)
        diagram = reliability_diagram({name: verdicts[name].scores}, forecaster.gates)
        report_image(job, f"reliability-{safe_name(name)}", f"Reliability of {name}", diagram)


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


def _omega_picture(job: Job, forecasters: Mapping[str, Forecaster], test: Days) -> bytes:
    """Which hours of the operating day are secure, which are doubtful, and which are not."""
    figure = Figure(figsize=(8, 0.8 + 1.9 * len(forecasters)), layout="constrained")
    panels = figure.subplots(len(forecasters), sharex=True, squeeze=False)[:, 0]
    hours, some = np.arange(1, test.spots + 1) / 4, test.spread_out(8000)
    for axes, (name, forecaster) in zip(panels, forecasters.items(), strict=True):
        thresholds = np.array([1 - job.study.flowgates[g].gamma for g in forecaster.gates])
        days = test.select(forecaster.gates)
        omega = np.concatenate(
            [
                forecaster.forecast_samples(days.take(part, forecaster.lags))
                .for_averaging()
                .omega(thresholds)
                for part in np.array_split(some, len(some) // 256 + 1)
            ]
        )
        spot, secure = days.positions[some, 1], (days.targets[some] >= thresholds).all(1)
        count = np.bincount(spot, minlength=test.spots).astype(float)
        count[count == 0] = np.nan
        axes.plot(hours[spot], omega, ".", markersize=2, alpha=0.15, color="tab:blue")
        axes.plot(hours, np.bincount(spot, omega, test.spots) / count, label="mean Ω")
        share = np.bincount(spot, secure, test.spots) / count
        axes.plot(hours, share, "--", color="black", linewidth=1, label="share that was secure")
        axes.set_title(name, parse_math=False)
        axes.set(ylabel="Ω", ylim=(-0.03, 1.03), xlim=(0, hours[-1]), xticks=range(0, 25, 3))
        axes.grid(alpha=0.3)
    panels[-1].set_xlabel(f"hours into {job.day}; each dot is one simulated state")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return png(figure)
