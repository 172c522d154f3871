"""Plots an operating day's scheduled generation and load, and each flowgate's flow and TTC."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common.charts import GUIDE, LIMIT, TRACE, render, style
from ...grid.model.points import OperatingPoints
from ...grid.transfer import Solutions
from .history import Roles

COLOURS = {"other": "#b8b8b8", "dispatchable": "#8fb3d9", "wind": "#5bb18a", "solar": "#f0c24b"}
CHARTS_A_ROW = 3
MOST_FLOWGATES = 12


def plot_day(
    title: str,
    times: pd.DatetimeIndex,
    points: OperatingPoints,
    units: pd.Index,
    roles: Roles,
    solutions: Solutions,
    gammas: Mapping[str, float],
    file_format: str,
) -> bytes:
    """Returns the plot that `gridmargin check --plot` writes, in the given file format."""
    flowgates = list(gammas)[:MOST_FLOWGATES]
    columns = min(CHARTS_A_ROW, len(flowgates))
    rows = math.ceil(len(flowgates) / columns)
    figure = Figure(figsize=(12, 4 + 3 * rows), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[4] + [3] * rows)
    _draw_balance(figure.add_subplot(grid[0, :]), times, points, units, roles)
    for flowgate, name in enumerate(flowgates):
        axes = figure.add_subplot(grid[1 + flowgate // columns, flowgate % columns])
        flow, ttc = (
            np.where(solutions.solved, values[:, flowgate], np.nan)
            for values in (solutions.flow_mw, solutions.ttc_mw)
        )
        gamma = gammas[name]
        axes.stairs(ttc, baseline=None, color=LIMIT, label="TTC")
        axes.stairs(gamma * ttc, baseline=None, color=GUIDE, linestyle="--", label="γ × TTC")
        axes.stairs(flow, baseline=None, color=TRACE, linewidth=1.8, label="flow")
        insecure = np.flatnonzero(solutions.margin[:, flowgate] < 1 - gamma).tolist()
        for count, interval in enumerate(insecure):
            label = None if count else "insecure"
            axes.axvspan(interval, interval + 1, color=LIMIT, alpha=0.12, linewidth=0, label=label)
        _finish(axes, times, f"{name}, γ = {gamma:g}", hours_apart=6)
    handles = {
        label: handle
        for axes in figure.axes[1:]
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return render(figure, file_format)


def _draw_balance(
    axes: Axes, times: pd.DatetimeIndex, points: OperatingPoints, names: pd.Index, roles: Roles
) -> None:
    groups = {
        "dispatchable": roles.dispatchable,
        "wind": names.isin(roles.wind),
        "solar": names.isin(roles.solar),
    }
    groups = {"other": ~np.any(list(groups.values()), axis=0)} | groups
    bottom = np.zeros(len(times))
    for group, units in groups.items():
        if units.any():
            top = bottom + points.unit_mw[:, units].sum(axis=1)
            axes.stairs(top, baseline=bottom, fill=True, color=COLOURS[group], label=group)
            bottom = top
    load = points.load_mw.sum(axis=1)
    axes.stairs(load, baseline=None, color="black", linewidth=1.8, label="load")
    axes.legend(loc="upper left", ncols=5, frameon=False)
    axes.margins(y=0.18)
    _finish(axes, times, "Scheduled generation and load", hours_apart=2)


def _finish(axes: Axes, times: pd.DatetimeIndex, title: str, hours_apart: int) -> None:
    """Labels the axes. Time is counted in intervals, so that a repeated hour is drawn twice."""
    ticks = np.flatnonzero((times.minute == 0) & (times.hour % hours_apart == 0))
    axes.set_xticks(ticks, times[ticks].strftime("%H:%M"))
    axes.set(xlim=(0, len(times)), xlabel=f"time, {times.tz}", ylabel="MW")
    axes.set_title(title, parse_math=False)
    style(axes)
