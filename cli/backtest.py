"""gridmargin backtest: scores a published version's forecasts against what happened."""

from datetime import date
from pathlib import Path
from typing import Any

import click

from . import options
from .output import print_json, print_table, print_warnings, write_file


@click.command()
@options.optional_study_argument
@options.day_option("--date", "first", "The operating day to score. Default: yesterday.")
@options.day_option(
    "--until",
    "last",
    "Score every day from --date up to and including this one, and also give the scores over "
    "all of them.",
)
@click.option(
    "--states",
    metavar="FILE",
    help="The recorded measurements, as a path or URL in which `{date}` stands for the day. "
    "Default: the study's `measurements.recorded`, or else the service's record at "
    "GRIDMARGIN_DATABASE_URL, or else states computed from the study's actual wind, "
    "solar and load.",
)
@click.option(
    "--record",
    is_flag=True,
    help="Score the live states that the service has recorded. They are read from the same "
    "database as for `gridmargin history`.",
)
@options.tags_option
@options.table_option
@options.store_option
@click.option(
    "--plot",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Also write a plot of all the days to this PNG file. A plot of each day is always "
    "kept in the store.",
)
@options.json_option
def backtest(
    study: str,
    first: date | None,
    last: date | None,
    states: str | None,
    record: bool,
    tags: str | None,
    table: tuple[str, ...],
    store: str | None,
    plot: Path | None,
    as_json: bool,
) -> None:
    """Score a day's forecasts against what really happened.

    Each state of the day is assessed as it would have been online, and its forecast is compared
    with the margins that followed. The states are recorded measurements, or else power flows of the
    day's actual wind, solar and load. The scores are stored with the version.

    STUDY is a study file, or by default the built-in 39-bus study.

    \b
    Example:
      gridmargin backtest my-grid/study.yaml --date 2026-03-02 --until 2026-03-08
      gridmargin backtest my-grid/study.yaml --date 2026-03-02 --states export.csv
    """
    from ..evaluation.backtest.plot import plot_days
    from ..evaluation.backtest.run import (
        SERVICE_RECORD,
        Recording,
        backtest_day,
        choose_versions,
        summarise_backtest,
    )
    from ..infra.store.objects import Store
    from ..online.assessor import settings_of
    from ..study import load_study

    if (tags or table) and not states:
        raise click.UsageError("--tags and --table say how to read --states, which is not given.")
    if record and states:
        raise click.UsageError("Give either --record or --states.")
    states = SERVICE_RECORD if record else states
    recording = Recording(states, settings_of(table), tags) if states else None
    place = Store(store)
    records = []
    for day, version in choose_versions(place, load_study(study), first, last).items():
        click.echo(f"Scoring version {version} on {day}", err=True)
        records.append(backtest_day(place, study, day, version, recording))
    result = summarise_backtest(place, records)
    if plot:
        write_file(plot, plot_days(records))
    print_warnings(result["warnings"])
    if as_json:
        print_json(result)
    else:
        _print_summary(result)
        click.echo(f"Plot: {plot or result['days'][-1]['plot']}")


def _print_summary(result: dict[str, Any]) -> None:
    from ..evaluation.backtest import outlook
    from ..evaluation.backtest.scores import HEADER, LEGEND, score_cells

    periods = [(day["date"], day["submodels"]) for day in result["days"]]
    if len(periods) > 1:
        periods.append(("pooled", result["submodels"]))
    periods += [
        (f"{horizon['minutes']} min ahead", horizon["submodels"])
        for horizon in result["horizons"][1:]
    ]
    print_table(
        ["sub-model", "day", *HEADER],
        (
            [name, period, *score_cells(submodels[name])]
            for name in result["submodels"]
            for period, submodels in periods
            if name in submodels
        ),
    )
    click.echo(f"\n{LEGEND}\n")
    click.echo(f"{result['trusted_share']:.0%} of the states were trusted.")
    for name, scores in result["submodels"].items():
        ratios = {
            "CRPS is {:.2f} of persistence's": scores["crps_to_persistence"],
            'the Brier score is {:.2f} of "as now"': scores["brier_to_as_now"],
        }
        said = [words.format(ratio) for words, ratio in ratios.items() if ratio is not None]
        click.echo(f"{name}: {', and '.join(said) or 'no margin moved'}.")
    if result["outlook"]:
        click.echo(f"\n{outlook.TITLE}\n")
        rows = (
            [name, *outlook.outlook_cells(scores)] for name, scores in result["outlook"].items()
        )
        print_table(["sub-model", *outlook.HEADER], rows)
