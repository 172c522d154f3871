"""gridmargin assess: Ω for each row of a state table."""

from collections import defaultdict
from typing import TYPE_CHECKING

import click

from . import options
from .output import print_json, print_table, print_warnings

if TYPE_CHECKING:
    from ..online import Assessment

MOST_WARNINGS = 20


@click.command()
@click.argument("states")
@options.states_study_option
@options.gamma_option
@click.option(
    "--flowgate",
    multiple=True,
    metavar="FLOWGATE",
    help="Compute Ω over only the flowgates that are named with this option. Can be repeated.",
)
@click.option("--latest", is_flag=True, help="Assess only the last state in the table.")
@options.at_option
@click.option(
    "--move",
    multiple=True,
    metavar="UNIT=MW",
    help="What-if: change this unit's output by so many MW, as in gen_30=-50. The other "
    "dispatchable units restore the balance. Can be repeated.",
)
@options.equipment_options
@click.option(
    "--version",
    metavar="VERSION",
    help="Use this version of the models, in place of the one in force. `gridmargin models "
    "list` shows the versions.",
)
@options.recalibration_option
@options.tags_option
@options.table_option
@options.store_option
@options.json_option
def assess(
    states: str,
    study: str | None,
    gamma: tuple[str, ...],
    flowgate: tuple[str, ...],
    latest: bool,
    at: str | None,
    move: tuple[str, ...],
    opened: tuple[str, ...],
    closed: tuple[str, ...],
    taps: tuple[str, ...],
    settings: tuple[str, ...],
    version: str | None,
    no_recalibration: bool,
    tags: str | None,
    table: tuple[str, ...],
    store: str | None,
    as_json: bool,
) -> None:
    """Forecast Ω and the flowgates' margins from measured states.

    For each state, it gives Ω, the probability that all flowgates will be secure, and the quantiles
    of each margin. The forecasts reach up to an hour ahead by default.

    STATES is a table with a `time` column and a column for each measurement, as `gridmargin replay`
    writes it. Give a path, a URL, or - for standard input. STATES may also be a solved network file
    from the EMS, a folder, zip or quoted pattern of such snapshots, or a file that `gridmargin
    history --inputs` wrote.

    \b
    Example:
      gridmargin assess states.csv --gamma fg1=0.8
      gridmargin assess states.csv --latest --open 2-3 --move gen_30=-50
      gridmargin assess snapshots.zip --at 09:45 --tap 26-40=3
    """
    from ..grid.model.settings import parse_equipment_settings
    from ..online.question import parse_gammas, parse_moves
    from .states import open_states

    assessor, source = open_states(states, at, store, study, not no_recalibration)
    assessments = assessor.assess(
        source,
        gammas=parse_gammas(gamma),
        flowgates=flowgate,
        latest=latest or at is not None,
        table_settings=table,
        tags=tags,
        moves=parse_moves(move),
        opened=opened,
        closed=closed,
        settings=parse_equipment_settings(taps, settings),
        version=version,
    )
    if as_json:
        print_json({"assessments": [assessment.to_dict() for assessment in assessments]})
        return
    _print_assessments(assessments)
    _print_last(assessments[-1])
    print_warnings(_summarised_warnings(assessments))


def _print_assessments(assessments: list["Assessment"]) -> None:
    submodels = list(dict.fromkeys(name for row in assessments for name in row.omega))
    flowgates = list(dict.fromkeys(flowgate for row in assessments for flowgate in row.margins))
    versions = ", ".join(dict.fromkeys(row.version for row in assessments if row.version))
    click.echo(f"{assessments[0].study}, version {versions or 'none'}")
    click.echo(
        "Ω and the margins are forecasts for 15 minutes after each time.\nEach margin is "
        "given as its median (5% quantile, 95% quantile).\n"
    )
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


def _print_last(last: "Assessment") -> None:
    """Prints the last state in full. With --json, every state has this detail."""
    from ..grid.transfer.solutions import Limit

    if not last.now:
        return
    click.echo(f"\nAt {last.time:%H:%M}, and ahead from there:\n")
    rows = [
        [name, f"{now.flow_mw:.1f}", f"{now.ttc_mw:.1f}", f"{now.margin:.3f}"]
        + [
            f"{horizon.margins[name].p_secure:.3f}" if name in horizon.margins else "-"
            for horizon in last.horizons
        ]
        + [str(Limit(**now.limit))]  # type: ignore[arg-type]
        for name, now in last.now.items()
    ]
    lowest = [
        f"{min(horizon.omega.values()):.3f}{'' if horizon.trusted else '?'}"
        for horizon in last.horizons
    ]
    ahead = [f"secure in {horizon.minutes}" for horizon in last.horizons]
    print_table(
        ["flowgate", "flow MW", "TTC MW", "margin", *ahead, "limit"],
        [*rows, ["lowest Ω", "", "", "", *lowest, ""]],
    )
    if last.horizons and (factors := last.horizons[0].widened_by):
        each = ", ".join(f"{name} {factor:.2f}" for name, factor in factors.items())
        click.echo(f"\nRecalibration multiplies the 15-minute forecasts' width by: {each}.")
    if (meters := last.meters).used:
        held = f", {meters.held} held for up to {meters.oldest_seconds:.0f} s" * bool(meters.held)
        click.echo(f"\nMeters: {meters.used} used, {meters.dropped} dropped{held}.")
    if last.outages:
        click.echo(
            f"\nOut: {', '.join(f'{outage.element} ({outage.source})' for outage in last.outages)}."
        )
    if why := last.why:
        sources = ", ".join(f"{cause} {share:.0%}" for cause, share in why.sources.items())
        click.echo(f"\nMost at risk is {why.flowgate}. Its uncertainty comes from {sources}.")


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
