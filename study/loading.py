"""Reading a study file, and reporting all that is wrong with it at once."""

import re
import unicodedata
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from ..common.built_in import BUILT_IN_STUDY
from ..common.errors import InputError
from ..tables.encoding import WINDOWS, decode, find_encoding
from ..tables.names import count, quote
from ..tables.sources import Sources, shown
from .document import MOST_STUDY_BYTES, Document, read_document
from .problems import schema_problems, submodel_problems
from .schema import Study

BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
STUDY_FILE = "study.yaml"
FORMAT_VERSION = 1
MOST_PROBLEMS_SHOWN = 50


def load_study(
    reference: str, sources: Sources | None = None, warnings: list[str] | None = None
) -> Study:
    """The study at a path or URL, or the built-in one. Its files' locations come out resolved."""
    location = _locate(str(reference))
    name = shown(location)
    content = (sources or Sources()).read(location, MOST_STUDY_BYTES)
    # Text pasted from a web page or typed on a Mac looks the same, and must read the same.
    text = unicodedata.normalize("NFC", decode(content, name)).replace("\xa0", " ")
    document = read_document(text, name)
    if not isinstance(document.content, dict):
        raise InputError(
            f"{name}: is not a study, which has the keys `name`, `network` and `flowgates`. "
            "`gridmargin init DIR` writes one to start from."
        )
    version = str(document.content.get("format_version"))
    if version.isdecimal() and float(version) > FORMAT_VERSION:
        raise InputError(f"{name}: has format_version {version}, which needs a newer gridmargin")

    problems = [*document.problems, *submodel_problems(document)]
    try:
        study = Study.model_validate(document.content, context={"study": location})
    except ValidationError as error:
        problems += schema_problems(error, document)
    if problems:
        lines = [f"  line {line}: {cause}" for line, cause in sorted(problems)]
        heading = f"{name} has {count(len(lines), 'problem')}:"
        raise InputError("\n".join([heading, *lines[:MOST_PROBLEMS_SHOWN]]))
    for key, flowgate in study.flowgates.items():
        flowgate.note_lines(partial(_line_in_flowgate, document, key))
    foreign = re.search(r"[^'\s]{0,30}[^\x00-\x7f][^'\s]*", str(document.content))
    if warnings is not None and foreign and find_encoding(content) == WINDOWS:
        warnings.append(
            f"{name}: is not UTF-8, and was read as {WINDOWS}. If {quote(foreign[0])} is garbled, "
            "save the file as UTF-8."
        )
    return study


def _line_in_flowgate(document: Document, flowgate: str, entry: tuple[str, int]) -> int:
    return document.line_of(("flowgates", flowgate, *entry))


def _locate(reference: str) -> str:
    if reference == BUILT_IN_STUDY:
        return str(BUILT_IN_FOLDER / STUDY_FILE)
    in_folder = Path(reference) / STUDY_FILE
    try:
        return str(in_folder) if reference and in_folder.is_file() else reference
    except OSError:  # reading it will say why
        return reference
