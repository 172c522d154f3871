"""--plot [FILE], for the commands that draw."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PLOT_FORMATS = ("png", "svg", "pdf")


def plot_option(what: str, default: str) -> Callable[[Any], Any]:
    return click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        is_flag=False,
        flag_value=default,
        metavar="[FILE]",
        callback=_drawable,
        help=f"Draw {what}: .png, .svg or .pdf. Default: {default}.",
    )


def plot_format(path: Path) -> str:
    return path.suffix[1:].lower()


def _drawable(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path and plot_format(path) not in PLOT_FORMATS:
        raise click.BadParameter("the name must end in .png, .svg or .pdf.")
    return path
