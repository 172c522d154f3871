"""Arguments and options that several commands share."""

from collections.abc import Callable
from typing import Any

import click

from ..common.built_in import BUILT_IN_STUDY

DAY = click.DateTime(["%Y-%m-%d"])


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
