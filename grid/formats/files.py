"""Zips and XML from outside: read in memory, within limits, and with no outside entity."""

import codecs
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from ...common.errors import InputError
from ...tables.limits import refuse_above

MOST_UNPACKED_BYTES = 2**30
MOST_FILES = 1000
SUFFIXES = (".xml", ".rdf", ".xiidm", ".iidm", ".uct", ".zip")
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError)


def zip_folder(folder: Path) -> bytes:
    """A folder's network files as one zip, whose bytes depend only on their names and contents."""
    try:
        paths = [path for path in folder.rglob("*") if _wanted(str(path.relative_to(folder)))]
        paths = [path for path in paths if path.is_file()]
        refuse_above(MOST_FILES, len(paths), "files", str(folder))
        size = sum(path.stat().st_size for path in paths)
        refuse_above(MOST_UNPACKED_BYTES, size, "bytes", str(folder))
        files = {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    return zipped(files, zipfile.ZIP_DEFLATED)


def zipped(files: dict[str, bytes], method: int = zipfile.ZIP_STORED) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in sorted(files):
            archive.writestr(zipfile.ZipInfo(name), files[name], method)
    return buffer.getvalue()


def unzipped(content: bytes, name: str) -> dict[str, bytes]:
    """The network files in a zip, and in the zips that it holds, as profiles are often sent."""
    files: dict[str, bytes] = {}
    count = size = 0
    waiting = [("", content)]
    while waiting:
        outer, content = waiting.pop()
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for member in filter(lambda member: _wanted(member.filename), archive.infolist()):
                    count, size = count + 1, size + member.file_size
                    refuse_above(MOST_FILES, count, "files", name)
                    refuse_above(MOST_UNPACKED_BYTES, size, "bytes unpacked", name)
                    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                        raise RuntimeError("only deflate is read")  # the others have no bound
                    with archive.open(member) as stream:
                        data = stream.read(member.file_size)
                    if member.filename.lower().endswith(".zip"):
                        waiting.append((f"{outer}{member.filename}/", data))
                    else:
                        files[outer + member.filename] = data
        except (*DAMAGED, RuntimeError) as error:  # the last, if it is encrypted
            raise InputError(f"{name}: not a readable zip: {error}") from None
    return files


def check_xml(content: bytes, place: str) -> None:
    """Refuses a document type, which is the only place where XML can declare an entity."""
    try:
        next(iterparse(io.BytesIO(content), ("start",), forbid_dtd=True))
    except DefusedXmlException:
        raise InputError(
            f"{place}: has a DOCTYPE, which could name outside entities. Remove it."
        ) from None
    except (ParseError, StopIteration, ValueError, LookupError) as error:
        raise InputError(f"{place}: not valid XML: {error}") from None


def _wanted(name: str) -> bool:
    path = PurePosixPath(name)
    hidden = path.name.startswith(".") or "__MACOSX" in path.parts
    return path.suffix.lower() in SUFFIXES and not hidden


# The text of a network file, whichever program or system saved it.


def decoded(content: bytes) -> str:
    """With a line feed at each line's end."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
