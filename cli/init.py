"""gridmargin init: a study to start from."""

import shlex
from pathlib import Path

import click

from ..common.errors import InputError
from .options import json_option
from .output import print_json, write_file
from .processes import program


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@json_option
def init(folder: Path, as_json: bool) -> None:
    """Write an example study to the folder DIR, for you to edit.

    The example is the built-in 39-bus study, which runs as it is for any date. No file is ever
    overwritten.

    \b
    Example:
      gridmargin init my-study
    """
    from ..study.loading import STUDY_FILE, template_files

    files = {folder / name: content for name, content in template_files().items()}
    try:
        present = [path.name for path in files if path.exists() or path.is_symlink()]
    except OSError as error:
        raise InputError(f"{folder}: cannot be used: {error.strerror}") from None
    if present:
        raise InputError(
            f"{folder}: already has {', '.join(present)}, so nothing was written. "
            "Name another folder."
        )
    for path, content in files.items():
        write_file(path, content)
    study = str(folder / STUDY_FILE)
    if as_json:
        print_json({"study": study, "files": [str(path) for path in files]})
        return
    click.echo(f"Wrote {', '.join(path.name for path in files)} to {folder}.")
    click.echo(f"Next: {program()} check {shlex.quote(study)}")
