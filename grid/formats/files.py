"""Network files as bytes: which format they are in, and unpacking them within limits.

Everything is unpacked in memory, and no format's library is imported here.
"""

import codecs
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, iterparse

from ...common.errors import InputError
from ...common.wording import listed
from ...tables.limits import refuse_above
from ...tables.sources import Sources, redacted_location

# These bounds protect against wrong or hostile files. They are judgements.
MOST_NETWORK_BYTES = 2**30  # of one network, both as it is stored and unpacked
MOST_FILES = 1000  # of one network
HEAD_BYTES = 2**16  # the start of a file, from which its format is recognised
# Larger files get a quick check, since a reader may be slow to reject them.
LARGE_FILE_BYTES = 2**20
MOST_NUL_BYTES = 1000  # some programs pad a text file with a few

ZIP_MARK, GZIP_MARK = b"PK\x03\x04", b"\x1f\x8b"
# A format is identified by its usual suffix. These suffixes are used only for networks.
NETWORK_SUFFIXES = ("m", "mat", "raw", "rawx", "xiidm", "iidm", "uct", "ucte")
SHARED_SUFFIXES = ("json", "xml", "rdf", "zip")
POWSYBL_FILES = ("xml", "rdf", "xiidm", "iidm", "uct", "ucte")
# How each format begins, as a pattern for the start of its text.
BEGINNINGS = {
    "mat": r"MATLAB \d\.\d MAT-file",
    "json": r'\s*\{(?s:.*?)"pandapowerNet"',
    "rawx": r'\s*\{(?s:.*?)"caseid"\s*:',
    "xiidm": r"\s*<(?s:.*?)/schema/iidm/",
    "rdf": r"\s*<(?s:.*?)iec\.ch/TC57/",
    "uct": r"\s*##[CN]",
    "raw": r"\s*(?:@!.*\n\s*)*[01][ \t,]+\d[\d.]*(?:[ \t,]+(?:29|3\d)\b|[ \t]*/)",
    "m": r"(?:[ \t]*(?:[%#].*)?\n)*[ \t]*(?:function\b.*=|mpc\.\w+\s*=)",
}
# Text that every valid file of a format has near its start.
REQUIRED_TEXT = {
    "m": r"function|baseMVA|mpc\.",
    "raw": r"\A\s*(?:@!.*\n\s*)*[-\d,]",
    "rawx": r'\A\s*\{(?s:.*?)"(?:network|general)"',
    "json": r'\A\s*\{(?s:.*?)(?:pandapower|DataFrame|"bus")',
    **dict.fromkeys(("xml", "xiidm", "iidm"), r"\A\s*<(?s:.*?)xmlns"),
    **dict.fromkeys(("uct", "ucte"), "##"),
}
DAMAGED = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, RuntimeError)


def suffix_of(name: str) -> str:
    """The suffix that tells a file's format, in lower case: `raw` for grid.RAW.gz."""
    path = name.partition("?")[0] if "://" in name else name
    return path.lower().removesuffix(".gz").rpartition(".")[2]


def format_of_content(head: bytes) -> str | None:
    """The format whose files begin as `head` does, or None if it is not a network's beginning."""
    text = decoded(head[:HEAD_BYTES])
    return next((suffix for suffix, start in BEGINNINGS.items() if re.match(start, text)), None)


def unpacked_head(stream: IO[bytes]) -> bytes:
    """The start of a file, unpacked if it is gzipped. It is empty if the gzip is damaged."""
    head = stream.read(HEAD_BYTES)
    if not head.startswith(GZIP_MARK):
        return head
    try:
        return zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(head, HEAD_BYTES)
    except zlib.error:
        return b""


def is_network_file(location: str, sources: Sources) -> bool:
    """Returns whether a path or URL is a network and not a study. Either may be JSON."""
    if (suffix := suffix_of(location)) != "json":
        return suffix in (*NETWORK_SUFFIXES, *SHARED_SUFFIXES)
    head = unpacked_head(io.BytesIO(sources.read(location, MOST_NETWORK_BYTES)))
    return format_of_content(head) is not None


def fetch_network(location: str, sources: Sources) -> tuple[bytes, str]:
    """The content of the network at a path or URL, and its name for messages.

    A file that is too large is refused before it is read. A folder of CGMES or UCTE files is read
    as a zip, so that a run stores it like any other file.
    """
    if "://" in location or not Path(location).is_dir():
        return sources.read(location, MOST_NETWORK_BYTES), redacted_location(location)
    if (name := f"{Path(location)}.zip") not in sources.pulled:
        sources.pulled[name] = zip_folder(Path(location))
    return sources.pulled[name], name


def unpack_network(content: bytes, name: str) -> tuple[bytes, str]:
    """Returns a network file's content, with any gzip removed, and its format's suffix.

    The format comes from the name's suffix, or else from the content. A zip is left packed, unless
    it holds exactly one MATPOWER, PSS/E or pandapower file.
    """
    refuse_above(MOST_NETWORK_BYTES, len(content), "bytes", name)
    content, suffix = gunzipped(content, name), suffix_of(name)
    if content.startswith(ZIP_MARK):
        return _unpack_zip(content, name)
    if suffix not in (*NETWORK_SUFFIXES, "zip"):
        found = format_of_content(content)
        suffix = "xml" if "rdf" in (found, suffix) else found or suffix
    if len(content) > LARGE_FILE_BYTES and suffix in REQUIRED_TEXT:
        _refuse_wrong_content(content, name, suffix)
    return content, suffix


def _unpack_zip(content: bytes, name: str) -> tuple[bytes, str]:
    with opened_zip(content, name) as archive:
        members = [member for member in archive.infolist() if not is_hidden(member.filename)]
        if any(_is_powsybl_file(member.filename) for member in members):
            return content, "zip"
        networks = [m for m in members if suffix_of(m.filename) in (*NETWORK_SUFFIXES, "json")]
        if len(networks) > 1:
            names = listed([member.filename for member in networks], 3)
            raise InputError(f"{name}: holds several networks, where one is needed: {names}")
        if not networks:
            return content, "zip"
        inner = gunzipped(read_member(archive, networks[0], name), name)
    if inner.startswith(ZIP_MARK):
        return content, "zip"
    return unpack_network(inner, f"{name}, {networks[0].filename}")


def _refuse_wrong_content(content: bytes, name: str, suffix: str) -> None:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_utf16 and b"\0" in content and content.count(b"\0") > MOST_NUL_BYTES:
        raise InputError(
            f"{name}: holds binary data, but a .{suffix} network file is text. Check its suffix, "
            "or export it again as text"
        )
    if not re.search(REQUIRED_TEXT[suffix], decoded(content[:LARGE_FILE_BYTES])):
        raise InputError(
            f"{name}: does not begin as a .{suffix} network file does. Check that it is a network "
            "file, and that its suffix is right"
        )


def gunzipped(content: bytes, name: str) -> bytes:
    """The content of a gzip. Anything else is returned as it is."""
    if not content.startswith(GZIP_MARK):
        return content
    unpacked = io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            while chunk := stream.read(2**22):  # a gzip does not state its true size
                unpacked.write(chunk)
                refuse_above(MOST_NETWORK_BYTES, unpacked.tell(), "bytes unpacked", name)
    except DAMAGED as error:
        raise InputError(f"{name}: not a readable gzip: {error}") from None
    return unpacked.getvalue()


@contextmanager
def opened_zip(content: bytes | IO[bytes], name: str) -> Iterator[zipfile.ZipFile]:
    """Opens a zip. If it proves to be damaged or encrypted, that is an InputError."""
    try:
        with zipfile.ZipFile(
            io.BytesIO(content) if isinstance(content, bytes) else content
        ) as file:
            yield file
    except DAMAGED as error:
        raise InputError(f"{name}: not a readable zip: {error}") from None


def open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> IO[bytes]:
    """Opens a file in a zip. Only deflate is accepted, since its unpacked size can be bounded."""
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise RuntimeError("only deflate is read, so make the zip again with standard compression")
    return archive.open(member)


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> bytes:
    refuse_above(MOST_NETWORK_BYTES, member.file_size, "bytes unpacked", name)
    with open_member(archive, member) as stream:
        return stream.read(member.file_size)


def unzipped(content: bytes, name: str) -> dict[str, bytes]:
    """The CGMES, XIIDM and UCTE files in a zip, also those that are zipped or gzipped in it."""
    files: dict[str, bytes] = {}
    count = size = 0
    waiting = [("", content)]
    while waiting:
        outer, content = waiting.pop()
        with opened_zip(content, name) as archive:
            for member in archive.infolist():
                if not _is_powsybl_file(member.filename):
                    continue
                count += 1
                refuse_above(MOST_FILES, count, "files", name)
                refuse_above(MOST_NETWORK_BYTES, size + member.file_size, "bytes unpacked", name)
                path = outer + re.sub(r"(?i)\.gz$", "", member.filename)
                data = gunzipped(read_member(archive, member, name), f"{name}, {path}")
                size += len(data)
                refuse_above(MOST_NETWORK_BYTES, size, "bytes unpacked", name)
                if suffix_of(path) == "zip":
                    waiting.append((f"{path}/", data))
                else:
                    files[path] = data
    return files


def zip_folder(folder: Path) -> bytes:
    """A folder's CGMES or UCTE files as one zip, whose bytes depend only on those files."""
    try:
        paths = [p for p in folder.rglob("*") if _is_powsybl_file(str(p.relative_to(folder)))]
        paths = [path for path in paths if path.is_file()]
        refuse_above(MOST_FILES, len(paths), "files", str(folder))
        size = sum(path.stat().st_size for path in paths)
        refuse_above(MOST_NETWORK_BYTES, size, "bytes", str(folder))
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


def is_hidden(name: str) -> bool:
    """Whether a path in a folder or zip is one that a file manager would not show."""
    parts = PurePosixPath(name).parts
    return any((part.startswith(".") and part != "..") or part == "__MACOSX" for part in parts)


def _is_powsybl_file(name: str) -> bool:
    return suffix_of(name) in (*POWSYBL_FILES, "zip") and not is_hidden(name)


def check_xml(content: bytes, place: str) -> None:
    """Refuses XML that has a DOCTYPE, which is the only place where entities can be declared."""
    try:
        next(iterparse(io.BytesIO(content), ("start",), forbid_dtd=True))
    except DefusedXmlException:
        raise InputError(
            f"{place}: has a DOCTYPE, which could name outside entities. Remove it."
        ) from None
    except (ParseError, StopIteration, ValueError, LookupError) as error:
        raise InputError(f"{place}: not valid XML: {error}") from None


def decoded(content: bytes) -> str:
    """Decodes a network file as UTF-8, UTF-16 or Latin-1, and normalises its line endings."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
