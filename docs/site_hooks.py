"""MkDocs hooks that make a site of pages which are also read in the repository.

They use the README as the home page, publish the repository's files that pages link to, and turn
the study file's JSON Schema into tables.
"""

import inspect
import json
import posixpath
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from gridmargin.cli.main import main

DOCS = Path(__file__).resolve().parent
LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
STUDY_KEYS = "<!-- The tables of keys are inserted here. -->"
TYPES = {"string": "text", "integer": "whole number", "boolean": "true or false"}
BOUNDS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
# A section is headed by its key, except for these, which several keys share.
HEADINGS = {
    "Table": "a table of values",
    "TableFile": "a table of measurements or tags",
    "Uncertain": "`uncertainty.wind`, `.solar` and `.load`",
    "Region": "a flowgate's `source` and `sink`",
}

Schema = dict[str, Any]


def on_config(config: MkDocsConfig) -> None:
    fence_examples(main)


def on_files(files: Files, config: MkDocsConfig) -> None:
    files.append(File.generated(config, "index.md", abs_src_path=str(DOCS.parent / "README.md")))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            source = linked_file(page, link)
            if source.is_file() and site_path(source) not in files.src_uris:
                files.append(File.generated(config, site_path(source), abs_src_path=str(source)))


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    def in_site(link: re.Match[str]) -> str:
        folder = posixpath.dirname(page.file.src_uri) or "."
        return posixpath.relpath(site_path(linked_file(page.file, link[0])), folder)

    markdown = LINK.sub(in_site, markdown)
    markdown = re.sub(r"^(```\w+) test.*", r"\1", markdown, flags=re.MULTILINE)
    if STUDY_KEYS in markdown:
        schema = json.loads((DOCS / "study.schema.json").read_text(encoding="utf-8"))
        markdown = markdown.replace(STUDY_KEYS, "\n".join(key_tables(schema)))
    return markdown


def linked_file(page: File, link: str) -> Path:
    return (Path(str(page.abs_src_path)).parent / link).resolve()


def site_path(source: Path) -> str:
    """Where a file of the repository is in the site. One from outside docs/ is shown as text."""
    if source.is_relative_to(DOCS):
        return source.relative_to(DOCS).as_posix()
    path = source.relative_to(DOCS.parent).as_posix()
    return "index.md" if path == "README.md" else f"repository/{path}.txt"


def fence_examples(command: click.Command) -> None:
    """Makes a code block of each paragraph of the help that click is told not to rewrap."""

    def fenced(paragraph: re.Match[str]) -> str:
        title, body = paragraph[1] or "", textwrap.dedent(paragraph[2]).rstrip()
        return f"{title}\n```text\n{body}\n```\n"

    text = inspect.cleandoc(command.help or "")
    command.help = re.sub("\b\n(.*:\n)?((?:.+\n?)+)", fenced, text)
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            if subcommand := command.get_command(context, name):
                fence_examples(subcommand)


def key_tables(schema: Schema) -> Iterator[str]:
    """One table for each section of the study file, with the keys spelt as a user writes them."""
    sections: list[tuple[str, str, Schema]] = [("The top level", "", schema)]
    headings: dict[str, str] = {}

    def value_of(key: str, field: Schema) -> str:
        if "$ref" in field:
            name = field["$ref"].rpartition("/")[2]
            if name not in headings:
                headings[name] = f"Keys of {HEADINGS.get(name, f'`{key}`')}"
                sections.append((headings[name], f"{key}.", schema["$defs"][name]))
            anchor = re.sub(r"[^\w -]", "", headings[name].lower()).replace(" ", "-")
            return f"[section](#{anchor})"
        if "enum" in field:
            return ", ".join(f"`{choice}`" for choice in field["enum"])
        if "anyOf" in field:
            choices = [each for each in field["anyOf"] if each.get("type") != "null"]
            return " or ".join(dict.fromkeys(value_of(key, each) for each in choices))
        if field["type"] == "array":
            item = field.get("items") or field["prefixItems"][0]
            return f"list ({value_of(key, item)})"
        if field["type"] == "object":
            return f"mapping (name: {value_of(f'{key}.NAME', field['additionalProperties'])})"
        if isinstance(field["type"], list):  # a name, which may be written as a number
            return "text"
        bounds = [f"{sign}&nbsp;{field[word]:g}" for word, sign in BOUNDS.items() if word in field]
        return ", ".join([TYPES.get(field["type"], field["type"]), *bounds])

    for heading, prefix, section in sections:  # `value_of` appends those that it comes upon
        yield f"## {heading}\n\n{section['description']}\n"
        yield "| Key | Meaning | Value | Default |\n|---|---|---|---|"
        for key, field in section["properties"].items():
            if key in section.get("required", ()):
                default = "required"
            elif field.get("default") in (None, [], {}):
                default = ""
            else:
                default = f"`{json.dumps(field['default'])}`".replace('"', "")
            own_section = schema["$defs"].get(field.get("$ref", "").rpartition("/")[2], {})
            meaning = " ".join((own_section | field).get("description", "").split())
            yield f"| `{key}` | {meaning} | {value_of(prefix + key, field)} | {default} |"
        yield ""
