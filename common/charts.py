"""The colours and style that the charts of a day and of a transfer have in common."""

import io

from matplotlib.axes import Axes
from matplotlib.figure import Figure

TRACE, LIMIT, GUIDE = "#1f5fa8", "#c0392b", "#555555"


def style(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def render(figure: Figure, file_format: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=file_format, dpi=110)
    return buffer.getvalue()
