"""gridmargin advise: the smallest redispatch that lifts Ω to a target."""

import sys

import click

from . import options
from .output import print_json, print_table, print_warnings


@click.command()
@click.argument("states")
@click.option(
    "--target",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="For the lowest sub-model's Ω, 15 minutes ahead.",
)
@options.states_study_option
@options.gamma_option
@options.recalibration_option
@options.tags_option
@options.table_option
@options.store_option
@options.json_option
def advise(
    states: str,
    target: float,
    study: str | None,
    gamma: tuple[str, ...],
    no_recalibration: bool,
    tags: str | None,
    table: tuple[str, ...],
    store: str | None,
    as_json: bool,
) -> None:
    """Find the smallest balanced redispatch that lifts the last row's lowest Ω to the target.

    STATES is as for `assess`. This is advice only: nothing is sent to any equipment.

    \b
    Example:
      gridmargin advise states.csv --target 0.99
    """
    from ..online import Assessor
    from ..online.question import parse_gammas

    advice = Assessor(store, study, recalibrate=not no_recalibration).advise(
        sys.stdin.buffer.read() if states == "-" else states,
        target=target,
        gammas=parse_gammas(gamma),
        table_settings=table,
        tags=tags,
    )
    if as_json:
        print_json(advice.to_dict())
        return
    click.echo(
        f"{advice.before.study}, {advice.before.time.isoformat(' ', 'minutes')}. {advice.reason}"
    )
    if advice.moves:
        click.echo()
        print_table(["unit", "MW"], ([move.unit, f"{move.mw:+.1f}"] for move in advice.moves))
    print_warnings(advice.before.warnings)
