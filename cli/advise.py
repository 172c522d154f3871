"""gridmargin advise: the cheapest remedies that lift Ω to a target."""

import click

from . import options
from .output import print_json, print_table, print_warnings


@click.command()
@click.argument("states")
@options.at_option
@click.option(
    "--target",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.95,
    show_default=True,
    help="The Ω that every sub-model should reach.",
)
@click.option(
    "--horizon",
    type=int,
    default=15,
    show_default=True,
    metavar="MINUTES",
    help="How far ahead the target should be reached. It is one of the study's horizons.",
)
@click.option(
    "--remedies",
    metavar="FILE",
    help="A table of the actions that may be used, with their costs. Default: the version's table, "
    "or else redispatch of all dispatchable units.",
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
    at: str | None,
    target: float,
    horizon: int,
    remedies: str | None,
    study: str | None,
    gamma: tuple[str, ...],
    no_recalibration: bool,
    tags: str | None,
    table: tuple[str, ...],
    store: str | None,
    as_json: bool,
) -> None:
    """Find the cheapest remedies that lift Ω to a target.

    STATES is a table of measurements or a set of snapshots, as for `assess`. The advice is for the
    last state, or the one that --at names, and for the sub-model whose Ω is lowest. This is advice
    only: nothing is sent to any equipment.

    \b
    Examples:
      gridmargin advise states.csv --target 0.99
      gridmargin advise states.csv --at 09:45 --horizon 60 --remedies remedies.csv
    """
    from ..online.question import parse_gammas
    from .states import open_states

    assessor, source = open_states(states, at, store, study, not no_recalibration)
    advice = assessor.advise(
        source,
        target=target,
        gammas=parse_gammas(gamma),
        table_settings=table,
        tags=tags,
        horizon=horizon,
        remedies=remedies,
    )
    if as_json:
        print_json(advice.to_dict())
        return
    click.echo(
        f"{advice.before.study}, {advice.before.time.isoformat(' ', 'minutes')}. {advice.reason}"
    )
    if advice.act_by and advice.after:
        horizon_time = next(h.for_time for h in advice.after.horizons if h.minutes == horizon)
        click.echo(
            f"Begin by {advice.act_by:%H:%M}, to be done at {horizon_time:%H:%M}. "
            f"The cost is {advice.cost:,.6g}."
        )
    if advice.moves:
        click.echo()
        print_table(["unit", "MW"], ([move.unit, f"{move.mw:+.1f}"] for move in advice.moves))
    if advice.alternatives:
        click.echo("\nAlternatives:")
    for each in advice.alternatives:
        moves = "".join(f", {move.unit} {move.mw:+.1f} MW" for move in each.moves)
        click.echo(f"- {each.reason} Begin by {each.act_by:%H:%M}. Cost {each.cost:,.6g}{moves}.")
    after = (
        zip(advice.after.warnings, advice.after.warning_codes, strict=True) if advice.after else ()
    )
    added = [text for text, code in after if code != "what_if"]
    print_warnings([*advice.notes, *advice.before.warnings, *added])
