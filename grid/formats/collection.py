"""Lists the files in a folder, zip or pattern, and reads them one at a time.

Listing a file takes only its first bytes, which give its format and the time that it states. So the
cases of one day can be picked from a folder that holds a year of them.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ...common.errors import InputError, MissingInputError
from ...tables.limits import LimitError, refuse_above
from ...tables.sources import Sources
from . import files
from .cgmes_profiles import ProfileHeader, read_header

# These bounds protect against a wrong path or a zip bomb. They are judgements.
MOST_LISTED_FILES = 50_000
MOST_ZIP_DEPTH = 4
MOST_BYTES_UNPACKED = 16 * 2**30  # of all the files that are read from one source
CASE_DATE = re.compile(r"""\bcaseDate\s*=\s*["']([^"']+)""")


@dataclass(frozen=True)
class Member:
    """One file of a collection.

    Attributes:
        name: What messages call it.
        location: The path or URL of the file, or of the outermost zip that holds it.
        inner: Its path in that zip, and in any zips inside that one.
        format: The usual suffix of its format, or None if it is not recognised as a network.
        time: The time that its first bytes state, in ISO 8601.
        header: Its model description, if it is a CGMES profile.
    """

    name: str
    location: str
    inner: tuple[str, ...]
    format: str | None
    time: str | None = None
    header: ProfileHeader | None = None


class Collection:
    """The files at a source.

    Args:
        source: A path, URL, folder or glob pattern, or a file's content.
        name: What messages call the source.
        sources: Keeps each file that is read in full, so that a run can store it.
    """

    def __init__(self, source: str | bytes, name: str, sources: Sources | None = None) -> None:
        self._source, self._name, self._sources = source, name, sources
        self._last_read = ("", source) if isinstance(source, bytes) else None
        self._listed = self._unpacked = 0

    def members(self) -> Iterator[Member]:
        """Yields each file in order of name. A zip is replaced by the files in it."""
        source = self._source
        if isinstance(source, bytes) or "://" in source:
            if isinstance(source, str) and source.startswith("s3://") and _is_listing(source):
                raise InputError(f"{self._name}: S3 folders and patterns are not read. Name a zip.")
            location = "" if isinstance(source, bytes) else source
            yield from self._list(io.BytesIO(self._fetch(location)), self._name, location, ())
            return
        several = is_folder_or_pattern(source)
        for path in self._paths(source) if several else [Path(source).expanduser()]:
            # Either it is a pipe, or reading it raises an error that says what is wrong.
            if not path.is_file():
                stream: IO[bytes] = io.BytesIO(self._fetch(str(path)))
            else:
                try:
                    stream = path.open("rb")
                except OSError as error:
                    raise InputError(f"{path}: cannot be read: {error.strerror}") from None
            with stream:
                yield from self._list(stream, str(path) if several else self._name, str(path), ())

    def read(self, member: Member) -> bytes:
        """A member's content, out of its zips and any gzip."""
        content = self._fetch(member.location)
        for path in member.inner:
            with files.opened_zip(files.gunzipped(content, member.name), member.name) as archive:
                content = files.read_member(archive, archive.getinfo(path), member.name)
        content = files.gunzipped(content, member.name)
        self._count_unpacked(len(content))
        return content

    def _paths(self, source: str) -> list[Path]:
        place, paths = Path(source).expanduser(), set()
        pattern = re.sub(r"\*\*+(?=[^/])|(?<=[^/*])\*\*+", "*", str(place)).lstrip("/")
        for match in [place] if place.is_dir() else Path(place.anchor).glob(pattern):
            if match != place and match.name.startswith("."):
                continue
            for path in match.rglob("*") if match.is_dir() else [match]:
                if path.is_file() and not files.is_hidden(path.relative_to(match).as_posix()):
                    paths.add(path)
                    refuse_above(MOST_LISTED_FILES, len(paths), "files", self._name)
        if not paths:
            cause = "the folder is empty" if place.is_dir() else "no file matches this pattern"
            raise MissingInputError(f"{self._name}: {cause}")
        return sorted(paths)

    def _list(
        self, stream: IO[bytes], name: str, location: str, inner: tuple[str, ...]
    ) -> Iterator[Member]:
        self._listed += 1
        refuse_above(MOST_LISTED_FILES, self._listed, "files", self._name)
        head, suffix = files.unpacked_head(stream), files.suffix_of(name)
        # A workbook or document is technically a zip too, but is not opened.
        if not head.startswith(files.ZIP_MARK) or (suffix != "zip" and name != self._name):
            yield _describe(head, name, location, inner)
            return
        refuse_above(MOST_ZIP_DEPTH, len(inner) + 1, "zips, one inside another", self._name)
        stream.seek(0)
        if stream.read(2) == files.GZIP_MARK or inner:  # a zip needs random access
            stream.seek(0)
            content = stream.read(files.MOST_NETWORK_BYTES + 1)
            refuse_above(files.MOST_NETWORK_BYTES, len(content), "bytes", name)
            stream = io.BytesIO(content := files.gunzipped(content, name))
            self._count_unpacked(len(content))
        try:
            with files.opened_zip(stream, name) as archive:
                if len(set(archive.namelist())) < len(archive.namelist()):
                    raise LimitError(
                        f"{name}: holds two files of one name. Make the zip again without "
                        "duplicates"
                    )
                for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                    if not entry.is_dir() and not files.is_hidden(entry.filename):
                        with files.open_member(archive, entry) as opened:
                            path = (*inner, entry.filename)
                            yield from self._list(opened, f"{name}, {path[-1]}", location, path)
        except LimitError:
            raise
        # A damaged zip is reported only if it is read, since it may belong to another day.
        except InputError:
            yield Member(name, location, inner, "zip")

    def _fetch(self, location: str) -> bytes:
        if self._last_read is None or self._last_read[0] != location:
            content = (self._sources or Sources()).read(location, files.MOST_NETWORK_BYTES)
            self._last_read = location, content
        return self._last_read[1]

    def _count_unpacked(self, size: int) -> None:
        self._unpacked += size
        refuse_above(MOST_BYTES_UNPACKED, self._unpacked, "bytes unpacked", self._name)


def is_folder_or_pattern(source: str) -> bool:
    if "://" in source:
        return False
    path = Path(source).expanduser()
    try:
        return path.is_dir() or (not path.exists() and bool(re.search(r"[*?[]", source)))
    except (OSError, ValueError):  # The error is reported when the source is read.
        return False


def _is_listing(url: str) -> bool:
    return url.endswith("/") or "*" in url


def _describe(head: bytes, name: str, location: str, inner: tuple[str, ...]) -> Member:
    suffix, found = files.suffix_of(name), files.format_of_content(head)
    if found == "rdf":
        header = read_header(files.decoded(head), name)
        return Member(name, location, inner, found, header.time, header)
    case_date = CASE_DATE.search(files.decoded(head)) if found == "xiidm" else None
    if suffix in files.NETWORK_SUFFIXES:
        found = suffix
    return Member(name, location, inner, found, case_date[1] if case_date else None)
