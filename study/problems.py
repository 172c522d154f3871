"""Turning what is wrong with a study file into sentences, each with its line."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from ..tables.names import quote, suggest
from .document import Document, Path
from .schema import Study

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


def _cause(details: ErrorDetails, path: Path) -> str:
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
    # A URL in the wrong place may hold a password.
    quotable = isinstance(given, str) and given and "://" not in given
    return f"{cause}, not {quote(given)}" if quotable else cause


def _keys_at(path: Path) -> list[str]:
    """The keys that the section at this path takes."""
    model: type[BaseModel] = Study
    parts = iter(path)
    for part in parts:
        field = model.model_fields.get(str(part))
        model = next(_models_in(field.annotation), model) if field else model
        if part == "flowgates":
            next(parts, None)  # the flowgate's own name
    return list(model.model_fields)


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def submodel_problems(document: Document) -> Iterator[tuple[int, str]]:
    """Checked on the document, so that it is reported even when the schema fails too."""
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
