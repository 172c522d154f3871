"""The copies of a run's input files, which hold no credentials."""

import json
import re
from collections.abc import Mapping
from pathlib import PurePosixPath

import yaml

from .layout import safe_name
from .manifest import sha256
from .objects import Store

LOGIN = r"(?:(?<=://)|(?<=^//))"
QUERY = r"(//[^?\n]*|\.\w+)\?"  # after a URL, or after a file's name that is relative to one
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)  # as the study is read: it allows more tabs


def without_credentials(study: bytes, text: str) -> bytes:
    """A study file with no login or query in any URL, be it in a value or in a comment.

    `text` is the file decoded. A file with nothing to hide is given back as it is.
    """
    text = original = text.replace("\xa0", " ")
    # Values as YAML reads them, since a quoted one may hold spaces, escapes and line breaks.
    for token in reversed([t for t in yaml.scan(text, LOADER) if isinstance(t, yaml.ScalarToken)]):
        value = re.sub(rf"{LOGIN}.*@", "", token.value, flags=re.DOTALL)
        value = re.sub(rf"{QUERY}.+", r"\1", value, flags=re.DOTALL)
        if value != token.value:
            start, end = token.start_mark.index, token.end_mark.index
            ending = "\n" if token.style in ("|", ">") else ""
            text = text[:start] + json.dumps(value, ensure_ascii=False) + ending + text[end:]
    text = re.sub(rf"{LOGIN}\S*@", "", text)
    text = re.sub(rf"{QUERY}\S+=\S*", r"\1", text)
    return study if text == original else text.encode()


def keep_copies(
    store: Store, folder: str, files: Mapping[str, bytes]
) -> list[tuple[str, int, str]]:
    """Stores each file under its hash. Gives its location, its size and the start of that hash."""
    kept = []
    for location, content in files.items():
        checksum = sha256(content)[:12]
        key = f"{folder}/{checksum}-{safe_name(PurePosixPath(location).name)}"
        if not store.exists(key):
            store.write(key, content)
        kept.append((location, len(content), checksum))
    return kept
