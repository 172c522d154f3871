"""gridmargin tune: searches for the model size that suits a study."""

from datetime import date
from functools import partial
from typing import get_args

import click

from ..common.built_in import ModelKind
from .options import (
    date_option,
    json_option,
    optional_study_argument,
    samples_option,
    seed_option,
    store_option,
)
from .output import print_json, print_table, print_warnings
from .processes import ray_for_command

POSITIVE = click.IntRange(min=1)


@click.command(context_settings={"show_default": True})
@optional_study_argument
@date_option
@click.option(
    "--kind",
    type=click.Choice(get_args(ModelKind)),
    help="The kind of model to tune. Default: the study's `model.kind`.",
)
@click.option(
    "--trials", type=POSITIVE, default=16, help="The number of combinations of sizes to try."
)
@click.option(
    "--minutes",
    type=click.FloatRange(0, min_open=True),
    default=20,
    help="Stop the search after this many minutes.",
)
@click.option(
    "--max-steps",
    type=POSITIVE,
    help="The largest number of optimiser steps in each trial. Default: the study's "
    "`model.max_steps`.",
)
@click.option(
    "--max-weights",
    type=POSITIVE,
    default=10_000_000,
    help="Skip any model with more weights than this.",
)
@samples_option
@seed_option
@store_option
@json_option
def tune(
    study: str,
    day: date | None,
    kind: ModelKind | None,
    trials: int,
    minutes: float,
    max_steps: int | None,
    max_weights: int,
    samples: int | None,
    seed: int,
    store: str | None,
    as_json: bool,
) -> None:
    """Search for the model size that suits a study best.

    It tries different numbers of blocks, widths and lags, from the grid in the paper by Meng and
    others. Trials are scored on the validation days, and the worse ones are stopped early. The
    result is a `model:` section to paste into the study.

    STUDY is a study file, or by default the built-in 39-bus study.

    \b
    Example:
      gridmargin tune --trials 8 --minutes 10
    """
    import yaml

    from ..common.model_settings import ModelSettings
    from ..infra.store.objects import Store
    from ..scenarios.planning import plan_scenarios
    from ..study.inputs import load_inputs

    say = partial(click.echo, err=True)
    inputs, opened = load_inputs(study, day), Store(store)
    plan = plan_scenarios(inputs, samples, seed)
    print_warnings(inputs.warnings + plan.warnings)
    settings = inputs.study.model
    if kind not in (None, settings.kind):
        settings = ModelSettings.model_validate({"kind": kind})
    settings = settings.model_copy(update={"max_steps": max_steps or settings.max_steps})
    with ray_for_command():
        from ..evaluation.tune import Budget, search_sizes, searched_keys
        from ..scenarios.simulation import simulate_dataset

        keys = searched_keys(settings)
        say(f"Simulating {plan.samples:,} samples")
        dataset = simulate_dataset(plan, opened, inputs.study.name)
        results = search_sizes(settings, dataset, Budget(trials, minutes, max_weights), seed, say)

    best = settings.model_copy(update=results[0]["sizes"]).as_section(always=keys)
    if as_json:
        print_json({"model": best, "samples": plan.samples, "trials": results})
        return
    rows = [
        [
            *(str(trial["sizes"][key]) for key in keys),
            f"{trial['log_likelihood']:.3f}",
            f"{trial['epochs']}{'' if trial['finished'] else ', stopped early'}",
        ]
        for trial in results
    ]
    print_table([*keys, "validation log-lik.", "epochs"], rows)
    click.echo("\n# The best, to paste into the study:")
    click.echo(yaml.safe_dump({"model": best}, sort_keys=False), nl=False)
