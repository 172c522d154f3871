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
    "--paper",
    "as_published",
    is_flag=True,
    help="The paper's own experiment, beside its published values.",
)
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
    as_published: bool,
    samples: int | None,
    report: Path,
    seed: int,
    store: str | None,
    as_json: bool,
) -> None:
    """Train and score every model on one data set.

    These are the paper's model and its baselines, the default, and its peers. A full run takes
    about half an hour on two cores. The simulated data stays in the store, and is used again.

    With --paper, the days keep to the schedule, and the number of samples, their split, the
    baselines and the stopping rule are the paper's.

    \b
    Example:
      gridmargin compare --quick
      gridmargin compare --paper
    """
    from ..infra.store.objects import Store
    from ..study.inputs import load_inputs

    say = partial(click.echo, err=True)
    inputs, opened = load_inputs(study, day), Store(store)
    with ray_for_command():
        from ..evaluation.compare import paper
        from ..evaluation.compare.report import (
            HEADER,
            KIND_HEADER,
            kind_rows,
            render_report,
            score_tables,
        )
        from ..evaluation.compare.run import FULL, PAPER, QUICK, compare_models

        effort = QUICK if quick else FULL
        if as_published:
            effort = replace(effort, states=0, as_published=True) if quick else PAPER
        effort = replace(effort, samples=samples or effort.samples)
        comparison = compare_models(inputs, opened, effort, seed, say)

    # The scores come first, so that a report that cannot be written does not lose them.
    document = comparison.document
    print_warnings(document["warnings"])
    if as_json:
        print_json(document)
    elif as_published:
        print_table(paper.TABLE_I_HEADER, paper.table_i(document["models"]))
        click.echo(f"\n{paper.about_the_noise(document['paper'])}")
    else:
        for title, rows in score_tables(document["models"]).items():
            click.echo(f"{title}:\n")
            print_table(HEADER, rows)
            click.echo()
        print_table(KIND_HEADER, kind_rows(document["models"]))
        click.echo(f"\nΩ error: points, {effort.states} planned states.")
    write_file(report, render_report(comparison))
    say(f"Wrote {report}")
