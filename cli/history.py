"""gridmargin history: lists the answers that the service has recorded."""

from pathlib import Path
from typing import Any

import click

from ..common.errors import InputError
from . import options
from .output import print_json, print_table, write_file


@click.command()
@click.option(
    "--from",
    "start",
    metavar="TIME",
    help="List the states from this time or day on, as in 2026-12-25T08:00. A time with no "
    "UTC offset is in the study's time zone.",
)
@click.option(
    "--to",
    "end",
    metavar="TIME",
    help="List the states up to this time, or to the end of this day.",
)
@click.option(
    "--study", metavar="NAME", help="List only this study's answers. Default: those of all studies."
)
@click.option(
    "--inputs",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    help="Also write each answer's inputs to a file in this folder. `gridmargin assess FILE` "
    "then reproduces the answer.",
)
# It is accepted and ignored, so that scripts can pass the same options to every command.
@click.option("--store", hidden=True, expose_value=False)
@options.json_option
def history(
    start: str | None, end: str | None, study: str | None, folder: Path | None, as_json: bool
) -> None:
    """List the service's past answers, with their advice and outcomes.

    The answers are read from the database at GRIDMARGIN_DATABASE_URL, or else from the file that
    `gridmargin serve` keeps in the current folder. The service need not be running.

    \b
    Example:
      gridmargin history --from 2026-12-25T08:00 --to 2026-12-25T12:00
      gridmargin history --from 2026-12-25T10:15 --to 2026-12-25T10:15 --inputs audit
    """
    from ..online.record.database import existing_record
    from ..online.record.history import read_history, read_inputs
    from ..online.recorded_inputs import SUFFIX

    with existing_record() as connection:
        found = read_history(connection, study, start, end)
        for answer, record in zip(*found.values(), strict=True) if folder else ():
            if not (content := read_inputs(connection, record["id"])):
                raise InputError(
                    f"The inputs of the answer for {answer['time']} are not kept. Choose a "
                    "period that leaves it out, or omit --inputs."
                )
            stamp = answer["time"][:19].replace("-", "").replace(":", "")
            write_file(path := Path(folder or "", f"{stamp}-{record['id']}{SUFFIX}"), content)
            record["inputs"] = str(path)
    if as_json:
        print_json(found)
    elif not found["records"]:
        click.echo("The service gave no live answer for a state of that period.")
    else:
        print_table(
            ["study", "time", "version", "lowest Ω", "trusted", "outcome", "warnings", "advice"],
            map(_cells, found["assessments"], found["records"]),
        )
        if folder:
            click.echo(f"\nTo repeat the last: gridmargin assess {found['records'][-1]['inputs']}")


def _cells(answer: dict[str, Any], record: dict[str, Any]) -> list[str]:
    first = answer["horizons"][0]["minutes"] if answer["horizons"] else None
    secure = [each["secure"] for each in record["outcomes"] if each["minutes"] == first]
    return [
        answer["study"],
        answer["time"].replace("T", " "),
        answer["version"] or "-",
        f"{min(answer['omega'].values()):.3f}" if answer["omega"] else "-",
        "yes" if answer["trusted"] else "no",
        ("secure" if secure[0] else "insecure") if secure else "-",
        " ".join(dict.fromkeys(answer["warning_codes"])),
        record["advice"]["reason"] if record["advice"] else "",
    ]
