"""An outlook for people: its tables, for a terminal or for Markdown, and its plot."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from ...common.wording import listed
from ...grid.transfer.solutions import Limit
from .answer import INTERVAL_HOURS, TARGET, Outlook

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .outage import OutageOutlook

MOST_LIMITS = 3  # for each flowgate
SAFEST = "#2e7d32"


@dataclass(frozen=True)
class ReportTable:
    title: str
    header: list[str]
    rows: list[list[str]]


def headline(answer: dict[str, Any]) -> str:
    """One sentence on an outlook's JSON."""
    title = f"Outlook for {answer['study']} on {answer['date']}"
    if outage := answer.get("outage"):
        title += f", with {listed(outage['elements'])} open {_span(answer, outage['window'])}"
    at_risk = [
        f"{hours:g} h for {name}" for name, hours in answer["hours_at_risk"].items() if hours
    ]
    if not at_risk:
        return f"{title}: Ω is {answer['target']:g} or more all day."
    return f"{title}: Ω is below {answer['target']:g} during {listed(at_risk)}."


def method(answer: dict[str, Any]) -> str:
    """Says where the figures of an outlook's JSON come from."""
    error = max(max(each["sampling_error"].values()) for each in answer["intervals"])
    units = "are redispatched as in the past" if answer["redispatch"] else "keep to their schedule"
    source = f" of version {answer['version']}" if answer["version"] else ""
    return (
        f"From {answer['days']:,} simulated days{source}, on which the units {units} and nothing "
        f"trips. The sampling error of Ω is at most {error:.3f}. Times are in {answer['timezone']}."
    )


def tables(answer: dict[str, Any]) -> Iterator[ReportTable]:
    """The tables of an outlook's JSON. Those about an outage come last."""
    yield _hours(answer)
    limits = [
        [flowgate, _limit(limit), f"{limit['hours']:g}"]
        for flowgate, usual in answer["usual_limits"].items()
        for limit in usual[:MOST_LIMITS]
    ]
    yield ReportTable("Usual limits", ["flowgate", "limit", "hours"], limits)
    periods = [
        [
            name,
            _span(answer, period),
            f"{period['lowest_omega']:.2f} at {_clock(answer, period['lowest_at'])}",
            period["flowgate"],
            _limit(period["limit"]),
        ]
        for name, at_risk in answer["at_risk"].items()
        for period in at_risk
    ]
    if periods:
        header = ["sub-model", "period", "lowest Ω", "most at risk", "its limit"]
        yield ReportTable("Hours at risk", header, periods)
    if "outage" in answer:
        yield _windows(answer)


def _hours(answer: dict[str, Any]) -> ReportTable:
    names, flowgates = list(answer["submodels"]), list(answer["usual_limits"])
    intervals, rows = answer["intervals"], []
    without = answer.get("without_outage", answer)["intervals"]
    # An hour that the clocks show twice has two offsets.
    hour_of = [each["time"][:13] + each["time"][19:] for each in intervals]
    for _, members in groupby(range(len(intervals)), hour_of.__getitem__):
        hour = list(members)
        row = [_clock(answer, intervals[hour[0]]["time"])]
        for name in names:
            omega, before = (
                min(day[k]["omega"][name] for k in hour) for day in (intervals, without)
            )
            is_changed = any(intervals[k] != without[k] for k in hour)
            row.append(f"{omega:.2f} ({before:.2f})" if is_changed else f"{omega:.2f}")
        for flowgate in flowgates:
            margin = min((intervals[k]["margins"][flowgate] for k in hour), key=lambda m: m["q05"])
            row.append(f"{margin['q05']:.2f} / {margin['q50']:.2f} / {margin['q95']:.2f}")
        rows.append(row)
    title = "Each hour's lowest Ω, and its lowest margins as 5% / 50% / 95% quantiles"
    title += ". Ω without the outage is in brackets" if "outage" in answer else ""
    header = ["hour", *(f"Ω {name}" for name in names)]
    header += [f"{name} (≥ {intervals[0]['margins'][name]['threshold']:g})" for name in flowgates]
    return ReportTable(title, header, rows)


def _windows(answer: dict[str, Any]) -> ReportTable:
    names, outage = list(answer["submodels"]), answer["outage"]
    rows = [
        [
            label,
            _span(answer, window),
            f"{window['secure_throughout']:.2f} ± {window['sampling_error']:.2f}",
            *(
                f"{window['lowest_omega'][name]:.2f} ({window['lowest_omega_without'][name]:.2f})"
                for name in names
            ),
        ]
        for label, window in (("as asked", outage["window"]), ("safest", outage["safest_window"]))
        if window
    ]
    title = "The outage. The lowest Ω without it is in brackets"
    if not outage["safest_window"]:
        title += ". Every window of this length cuts off load"
    elif all(min(each["lowest_omega"].values()) < answer["target"] for each in outage["windows"]):
        title += f". No window of this length keeps Ω at {answer['target']:g} or more"
    header = ["window", "period", "secure throughout", *(f"lowest Ω {name}" for name in names)]
    return ReportTable(title, header, rows)


def _limit(limit: dict[str, Any]) -> str:
    if limit["kind"] == "unsolved":
        return "no power flow solution"
    return str(Limit(limit["kind"], limit["element"], limit["contingency"]))


def _span(answer: dict[str, Any], period: dict[str, Any]) -> str:
    return f"from {_clock(answer, period['from'])} to {_clock(answer, period['to'])}"


def _clock(answer: dict[str, Any], time: str) -> str:
    """HH:MM, with the offset if the day's clocks show that time twice."""
    if not time.startswith(answer["date"]):
        return "24:00"
    is_repeated = sum(each["time"][:16] == time[:16] for each in answer["intervals"]) > 1
    return f"{time[11:16]} (UTC{time[19:]})" if is_repeated else time[11:16]


def plot_outlook(
    outlook: Outlook,
    file_format: str = "png",
    target: float = TARGET,
    outage: "OutageOutlook | None" = None,
) -> bytes:
    """Draws each sub-model's Ω, and then each flowgate's margin, against the time of day."""
    from matplotlib.figure import Figure

    from ...common.charts import GUIDE, LIMIT, TRACE, render, style

    flowgates, count = list(outlook.intervals[0].margins), len(outlook.intervals)
    heights = [1.3] * len(outlook.submodels) + [1.7] * len(flowgates)
    figure = Figure(figsize=(11, sum(heights) + 1.4), layout="constrained")
    panels = figure.subplots(len(heights), sharex=True, height_ratios=heights)
    edges = INTERVAL_HOURS * np.arange(count + 1)  # hours since the day began

    def line(axes: "Axes", values: Any, label: str, color: str, dashes: str = "-") -> None:
        axes.stairs(values, edges, baseline=None, label=label, color=color, ls=dashes, lw=1.5)

    def band(axes: "Axes", low: Any, high: Any, label: str, color: str, alpha: float) -> None:
        axes.stairs(
            high, edges, baseline=low, fill=True, label=label, color=color, alpha=alpha, lw=0
        )

    for axes, name in zip(panels, outlook.submodels, strict=False):
        omega, error = np.transpose(
            [(i.omega[name], i.sampling_error[name]) for i in outlook.intervals]
        )
        band(axes, 0, omega < target, f"Ω below {target:g}", LIMIT, 0.1)
        low, high = (omega - 2 * error).clip(0), (omega + 2 * error).clip(max=1)
        band(axes, low, high, "Ω ± 2 standard errors", TRACE, 0.35)
        if outage:
            for other, label, color, dashes in (
                (outage.without, "without the outage", GUIDE, "--"),
                (outage.all_day, "Ω if the outage were then", SAFEST, ":"),
            ):
                line(axes, [each.omega[name] for each in other.intervals], label, color, dashes)
        line(axes, omega, "Ω, and the median margin", TRACE)
        axes.set_ylabel(f"Ω of\n{name}", parse_math=False)
        axes.set_ylim(-0.04, 1.04)
    for axes, name in zip(panels[len(outlook.submodels) :], flowgates, strict=True):
        margins = [each.margins[name] for each in outlook.intervals]
        q05, q50, q95 = np.transpose([(each.q05, each.q50, each.q95) for each in margins])
        axes.use_sticky_edges = False
        band(axes, q05, q95, "90% of the days", TRACE, 0.18)
        if outage:
            medians = [each.margins[name].q50 for each in outage.without.intervals]
            line(axes, medians, "without the outage", GUIDE, "--")
        line(axes, q50, "Ω, and the median margin", TRACE)
        axes.axhline(margins[0].threshold, color=LIMIT, ls="--", lw=1, label="threshold")
        axes.set_ylabel(f"margin of\n{name}", parse_math=False)
    for axes in panels:
        style(axes)
    if outage:
        for window, label, color, height in (
            (outage.outage.window, "outage", "black", 1.2),
            (outage.safest, "safest window", SAFEST, 1.06),
        ):
            if window:
                ends, place = edges[[window.start, window.stop]], panels[0].get_xaxis_transform()
                panels[0].plot(
                    ends, [height] * 2, color, lw=5, label=label, transform=place, clip_on=False,
                    solid_capstyle="butt",
                )  # fmt: skip

    times: list[datetime] = [each.time for each in outlook.intervals]
    ticks = [k for k, time in enumerate(times) if time.minute == 0 and time.hour % 2 == 0]
    panels[-1].set_xticks(edges[[*ticks, count]], [*(f"{times[k]:%H:%M}" for k in ticks), "24:00"])
    panels[-1].set(xlim=edges[[0, -1]], xlabel=f"time ({outlook.timezone})")
    title = f"{outlook.study}: outlook for {outlook.date}, from {outlook.days:,} simulated days"
    title += f", with an outage of {listed(outage.outage.elements, 3)}" if outage else ""
    figure.suptitle(title, fontweight="bold", parse_math=False)
    legend = {
        label: handle
        for axes in panels
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=5, frameon=False)
    return render(figure, file_format)
