"""Figures of training and forecasts, as PNG bytes."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..common.days import Days
from ..models.forecaster import Forecaster
from .scores import LEVELS

HEAT_MAP_ROWS = 200


def loss_curves(history: Sequence[Mapping[str, float]]) -> bytes:
    """Plots the losses in `Forecaster.history` against the epoch."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    epochs = [entry["epoch"] for entry in history]
    for key, label in (("train_loss", "training"), ("validation_loss", "validation")):
        axes.plot(epochs, [entry[key] for entry in history], marker=".", label=label)
    axes.set(xlabel="epoch", ylabel="negative log-likelihood (nat)")
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend()
    return png(figure)


def reliability_diagram(scores: Mapping[str, Mapping[str, Any]], flowgates: Sequence[str]) -> bytes:
    """The paper's Fig. 7: a panel for each flowgate, and a line for each named set of scores."""
    columns = min(len(flowgates), 3)
    rows = -(-len(flowgates) // columns)
    figure = Figure(figsize=(3.4 * columns + 1.8, 3.2 * rows), layout="constrained")
    for index, flowgate in enumerate(flowgates):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.axhline(0, color="black", linewidth=0.8)
        for name, result in scores.items():
            curve = 100 * np.array(result["reliability_curves"][index])
            axes.plot(100 * LEVELS, curve, label=literal(name))
        axes.set(title=literal(flowgate), xlabel="nominal proportion (%)", xlim=(0, 100))
        axes.grid(alpha=0.3)
        if index % columns == 0:
            axes.set_ylabel("nominal − observed (points)")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    return png(figure)


def density_heat_maps(forecaster: Forecaster, days: Days) -> bytes:
    """The paper's Fig. 6: on the first day, each margin and its density given the others."""
    samples = days.take(np.flatnonzero(days.positions[:, 0] == 0), forecaster.lags)
    forecast = forecaster.forecast_samples(samples)
    hours = np.arange(1, days.intervals + 1) / 4
    figure = Figure(figsize=(10, 2.5 * len(days.flowgates)), layout="constrained")
    for index, flowgate in enumerate(days.flowgates):
        outcomes = samples.targets[:, index]
        room = 0.15 * np.ptp(outcomes) + 0.01
        margins = np.linspace(outcomes.min() - room, outcomes.max() + room, HEAT_MAP_ROWS)
        points = np.tile(samples.targets, (HEAT_MAP_ROWS, 1, 1))
        points[..., index] = margins[:, None]
        density = np.full((HEAT_MAP_ROWS, days.intervals), np.nan)
        density[:, samples.interval] = forecast.conditional_pdf(points)[..., index]
        axes = figure.add_subplot(len(days.flowgates), 1, index + 1)
        darkest = np.nanmedian(density.max(0))
        mesh = axes.pcolormesh(hours, margins, density, cmap="Reds", vmin=0, vmax=darkest)
        axes.plot(hours[samples.interval], outcomes, color="green", linewidth=0.8, label="outcome")
        axes.set(ylabel=f"margin of {literal(flowgate)}", xticks=range(0, 25, 3))
        figure.colorbar(mesh, label="conditional density", extend="max", pad=0.01)
    axes.set_xlabel("hours into the operating day")
    axes.legend(loc="lower left")
    return png(figure)


def literal(name: str) -> str:
    """Escapes dollar signs, between which Matplotlib would read a formula."""
    return name.replace("$", r"\$")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
