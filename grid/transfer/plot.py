"""Draws each flowgate's PV curve, and its limiting branch's loading, against the transfer."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...common.charts import GUIDE, LIMIT, TRACE, render, style
from .curve import Curve
from .solutions import Solutions

# An edge of the voltage band is drawn only if the curve comes this close to it.
FLOOR_IN_VIEW_PU, CEILING_IN_VIEW_PU = 0.15, 0.01


def plot_transfers(
    curves: dict[str, Curve | None], solutions: Solutions, title: str, file_format: str
) -> bytes:
    """Returns an image file with one row of two charts for each flowgate."""
    flowgates = list(curves)
    figure = Figure(figsize=(11, 0.4 + 3.2 * len(flowgates)), layout="constrained")
    figure.suptitle(title, fontweight="bold", parse_math=False)
    for flowgate, row in enumerate(figure.subfigures(len(flowgates), squeeze=False)[:, 0]):
        limit = solutions.limit(0, flowgate)
        headline = (
            f"{flowgates[flowgate]}: TTC {solutions.ttc_mw[0, flowgate]:.1f} MW. Limit: {limit}"
        )
        row.suptitle(headline, parse_math=False)
        curve = curves[flowgates[flowgate]]
        if curve is None:
            row.text(0.5, 0.5, "There is no curve to draw.", ha="center", color=GUIDE)
            continue
        left, right = row.subplots(1, 2, sharex=True)
        _draw_voltage(left, curve)
        _draw_loading(right, curve, limiting=limit.kind == "thermal")
        for axes in (left, right):
            if solutions.feasible[0, flowgate]:
                x = solutions.transfer_mw[0, flowgate]
                axes.axvline(x, color=LIMIT, label=f"limit, at {x:.1f} MW")
            axes.set_xlabel("transfer, MW")
            style(axes)
            if axes.get_legend_handles_labels()[0]:
                axes.legend(fontsize="small")
    return render(figure, file_format)


def _draw_voltage(axes: Axes, curve: Curve) -> None:
    axes.plot(curve.transfer_mw, curve.voltage, color=TRACE, label=f"bus {curve.bus}")
    if curve.band:
        lowest, highest = curve.band
        if curve.voltage.min() < lowest + FLOOR_IN_VIEW_PU:
            axes.axhline(lowest, color=GUIDE, linestyle="--", label="lowest allowed")
        if curve.voltage.max() > highest - CEILING_IN_VIEW_PU:
            axes.axhline(highest, color=GUIDE, linestyle=":", label="highest allowed")
    axes.set_ylabel("voltage, pu")
    axes.ticklabel_format(axis="y", useOffset=False)


def _draw_loading(axes: Axes, curve: Curve, limiting: bool) -> None:
    axes.set_ylabel("loading, %")
    if curve.branch is None:
        axes.set_yticks([])
        axes.text(
            0.4, 0.5, "No rated branch is loaded further.", ha="center", transform=axes.transAxes
        )
        return
    remark = "does not count as a limit" if curve.is_overloaded else "not limiting"
    label = f"branch {curve.branch}" + ("" if limiting else f" (most loaded, {remark})")
    axes.plot(curve.transfer_mw, 100 * curve.loading, color=TRACE, label=label)
    axes.axhline(100, color=GUIDE, linestyle="--", label="rating")
