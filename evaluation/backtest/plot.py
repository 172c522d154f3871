"""The picture of a backtest: each flowgate's forecast fan and true margin, and Ω."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from ..plots import literal, png
from .record import DayRecord, SubmodelRecord

BLUE, RED = "#2b6cb0", "#c53030"


def plot_days(records: Sequence[DayRecord]) -> bytes:
    """A flowgate is drawn from the first sub-model that holds it, as online."""
    flowgates = dict.fromkeys(
        g for r in records for submodel in r.submodels.values() for g in submodel.flowgates
    )
    names = dict.fromkeys(name for record in records for name in record.submodels)
    heights = [2.0] * len(flowgates) + [1.2] * len(names)
    figure = Figure(figsize=(min(9 + len(records), 18), sum(heights) + 1), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    for record in records:
        times = date2num(record.times)
        for axes, flowgate in zip(panels, flowgates, strict=False):
            holders = [
                submodel for submodel in record.submodels.values() if flowgate in submodel.flowgates
            ]
            if holders:
                _draw_fan(axes, times, holders[0], flowgate)
        for axes, name in zip(panels[len(flowgates) :], names, strict=True):
            if name in record.submodels:
                _draw_omega(axes, times, record.submodels[name], name)

    first, last = records[0], records[-1]
    zone = ZoneInfo(last.timezone)
    locator = AutoDateLocator(zone, maxticks=13)
    panels[-1].xaxis.set_major_locator(locator)
    panels[-1].xaxis.set_major_formatter(ConciseDateFormatter(locator, zone, show_offset=False))
    panels[-1].set_xlabel(f"time ({last.timezone})")
    span = f"{first.date} to {last.date}" if first is not last else f"{last.date}"
    figure.suptitle(f"{literal(last.study)}, {span}: forecasts 15 minutes ahead, and outcomes")
    legend = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend))
    return png(figure)


def _draw_fan(axes: Axes, times: np.ndarray, record: SubmodelRecord, flowgate: str) -> None:
    index = record.flowgates.index(flowgate)
    q05, q25, _, q75, q95 = np.array(record.quantiles)[..., index]
    axes.fill_between(times, q05, q95, color=BLUE, alpha=0.25, lw=0, label="90% interval")
    axes.fill_between(times, q25, q75, color=BLUE, alpha=0.5, lw=0, label="50% interval")
    axes.plot(times, np.array(record.margins)[:, index], "k.-", lw=0.6, ms=2.5, label="true margin")
    axes.hlines(record.thresholds[index], times[0], times[-1], RED, "dashed", label="threshold")
    axes.set(ylabel=f"margin of {literal(flowgate)}", xmargin=0.005)
    axes.grid(alpha=0.3)


def _draw_omega(axes: Axes, times: np.ndarray, record: SubmodelRecord, name: str) -> None:
    insecure = times[~np.array(record.secure)]
    axes.bar(insecure, 1, width=1 / 96, color=RED, alpha=0.2, lw=0, label="was insecure")
    axes.plot(times, record.model.omega, color=BLUE, label="Ω")
    axes.set(ylabel=f"Ω of\n{literal(name)}", ylim=(-0.05, 1.05), xmargin=0.005)
    axes.grid(alpha=0.3)
