"""gridmargin replay: writes a day of simulated measurements."""

import shlex
from datetime import date
from pathlib import Path

import click

from .options import date_option, json_option, optional_study_argument, seed_option
from .output import print_json, print_warnings, write_file
from .processes import program


@click.command()
@optional_study_argument
@date_option
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="The CSV file to which the states are written.",
)
@seed_option
@json_option
def replay(study: str, day: date | None, out: Path, seed: int, as_json: bool) -> None:
    """Write a day of simulated measurements, to try `assess` on.

    The states are power flows of the day's actual wind, solar and load, if the study's history has
    them. Otherwise a new day is simulated. Each state comes with its true margins.

    STUDY is a study file, or by default the built-in 39-bus study.

    \b
    Example:
      gridmargin replay new-england-39 --out states.csv
    """
    from ..estimation.measurements.states import write_csv
    from ..scenarios.planning import plan_scenarios
    from ..scenarios.replay import replay_day
    from ..study.inputs import load_inputs

    inputs = load_inputs(study, day)
    replayed = replay_day(plan_scenarios(inputs, seed=seed), inputs.history)
    write_file(out, write_csv(replayed.states))
    print_warnings(replayed.warnings)
    rows = len(replayed.states)
    if as_json:
        summary = {"date": str(inputs.day), "out": str(out), "rows": rows}
        print_json(summary | {"actuals": replayed.real, "warnings": replayed.warnings})
        return
    origin = f"the actuals of {', '.join(replayed.real)}" if replayed.real else "a simulated day"
    click.echo(f"Wrote {rows} states of {inputs.day} to {out}, from {origin}.")
    click.echo(f"Next: {program()} assess {shlex.quote(str(out))}")
