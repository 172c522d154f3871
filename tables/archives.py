"""Tables that are packed in a zip or with gzip."""

import gzip
import io
import zipfile
import zlib
from fnmatch import fnmatchcase
from pathlib import PurePosixPath

from ..common.errors import InputError
from . import limits
from .names import listing, name_key, quote

MOST_MEMBERS = 1000
_BESIDE_TABLES = (".pdf", ".doc", ".docx", ".md", ".html", ".xsd")


def is_archive(content: bytes) -> bool:
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\x1f\x8b")
    try:
        return "xl/workbook.xml" not in zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, UnicodeError):
        return b"xl/" not in content


def unpack(content: bytes, name: str, wanted: str | None, size: limits.Size) -> dict[str, bytes]:
    """The files by name, or those that fit the pattern `wanted`. A gzip's one file has no name."""
    try:
        if content.startswith(b"\x1f\x8b"):
            stream, unpacked = gzip.GzipFile(fileobj=io.BytesIO(content)), 0
            while chunk := stream.read(2**22):  # counted first, since gzip states no true size
                size.refuse_bytes(unpacked := unpacked + len(chunk), name, "bytes when unpacked")
            return {"": gzip.decompress(content)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = _members(archive, name, wanted)
            limits.refuse_above(MOST_MEMBERS, len(members), "files", name)
            size.refuse_bytes(sum(m.file_size for m in members), name, "bytes when unpacked")
            return {member.filename: archive.read(member) for member in members}
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError, ValueError) as error:
        raise InputError(f"{name}: is not a readable archive ({error})") from None


def _members(archive: zipfile.ZipFile, name: str, wanted: str | None) -> list[zipfile.ZipInfo]:
    members = [m for m in archive.infolist() if not m.is_dir() and _may_be_table(m.filename)]
    if not members:
        raise InputError(f"{name}: is an archive with no table in it")
    if wanted is None:
        return sorted(members, key=lambda member: member.filename)
    patterns = (name_key(wanted), f"*/{name_key(wanted)}")
    chosen = [m for m in members if any(fnmatchcase(name_key(m.filename), p) for p in patterns)]
    if not chosen:
        names = listing([member.filename for member in members])
        raise InputError(f"{name}: has no file {quote(wanted)} for `member`, but {names}")
    return chosen


def _may_be_table(filename: str) -> bool:
    path = PurePosixPath(filename.lower())
    hidden = path.name.startswith((".", "readme", "license", "licence")) or "__macosx" in path.parts
    return not hidden and path.suffix not in _BESIDE_TABLES
