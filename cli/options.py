"""Arguments and options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ..common.built_in import BUILT_IN_STUDY

DAY = click.DateTime(["%Y-%m-%d"])
PLOT_FORMATS = ("png", "svg", "pdf")


def day_option(flag: str, name: str, description: str) -> Callable[[Any], Any]:
    return click.option(
        flag,
        name,
        type=DAY,
        metavar="YYYY-MM-DD",
        callback=lambda _context, _option, value: value and value.date(),
        help=description,
    )


study_argument = click.argument("study")
optional_study_argument = click.argument("study", default=BUILT_IN_STUDY)
date_option = day_option(
    "--date", "day", "The operating day. Default: tomorrow, in the study's time zone."
)
store_option = click.option(
    "--store",
    envvar="GRIDMARGIN_STORE",
    show_envvar=True,
    metavar="URL",
    help="A folder or s3://bucket/prefix. Default: ./gridmargin-store.",
)
samples_option = click.option(
    "--samples",
    type=click.IntRange(min=1),
    help="How many samples to simulate, rounded up to whole days. Default: the study's.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(0, 2**32 - 1), default=0, help="Seeds every random draw."
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON document on standard output."
)
states_study_option = click.option(
    "--study",
    metavar="NAME",
    help="Default: the store's only study, or the one whose measurements the table holds.",
)
gamma_option = click.option(
    "--gamma", multiple=True, metavar="FLOWGATE=G", help="Another threshold. May repeat."
)
tags_option = click.option(
    "--tags", metavar="FILE", help="A list of the historian's own tags. Default: the version's."
)
recalibration_option = click.option(
    "--no-recalibration",
    is_flag=True,
    help="Give the model's own forecasts, not corrected from the earlier rows' outcomes.",
)
table_option = click.option(
    "--table",
    multiple=True,
    metavar="KEY=VALUE",
    help="How to read the states, such as date_order=day-first. May repeat.",
)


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


def equipment_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """The what-ifs that operate equipment. Each may be repeated."""
    for flag, name, metavar, description in reversed(
        [
            ("--open", "opened", "NAME", "What if this branch or switch were open."),
            ("--close", "closed", "NAME", "What if this branch or switch were closed."),
            ("--tap", "taps", "NAME=POSITION", "What if this transformer had this tap position."),
            (
                "--set",
                "settings",
                "COLUMN=VALUE",
                "What if a shunt or a rating had this value, as in rating:2-3=450.",
            ),
        ]
    ):
        command = click.option(
            flag, name, multiple=True, metavar=metavar, help=f"{description} May repeat."
        )(command)
    return command
