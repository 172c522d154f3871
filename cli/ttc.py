"""gridmargin ttc: each flowgate's flow, transfer capability, margin and limit."""

from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..common.errors import InputError
from ..common.wording import listed
from .options import (
    DAY,
    equipment_options,
    explaining_default_date,
    json_option,
    plot_format,
    plot_option,
    study_argument,
)
from .output import print_json, print_warnings, summed_warnings, write_file

if TYPE_CHECKING:
    import pandas as pd

    from ..grid.model.points import OperatingPoints
    from ..grid.model.settings import Setting
    from ..study.inputs import GridInputs

TIME_OF_DAY = click.DateTime(["%H:%M", "%H:%M%z"])


@click.command()
@study_argument
@click.option(
    "--date",
    "day",
    type=DAY,
    metavar="YYYY-MM-DD",
    help="Use the dispatch of this operating day. It needs --at. Default: tomorrow.",
)
@click.option(
    "--at",
    type=TIME_OF_DAY,
    metavar="HH:MM",
    help="Use the dispatch at this time of day. For a time that occurs twice because the "
    "clocks go back, add the UTC offset, as in 01:30-05:00.",
)
@plot_option("the PV curves and the limiting branches' loading", "ttc.png")
@click.option(
    "--state-at-limit",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write every unit's and load's MW and Mvar at each TTC to this CSV file, so that the "
    "limit can be checked in another program.",
)
@click.option(
    "--details",
    is_flag=True,
    help="Show every warning, every contingency, and every violation that does not count.",
)
@equipment_options
@json_option
def ttc(
    study: str,
    day: datetime | None,
    at: datetime | None,
    plot: Path | None,
    state_at_limit: Path | None,
    details: bool,
    opened: tuple[str, ...],
    closed: tuple[str, ...],
    taps: tuple[str, ...],
    settings: tuple[str, ...],
    as_json: bool,
) -> None:
    """Calculate each flowgate's total transfer capability (TTC).

    It shows each flowgate's flow, TTC and margin, and the limit that sets the TTC. Without --date
    and --at, the network is used as it is saved. No trained model is needed.

    STUDY is a study file, or new-england-39 for the built-in study.

    \b
    Example:
      gridmargin ttc new-england-39 --date 2026-07-01 --at 18:00 --plot ttc.png
      gridmargin ttc new-england-39 --open 2-3 --set rating:1-2=500
    """
    if day and not at:
        raise click.UsageError("--date needs --at HH:MM, the time of day.")

    from ..grid.model.settings import describe_setting, find_operations, parse_equipment_settings
    from ..grid.transfer.cautions import cautions
    from ..grid.transfer.explanation import explain
    from ..study.inputs import load_grid, load_inputs
    from .ttc_report import describe_flowgates, print_flowgates, state_table

    grid: GridInputs
    if at:
        operating_day = day.date() if day else None
        with explaining_default_date(operating_day):
            grid = inputs = load_inputs(study, operating_day)
        interval = _interval(inputs.times, inputs.day, at)
        point, time = inputs.points[interval : interval + 1], inputs.times[interval].isoformat()
    else:
        grid = load_grid(study)
        point, time = grid.network.as_saved(), None

    what_if = find_operations(
        grid.network, opened, closed, parse_equipment_settings(taps, settings)
    )
    balance = bool(at) or grid.network.grid.shared_slack
    point, notes = _operated(grid, point, what_if)
    solutions = grid.simulator.solve(point, balance=balance)
    if not (at or what_if) and not solutions.solved[0]:
        limited = (
            " and its units' reactive limits" if "reactive" in grid.study.transfer.limits else ""
        )
        raise InputError(
            f"{grid.network.name}: the power flow does not converge with the network as "
            f"saved{limited}, so no flowgate is secure and none has a transfer capability. Check "
            "the network file's loads and set-points, or solve it in the program that wrote it."
        )
    names = grid.simulator.flowgate_names
    explanations = dict(zip(names, explain(grid.simulator, point, solutions, balance), strict=True))
    least_pu_per_mw = grid.study.transfer.min_voltage_sensitivity / 100
    results = list(cautions(explanations, solutions, least_pu_per_mw))
    report: dict[str, Any] = {
        "study": grid.study.name,
        "time": time,
        "solved": bool(solutions.solved[0]),
        "losses_mw": float(solutions.losses_mw[0]),
        "flowgates": describe_flowgates(grid.study, solutions, explanations),
        "warnings": [*grid.warnings, *notes, *results],
    }
    title = f"{grid.study.name}, {time or 'as saved'}"
    if what_if:
        report["what_if"] = {setting.column: value for setting, value in what_if.items()}
        title += f", if {listed(describe_setting(*item) for item in what_if.items())}"
    if plot:
        from ..grid.transfer.curve import trace_curve
        from ..grid.transfer.plot import plot_transfers

        curves = {
            name: trace_curve(grid.simulator, point, solutions, flowgate, balance=balance)
            for flowgate, name in enumerate(names)
        }
        write_file(plot, plot_transfers(curves, solutions, title, plot_format(plot)))
        click.echo(f"Wrote {plot}", err=True)
    if state_at_limit:
        write_file(state_at_limit, state_table(explanations))
        click.echo(f"Wrote {state_at_limit}", err=True)
    of_inputs = [*grid.warnings, *notes]
    print_warnings([*(of_inputs if details else summed_warnings(of_inputs, "--details")), *results])
    if as_json:
        print_json(report)
    else:
        losses = f"losses {report['losses_mw']:.3f} MW" if report["solved"] else "no solution"
        print_flowgates(f"{title}: {losses}", report["flowgates"], details)


def _operated(
    grid: "GridInputs", point: "OperatingPoints", what_if: dict["Setting", float]
) -> tuple["OperatingPoints", list[str]]:
    """Returns the state after the what-if changes, and warnings of what they assume or island."""
    import numpy as np

    from ..features.changes import Change

    notes: list[str] = []
    if not what_if:
        return point, notes
    after = Change.of(np.zeros(len(grid.network.units)), what_if).apply(
        grid.simulator, point, notes
    )
    if lost := grid.simulator.cut_off(point, after):
        notes.append(
            f"that cuts off {listed(lost)}, so the results are those of the rest of the grid"
        )
    return after, notes


def _interval(times: "pd.DatetimeIndex", day: date, at: datetime) -> int:
    """Returns the interval that contains this time. Of two, in a repeated hour, it is the first."""
    for interval, start in enumerate(times):
        same_quarter = (start.hour, start.minute // 15) == (at.hour, at.minute // 15)
        if same_quarter and at.utcoffset() in (None, start.utcoffset()):
            return interval
    raise InputError(
        f"--at: clocks in {times.tz} never show {at:%H:%M%z} on {day}. Give a time that "
        "exists on that day."
    )
