"""gridmargin outlook: Ω for each interval of a day, with and without an outage."""

import math
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from ..common.errors import GridmarginError, MissingInputError
from . import options
from .output import print_json, print_table, print_warnings, summed_warnings, write_file

if TYPE_CHECKING:
    from ..scenarios.outlook.answer import Outlook
    from ..scenarios.outlook.outage import OutageOutlook


@click.command()
@options.optional_study_argument
@options.date_option
@click.option(
    "--open",
    "opened",
    multiple=True,
    metavar="NAME",
    help="An outage of this branch or switch. May repeat, for several that are out together.",
)
@click.option(
    "--from",
    "start",
    metavar="HH:MM",
    help="When the outage begins. Where clocks go back, add the offset: 01:30-05:00. "
    "Default: 00:00.",
)
@click.option("--to", "end", metavar="HH:MM", help="When the outage ends. Default: 24:00.")
@click.option(
    "--target",
    type=click.FloatRange(0, 1, min_open=True),
    default=0.95,
    show_default=True,
    help="An interval with a lower Ω is at risk.",
)
@options.plot_option("Ω and the margins over the day", "outlook.png")
@options.store_option
@options.samples_option
@options.seed_option
@options.json_option
@click.pass_context
def outlook(
    context: click.Context,
    study: str,
    day: date | None,
    opened: tuple[str, ...],
    start: str | None,
    end: str | None,
    target: float,
    plot: Path | None,
    store: str | None,
    samples: int | None,
    seed: int,
    as_json: bool,
) -> None:
    """Show Ω for each interval of a day, as known the evening before.

    The outlook that the day's nightly run has stored is used, unless the study's files have changed
    since, or --samples or --seed asks for other days. Otherwise the days are simulated now.

    STUDY is a study file. Without it, the outlook is that of the built-in 39-bus study, whichever
    studies the store holds.

    \b
    Example:
      gridmargin outlook my-grid/study.yaml --plot
      gridmargin outlook new-england-39 --date 2026-07-01 --open 3-18 --from 08:00 --to 12:00
    """
    if not opened and (start, end) != (None, None):
        raise click.UsageError("--from and --to give the time of an outage, so they need --open.")

    from ..scenarios.outlook import report

    has_seed = context.get_parameter_source("seed") != ParameterSource.DEFAULT
    found, outage = _find(
        study, day, store, samples, seed if has_seed else None, opened, start, end
    )
    answer = (outage or found).to_json(target)
    if plot:
        write_file(plot, report.plot_outlook(found, options.plot_format(plot), target, outage))
        click.echo(f"Wrote {plot}", err=True)
    print_warnings(summed_warnings(answer["warnings"], "--json"))
    if as_json:
        print_json(answer)
        return
    click.echo(f"{report.headline(answer)}\n{report.method(answer)}")
    for table in report.tables(answer):
        click.echo(f"\n{table.title}:\n")
        print_table(table.header, table.rows)


def _find(
    reference: str,
    day: date | None,
    store: str | None,
    samples: int | None,
    seed: int | None,
    opened: tuple[str, ...],
    start: str | None,
    end: str | None,
) -> tuple["Outlook", "OutageOutlook | None"]:
    """The day's outlook, with any outage in it, and the whole answer on that outage."""
    from ..common.clock import tomorrow
    from ..scenarios.outlook.days import basis_of, solve_all_days, summarise_outlook
    from ..scenarios.outlook.outage import ProposedOutage, with_outage
    from ..scenarios.planning import plan_scenarios
    from ..study import load_study
    from ..study.inputs import load_inputs

    study, warnings = load_study(reference), list[str]()
    day = day or tomorrow(study.timezone)
    stored = _stored(store, study.name, day, warnings)
    if stored and (
        seed not in (None, stored.seed)
        or (samples and math.ceil(samples / len(stored.intervals)) != stored.days)
    ):
        stored = None
    try:
        inputs = load_inputs(reference, day)
    except MissingInputError as error:
        if opened or not stored:
            raise
        unchecked = f"So the outlook of version {stored.version} is not checked against the study."
        return stored.with_warning(f"{str(error).rstrip('.')}. {unchecked}"), None

    plan = plan_scenarios(inputs, samples, seed or 0)
    outage = ProposedOutage.of(plan, opened, start, end) if opened else None
    if stored:
        as_stored = plan.with_days(stored.days, stored.seed)
        if stored.basis == basis_of(inputs.study, as_stored):
            plan = as_stored
        else:
            warnings.append(
                f"The study, its files or gridmargin's release have changed since version "
                f"{stored.version} was made, so its outlook is not used."
            )
            stored = None
    if not stored:
        click.echo(f"Solving {plan.days:,} simulated days", err=True)
    found = stored or summarise_outlook(inputs.study, plan, solve_all_days(plan))
    warnings += [*found.warnings, *inputs.warnings, *plan.warnings]
    found = found.model_copy(update={"warnings": warnings})
    if not outage:
        return found, None
    click.echo(f"Solving {plan.days:,} simulated days with the outage", err=True)
    answer = with_outage(inputs.study, plan, found, outage)
    return answer.day, answer


def _stored(url: str | None, study: str, day: date, warnings: list[str]) -> "Outlook | None":
    """The day's stored outlook. A store that fails is only a warning, as one can be computed."""
    from ..infra.store.objects import Store
    from ..infra.store.registry import Registry
    from ..scenarios.outlook.answer import NoOutlookError, StoredOutlooks

    registry = Registry(Store(url, patience_seconds=5))
    try:
        return StoredOutlooks(registry).of_day(study, registry.version_states(study), day)
    except NoOutlookError:
        return None
    except GridmarginError as error:
        warnings.append(f"{str(error).rstrip('.')}. So no stored outlook is used.")
        return None
