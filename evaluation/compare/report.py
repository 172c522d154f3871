"""Presents the comparison as tables, and as a self-contained HTML page."""

import base64
from importlib.resources import files
from typing import Any

import jinja2

from ...common.days import DayKind
from ..plots import reliability_diagram
from . import paper
from .run import Comparison

HEADER = (
    "model",
    "trained on",
    "log-lik.",
    "conditional reliability %",
    "CRPS",
    "energy",
    "Brier",
    "Ω error",
    "Ω bias",
)
KIND_HEADER = ("coverage, CRPS", *(kind.name.lower().replace("_", " ") for kind in DayKind))
# The models are split over two diagrams, since one with all of them would be unreadable.
DIAGRAMS = {
    "The paper's comparison": ("paper", "kde", "clayton", "frank"),
    "The default and its peers": ("default", "gaussian", "zuko", "paper", "independent", "dan"),
}


def table_rows(models: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Returns rows under HEADER. CRPS is the mean over flowgates.

    The strong-wind trial has no columns for the error and bias of Ω.
    """
    return [
        [
            name + (f" (θ {result['settings']['theta']:.2f})" if name.endswith("fitted") else ""),
            f"{result['train_samples']:,}",
            f"{result['log_likelihood']:.3f}",
            " / ".join(f"{value:.2f}" for value in result["reliability_pct"]),
            f"{sum(result['crps']) / len(result['crps']):.5f}",
            f"{result['energy_score']:.5f}",
            f"{result['brier']:.4f}",
            *(
                [f"{result['omega_error_pts']:.2f}", f"{result['omega_bias_pts']:+.2f}"]
                if "omega_error_pts" in result
                else []
            ),
        ]
        for name, result in models.items()
    ]


def score_tables(models: dict[str, dict[str, Any]]) -> dict[str, list[list[str]]]:
    """By title, rows under HEADER. The models of one table are scored on the same days."""
    parts = {
        "On all test days": {n: m for n, m in models.items() if m["scored_on_outages"]},
        "On the test days with no unplanned outage": {
            name: result | result["without_outages"]
            for name, result in models.items()
            if "without_outages" in result
        },
    }
    by_samples = {next(iter(part.values()))["samples"]: t for t, part in parts.items() if part}
    return {f"{title} ({n:,} samples)": table_rows(parts[title]) for n, title in by_samples.items()}


def kind_rows(models: dict[str, dict[str, Any]]) -> list[list[str]]:
    """Under KIND_HEADER: the 90% intervals' coverage, and the CRPS."""
    return [
        [
            name,
            *(f"{part['coverage_90']:.0%}, {part['crps']:.4f}" if part else "-" for part in parts),
        ]
        for name, result in models.items()
        for parts in [[result["by_day_kind"].get(kind.name.lower()) for kind in DayKind]]
    ]


def render_report(comparison: Comparison) -> bytes:
    """Returns the comparison as an HTML page, with its plots embedded."""
    document = comparison.document
    diagrams = {}
    for title, families in DIAGRAMS.items():
        shown = {
            name: result.get("without_outages", result)
            for name, result in document["models"].items()
            if name.startswith(families) and name not in ("default-retrain", "paper-dense")
        }
        diagrams[title] = reliability_diagram(shown, document["flowgates"])
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda png: base64.b64encode(png).decode()
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    page = environment.from_string(template).render(
        **document,
        header=HEADER,
        score_tables=score_tables,
        published=document.get("paper"),
        beside=paper,
        kind_header=KIND_HEADER,
        kind_rows=kind_rows,
        diagrams=diagrams,
        heat_maps=comparison.heat_maps,
    )
    return page.encode()
