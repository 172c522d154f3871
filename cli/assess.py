"""gridmargin assess: Ω for each row of a state table."""

import sys
from collections import defaultdict
from typing import TYPE_CHECKING

import click

from .options import json_option, store_option
from .output import print_json, print_table, print_warnings

if TYPE_CHECKING:
    from ..online import Assessment

MOST_WARNINGS = 20


@click.command()
@click.argument("states")
@click.option(
    "--study",
    metavar="NAME",
    help="Default: the store's only study, or the one whose measurements the table holds.",
)
@click.option("--gamma", multiple=True, metavar="GATE=G", help="Another threshold. May repeat.")
@click.option("--flowgate", multiple=True, metavar="GATE", help="Ω of these alone. May repeat.")
@click.option("--latest", is_flag=True, help="Assess the last row only.")
@click.option(
    "--table",
    multiple=True,
    metavar="KEY=VALUE",
    help="How to read STATES, such as date_order=day-first. May repeat.",
)
@store_option
@json_option
def assess(
    states: str,
    study: str | None,
    gamma: tuple[str, ...],
    flowgate: tuple[str, ...],
    latest: bool,
    table: tuple[str, ...],
    store: str | None,
    as_json: bool,
) -> None:
    """Give Ω and the margins' quantiles, 15 minutes ahead, for each row of STATES.

    STATES is a table with a `time` column and one for each measurement, as `replay` writes it:
    a path, a URL, or - for standard input.

    \b
    Example:
      gridmargin assess states.csv --gamma fg1=0.8
    """
    from ..online import Assessor
    from ..online.question import parse_gammas

    assessments = Assessor(store, study).assess(
        sys.stdin.buffer.read() if states == "-" else states,
        gammas=parse_gammas(gamma),
        flowgates=flowgate,
        latest=latest,
        table_settings=table,
    )
    if as_json:
        print_json({"assessments": [assessment.to_dict() for assessment in assessments]})
        return
    _print_assessments(assessments)
    print_warnings(_summarised_warnings(assessments))


def _print_assessments(assessments: list["Assessment"]) -> None:
    submodels = list(dict.fromkeys(name for row in assessments for name in row.omega))
    flowgates = list(dict.fromkeys(flowgate for row in assessments for flowgate in row.margins))
    versions = ", ".join(dict.fromkeys(row.version for row in assessments if row.version))
    click.echo(f"{assessments[0].study}, version {versions or 'none'}")
    click.echo("Ω and margins are for 15 minutes after each time; margins as q50 (q05, q95).\n")
    print_table(
        ["time", *(f"Ω {name}" for name in submodels), *flowgates, "most at risk", "warnings"],
        (
            [
                row.time.isoformat(" ", "minutes"),
                *(f"{row.omega[name]:.3f}" if name in row.omega else "-" for name in submodels),
                *(
                    f"{m.q50:.2f} ({m.q05:.2f}, {m.q95:.2f})" if m else "-"
                    for m in map(row.margins.get, flowgates)
                ),
                row.most_at_risk or "-",
                " ".join(dict.fromkeys(row.warning_codes)),
            ]
            for row in assessments
        ),
    )


def _summarised_warnings(assessments: list["Assessment"]) -> list[str]:
    times = defaultdict(list)
    for row in assessments:
        for warning in row.warnings:
            times[warning].append(f"{row.time:%Y-%m-%d %H:%M}")
    lines = [
        f"{when[0]}{f' and {len(when) - 1} more' if when[1:] else ''}: {warning}"
        for warning, when in times.items()
    ]
    if left_out := len(lines[MOST_WARNINGS:]):
        return [*lines[:MOST_WARNINGS], f"{left_out} more are not shown; --json gives them all."]
    return lines
