"""Stores copies of a run's input files, with any credentials removed."""

import json
import re
from collections.abc import Mapping
from pathlib import PurePosixPath

import yaml

from .layout import safe_name
from .manifest import sha256
from .objects import Store

LOGIN = r"(?:(?<=://)|(?<=^//))"
# Matches up to the ? after a URL, or after a file name that is relative to a URL.
QUERY = r"(//[^?\n]*|\.\w+)\?"
# The same loader as for the study, since the C one accepts more tabs than the Python one.
LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def without_credentials(study: bytes, text: str) -> bytes:
    """Returns the study file with the login and query removed from every URL, even in comments.

    `text` is the decoded file. A file with nothing to remove is returned unchanged.
    """
    text = original = text.replace("\xa0", " ")
    # Values are examined as YAML parses them, since a quoted one may hold spaces, escapes and line
    # breaks.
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
    """Stores each file under its hash, and returns its location, size and shortened hash."""
    kept = []
    for location, content in files.items():
        checksum = sha256(content)[:12]
        key = f"{folder}/{checksum}-{safe_name(PurePosixPath(location).name)}"
        if not store.exists(key):
            store.write(key, content)
        kept.append((location, len(content), checksum))
    return kept
