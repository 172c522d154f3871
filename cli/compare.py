"""gridmargin compare: trains every kind of model on one data set, and scores them."""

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
@click.option(
    "--quick", is_flag=True, help="Use little data and short training, for a rough ranking."
)
@click.option(
    "--paper",
    "as_published",
    is_flag=True,
    help="Repeat the experiment of the paper by Meng and others, and show its published "
    "results beside ours.",
)
@click.option(
    "--samples",
    type=click.IntRange(min=1),
    help="The number of 15-minute states to simulate. They are split into training, "
    "validation and test days as in `retrain`, and further test days are added.",
)
@click.option(
    "--report",
    type=click.Path(dir_okay=False, path_type=Path),
    default="comparison.html",
    show_default=True,
    help="The file to which the HTML report is written.",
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
    """Train every kind of model on the same data, and compare them.

    It covers the default model, its alternatives, and the paper's model with its baselines. A full
    run takes about half an hour on two cores. The simulated data stays in the store, and is reused.

    With --paper, the simulated days follow the schedule, and the number of samples, their split,
    the baselines and the stopping rule are the paper's.

    STUDY is a study file, or by default the built-in 39-bus study.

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

    # The scores are printed first, so that they are not lost if the report cannot be written.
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
        click.echo(
            f"\nThe Ω error is in percentage points, over {effort.states} states of days that "
            "follow the schedule."
        )
    write_file(report, render_report(comparison))
    say(f"Wrote {report}")
