"""Parses YAML into plain lists, mappings and text, and records the line of each key."""

from dataclasses import dataclass, field
from typing import Any

import yaml

from ..common.errors import InputError
from ..tables import limits
from ..tables.names import name_key, quote, tidy

KeyPath = tuple[str | int, ...]
# These limits are far above any real study. They stop a damaged file from exhausting memory.
MOST_STUDY_BYTES = 2**20
MOST_STUDY_DEPTH = 20
MOST_STUDY_VALUES = 200_000  # Counted with every YAML alias expanded.
MERGE = "tag:yaml.org,2002:merge"
NULL = "tag:yaml.org,2002:null"
Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass
class Document:
    """A parsed YAML file.

    Scalars are kept as text, because YAML would read the area NO as false, and the bus 010 as 8.
    """

    name: str
    content: Any = None
    lines: dict[KeyPath, int] = field(default_factory=dict)
    problems: list[tuple[int, str]] = field(default_factory=list)  # Each with its line number.
    values: int = 0  # How many values have been converted so far.

    def line_of(self, path: KeyPath) -> int:
        """Returns the line of a key or, if the key is absent, of the nearest enclosing section."""
        while path and path not in self.lines:
            path = path[:-1]
        return self.lines.get(path, 1)

    def convert(self, node: yaml.Node, path: KeyPath, depth: int) -> Any:
        self.values += 1
        limits.refuse_above(MOST_STUDY_DEPTH, depth, "levels of nesting", self.name)
        limits.refuse_above(MOST_STUDY_VALUES, self.values, "values, counting aliases", self.name)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth)
        if isinstance(node, yaml.SequenceNode):
            for position, item in enumerate(node.value):
                self.lines[(*path, position)] = item.start_mark.line + 1
            return [self.convert(v, (*path, i), depth + 1) for i, v in enumerate(node.value)]
        return None if node.tag == NULL else node.value

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        stated: dict[str, Any] = {}
        first_lines: dict[str, int] = {}
        for key, value in sorted(node.value, key=lambda pair: pair[0].tag != MERGE):
            line = key.start_mark.line + 1
            if key.tag == MERGE:
                for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if isinstance(part, yaml.MappingNode):
                        merged = self.convert(part, path, depth + 1) | merged
                    else:
                        self.problems.append((line, "<< must refer to a mapping"))
            elif not isinstance(key, yaml.ScalarNode):
                self.problems.append((line, "a key must be text; quote a value that has { or ["))
            elif (first := first_lines.get(name_key(key.value))) is not None:
                self.problems.append((line, f"{quote(key.value)} is already on line {first}"))
            else:
                name = key.value.strip() if path[-1:] != ("columns",) else tidy(key.value)
                first_lines[name_key(name)] = self.lines[(*path, name)] = line
                stated[name] = self.convert(value, (*path, name), depth + 1)
        return merged | stated


def read_document(text: str, name: str) -> Document:
    """Parses a study's text. Invalid YAML is an `InputError` that gives the line and a hint."""
    document = Document(name)
    try:
        _refuse_deep_nesting(text, name)
        root = yaml.compose(text, Loader)
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, name)) from None
    except yaml.reader.ReaderError:
        raise InputError(
            f"{name}: holds control characters, so it is not a YAML file. Save the study as "
            "plain text."
        ) from None
    if root is not None:
        document.content = document.convert(root, (), 1)
    return document


def _refuse_deep_nesting(text: str, name: str) -> None:
    """Checks the depth with the iterative parser, since composing the document is recursive."""
    depth = 0
    for event in yaml.parse(text, Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        limits.refuse_above(MOST_STUDY_DEPTH, depth, "levels of nesting", name)


def _syntax_message(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    mark = error.problem_mark or error.context_mark
    number = mark.line if mark else 0
    line = "".join(text.split("\n")[number : number + 1])
    cause = error.problem or "cannot be parsed"
    if error.context and error.context_mark:
        cause += f" ({error.context} that starts on line {error.context_mark.line + 1})"
    if "\t" in line:
        cause += "; indent with spaces, not tabs"
    elif "*" in line or "{date}" in line:
        cause += "; put quotes around a value that holds * or {date}"
    elif "\\" in line:
        cause += "; write a path with / or in single quotes"
    return f"{name}, line {number + 1}: not valid YAML: {cause}"
