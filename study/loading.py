"""Reads a study file and reports all of its problems at once. Also supplies a new study's files."""

import json
import re
import unicodedata
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..common.built_in import BUILT_IN_STUDY
from ..common.errors import InputError
from ..tables.encoding import WINDOWS, decode, find_encoding
from ..tables.names import count, quote, suggest
from ..tables.sources import Sources, redacted_location
from .document import MOST_STUDY_BYTES, Document, KeyPath, read_document
from .schema import Study

BUILT_IN_FOLDER = Path(__file__).parent / "builtin"
STUDY_FILE = "study.yaml"
FORMAT_VERSION = 1
MOST_PROBLEMS_SHOWN = 50


def load_study(
    reference: str, sources: Sources | None = None, warnings: list[str] | None = None
) -> Study:
    """Reads a study file. The locations of the files that it names are resolved against its own.

    Args:
        reference: A path or URL, a folder that holds study.yaml, or the built-in study's name.
        sources: Keeps the file's content, so that a run can store it.
        warnings: Is appended to.
    """
    location = _locate(str(reference))
    name = redacted_location(location)
    content = (sources or Sources()).read(location, MOST_STUDY_BYTES)
    # Text pasted from a web page or typed on a Mac can look the same but have other code points.
    text = unicodedata.normalize("NFC", decode(content, name)).replace("\xa0", " ")
    document = read_document(text, name)
    if not isinstance(document.content, dict):
        raise InputError(
            f"{name}: is not a study, which has the keys `name`, `network` and `flowgates`. "
            "`gridmargin init DIR` writes one to start from."
        )
    version = str(document.content.get("format_version"))
    if version.isdecimal() and float(version) > FORMAT_VERSION:
        raise InputError(
            f"{name}: has format_version {version}, which needs a newer gridmargin. Upgrade "
            "gridmargin."
        )

    problems = [*document.problems, *_missing_network(document), *submodel_problems(document)]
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


def _missing_network(document: Document) -> Iterator[tuple[int, str]]:
    dispatch = document.content.get("dispatch")
    has_cases = isinstance(dispatch, dict) and dispatch.get("cases")
    if document.content.get("network") is None and not has_cases:
        yield (
            document.line_of(("network",)),
            "network: is required, unless `dispatch.cases` is given",
        )


def _line_in_flowgate(document: Document, flowgate: str, entry: tuple[str, int]) -> int:
    return document.line_of(("flowgates", flowgate, *entry))


def _locate(reference: str) -> str:
    if reference == BUILT_IN_STUDY:
        return str(BUILT_IN_FOLDER / STUDY_FILE)
    in_folder = Path(reference) / STUDY_FILE
    try:
        return str(in_folder) if reference and in_folder.is_file() else reference
    except OSError:  # Reading the file will report the cause.
        return reference


# The files of a new study, and the JSON Schema that editors check it against.


SCHEMA_FILE = "study.schema.json"
DIALECT = "https://json-schema.org/draft/2020-12/schema"


def json_schema() -> str:
    """Returns the JSON Schema of the study file, as text."""
    schema = {"$schema": DIALECT, **Study.model_json_schema()}
    return json.dumps(schema, indent=2, ensure_ascii=False) + "\n"


def template_files() -> dict[str, bytes]:
    """Returns the files that `gridmargin init` writes, by name."""
    paths = [path for path in sorted(BUILT_IN_FOLDER.iterdir()) if path.is_file()]
    return {path.name: path.read_bytes() for path in paths} | {SCHEMA_FILE: json_schema().encode()}


# The messages for a study file's problems, each with its line.


EXPECTED = {
    "dict_type": "must be a mapping of `key: value`",
    "model_type": "must be a mapping of `key: value`",
    "list_type": "must be a list, such as [a, b]",
    "string_type": "must be text",
    "float_type": "must be a number",
    "float_parsing": "must be a number, such as 0.5",
    "int_type": "must be a whole number",
    "int_parsing": "must be a whole number",
    "bool_parsing": "must be true or false",
    "too_short": "must not be empty",
    "string_too_short": "must not be empty",
}


def schema_problems(error: ValidationError, document: Document) -> Iterator[tuple[int, str]]:
    for details in error.errors():
        path = tuple(part for part in details["loc"] if part != "[key]")
        dotted = ".".join(part for part in path if isinstance(part, str))
        where = dotted if dotted.isprintable() and len(dotted) < 200 else quote(dotted)
        yield document.line_of(path), f"{where}: {_cause(details, path)}"


def _cause(details: ErrorDetails, path: KeyPath) -> str:
    kind, given = details["type"], details["input"]
    if kind == "extra_forbidden":
        keys = _keys_at(path[:-1])
        return "unknown key" + (suggest(str(path[-1]), keys) or f"; known are {', '.join(keys)}")
    if kind == "missing":
        return "is required"
    if kind == "value_error":
        return details["msg"].removeprefix("Value error, ")
    cause = EXPECTED.get(kind, details["msg"].replace("Input should", "must"))
    if given is None:
        return f"{cause}, but has no value"
    # A URL is never quoted, because it may hold a password.
    quotable = isinstance(given, str) and given and "://" not in given
    return f"{cause}, not {quote(given)}" if quotable else cause


def _keys_at(path: KeyPath) -> list[str]:
    """Returns the keys that the section at this path accepts."""
    model: type[BaseModel] = Study
    parts = iter(path)
    for part in parts:
        field = model.model_fields.get(str(part))
        model = next(_models_in(field.annotation), model) if field else model
        if part == "flowgates":
            next(parts, None)  # Skip the flowgate's name.
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def submodel_problems(document: Document) -> Iterator[tuple[int, str]]:
    """Yields the unknown flowgates in `submodels`. This works even if other keys are invalid."""
    flowgates, submodels = document.content.get("flowgates"), document.content.get("submodels")
    if not isinstance(flowgates, dict) or not isinstance(submodels, dict):
        return
    unknown = [
        (submodel, position, flowgate)
        for submodel, members in submodels.items()
        for position, flowgate in enumerate(members if isinstance(members, list) else [])
        if isinstance(flowgate, str) and flowgate.strip() not in flowgates
    ]
    for submodel, position, flowgate in unknown[:50]:
        cause = f"there is no flowgate {quote(flowgate)}{suggest(flowgate, flowgates)}"
        line = document.line_of(("submodels", submodel, position))
        yield line, f"submodels: in {quote(submodel)}, {cause}"
