"""gridmargin compare"""

from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path

import click

from .options import date_option, json_option, optional_study_argument, seed_option, store_option
from .output import print_json, print_table, print_warnings, write_file
from .processes import ray_for_command


@click.command()
@optional_study_argument
@date_option
@click.option("--quick", is_flag=True, help="Little data and short training: a rough ranking.")
@click.option(
    "--samples",
    type=click.IntRange(min=1),
    help="How many samples to split as a retrain does. Test days are added to them.",
)
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    default="comparison.html",
    show_default=True,
    help="Where to write the HTML report.",
)
@seed_option
@store_option
@json_option
def compare(
    study: str,
    day: date | None,
    quick: bool,
    samples: int | None,
    report: Path,
    seed: int,
    store: str | None,
    as_json: bool,
) -> None:
    """Train and score every model on one data set.

    These are the paper's model and its baselines, the default, and its peers. A full run takes
    about half an hour on two cores. The simulated data stays in the store, and is used again.

    \b
    Example:
      gridmargin compare --quick
    """
    from ..infra.store.objects import Store
    from ..study.inputs import load_inputs

    say = partial(click.echo, err=True)
    inputs, opened = load_inputs(study, day), Store(store)
    with ray_for_command():
        from ..evaluation.compare.report import (
            HEADER,
            KIND_HEADER,
            kind_rows,
            render_report,
            table_rows,
        )
        from ..evaluation.compare.run import FULL, QUICK, compare_models

        effort = QUICK if quick else FULL
        effort = replace(effort, samples=samples or effort.samples)
        comparison = compare_models(inputs, opened, effort, seed, say)

    # The scores come first, so that a report that cannot be written does not lose them.
    document = comparison.document
    print_warnings(document["warnings"])
    if as_json:
        print_json(document)
    else:
        print_table(HEADER, table_rows(document["models"]))
        click.echo()
        print_table(KIND_HEADER, kind_rows(document["models"]))
        tested = next(iter(document["models"].values()))["samples"]
        click.echo(f"\n{tested:,} test samples. Ω error: points, {effort.states} planned states.")
    write_file(report, render_report(comparison))
    say(f"Wrote {report}")
