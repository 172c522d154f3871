"""Arguments and options that several commands share."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Any

import click

from ..common.built_in import BUILT_IN_STUDY
from ..common.errors import MissingInputError

DAY = click.DateTime(["%Y-%m-%d"])
PLOT_FORMATS = ("png", "svg", "pdf")


def day_option(flag: str, name: str, description: str) -> Callable[[Any], Any]:
    """An option that takes a date, and passes it to the command as `name`."""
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
    help="Where models and data are stored: a folder, or s3://bucket/prefix. Default: "
    "./gridmargin-store.",
)
samples_option = click.option(
    "--samples",
    type=click.IntRange(min=1),
    help="The number of 15-minute states to simulate, rounded up to whole days. Default: the "
    "study's `scenarios.samples`.",
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**32 - 1),
    default=0,
    help="The seed of all random numbers. The same inputs and seed give the same result.",
)
json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    help="Print the result as one JSON document on standard output.",
)
states_study_option = click.option(
    "--study",
    metavar="NAME",
    help="The name of the study whose models are used. Default: the store's only study, or "
    "the one whose measurements the table holds.",
)
at_option = click.option(
    "--at",
    metavar="TIME",
    help="Answer only for the state of this time, as in 09:45 or 2026-07-01T09:45, and ignore all "
    "later states. A time with no UTC offset is in the study's time zone.",
)
gamma_option = click.option(
    "--gamma",
    multiple=True,
    metavar="FLOWGATE=G",
    help="Override a flowgate's gamma, the share of its TTC that may be used, as in fg1=0.8. "
    "Can be repeated.",
)
tags_option = click.option(
    "--tags",
    metavar="FILE",
    help="A tag list, which says what each of the historian's tags measures. Default: the one "
    "stored with the version.",
)
recalibration_option = click.option(
    "--no-recalibration",
    is_flag=True,
    help="Do not correct the forecasts' width from the outcomes of earlier states.",
)
table_option = click.option(
    "--table",
    multiple=True,
    metavar="KEY=VALUE",
    help="A setting for reading the table of states, such as date_order=day-first. Can be "
    "repeated.",
)


@contextmanager
def explaining_default_date(day: date | None) -> Iterator[None]:
    """If --date was left out and an input lacks the day, adds to the error why that day is used."""
    try:
        yield
    except MissingInputError as error:
        if day or not re.search(r"\d{4}-?\d\d-?\d\d", str(error)):
            raise
        raise MissingInputError(
            f"{str(error).rstrip('.')}. The operating day is tomorrow, unless you give --date."
        ) from error


def plot_option(what: str, default: str) -> Callable[[Any], Any]:
    """The --plot option, whose file name may be left out."""
    return click.option(
        "--plot",
        type=click.Path(dir_okay=False, path_type=Path),
        is_flag=False,
        flag_value=default,
        metavar="[FILE]",
        callback=_drawable,
        help=f"Plot {what} in FILE, which may be .png, .svg or .pdf. Without FILE, it writes "
        f"{default}.",
    )


def plot_format(path: Path) -> str:
    return path.suffix[1:].lower()


def _drawable(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path and plot_format(path) not in PLOT_FORMATS:
        raise click.BadParameter("the name must end in .png, .svg or .pdf.")
    return path


def equipment_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds the what-if options that operate equipment."""
    for flag, name, metavar, description in reversed(
        [
            ("--open", "opened", "NAME", "What-if: open this branch or switch."),
            ("--close", "closed", "NAME", "What-if: close this branch or switch."),
            (
                "--tap",
                "taps",
                "NAME=POSITION",
                "What-if: move this transformer's tap changer to this position.",
            ),
            (
                "--set",
                "settings",
                "COLUMN=VALUE",
                "What-if: give a shunt or a rating this value, as in rating:2-3=450.",
            ),
        ]
    ):
        command = click.option(
            flag, name, multiple=True, metavar=metavar, help=f"{description} Can be repeated."
        )(command)
    return command
