"""Finding a text file's encoding."""

import codecs

from ..common.errors import InputError

CHUNK_BYTES = 2**22
WINDOWS = "cp1252"
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def find_encoding(content: bytes, stated: str | None = None) -> str:
    """Returns a text file's encoding.

    In order of precedence: its byte-order mark, the `stated` encoding, UTF-16 if every second byte
    is zero, UTF-8 if the bytes are valid in it, and otherwise Windows-1252.
    """
    for mark, encoding in MARKS:
        if content.startswith(mark):
            return encoding
    if stated:
        return stated
    head = content[:2000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if content.isascii() or _is_utf8(content) else WINDOWS


def _is_utf8(content: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(content), CHUNK_BYTES):
            decoder.decode(content[start : start + CHUNK_BYTES])
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def decode(content: bytes, name: str, stated: str | None = None) -> str:
    """Decodes a file in the encoding that `find_encoding` gives. `name` is for the error."""
    encoding = find_encoding(content, stated)
    try:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        return content.decode(encoding, "replace" if encoding == WINDOWS else "strict")
    except UnicodeError as error:
        place = f" at byte {error.start:,}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(
            f"{name}: is damaged or not {encoding} text{place}. Save it as UTF-8, or set the "
            "table's `encoding`."
        ) from None
