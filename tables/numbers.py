"""Reading cells as numbers, with one decimal mark for the whole file."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .names import quote
from .sheet import RowFault, Sheet

BLOCK_CELLS = 500_000  # Cells are parsed in blocks of about this size, which bounds memory.
EVIDENCE_CELLS = 100_000  # The decimal mark is looked for in this many cells at a time.
GAPS = ["", "-", "--", "---", "n/a", "na", "n.a.", "n/e", "nan", "null", "none", "#n/a", "#nv"]
# Spreadsheet errors are gaps, as they are when read from a workbook.
GAPS += ["#div/0!", "#value!", "#ref!", "#num!", "#wert!"]
TRUTHS = {1.0: "true|on|yes|wahr", 0.0: "false|off|no|falsch"}
POSITIONS = {
    1.0: "closed?|in|in[ _-]?service|energi[sz]ed|ein|geschlossen",
    0.0: "open|opened|out|out[ _-]of[ _-]service|trip|tripped|de-?energi[sz]ed|aus|offen",
}
DOUBLE_POINT = 2  # A value of `switches`: open and closed are coded as 1 and 2, and not as 0 and 1.
# Stands for a value that was reported, but as a status word or with a bad quality.
UNUSABLE = -np.inf

_EXPONENT = r"(?:\d+[.,]?\d*|[.,]\d+)e[+-]?\d+"  # never has a thousands separator
_SPACED = r"[1-9]\d{0,2}(?:[ ']\d{3})+"
_NUMBER = {
    ".": rf"^[+-]?(?:(?:\d+|{_SPACED}|[1-9]\d{{0,2}}(?:,\d{{3}})+|[1-9]\d?(?:,\d\d)+,\d{{3}})"
    rf"(?:\.\d*)?|\.\d+|{_EXPONENT})$",
    ",": rf"^[+-]?(?:(?:\d+|{_SPACED}|[1-9]\d{{0,2}}(?:\.\d{{3}})+)(?:,\d*)?|,\d+|{_EXPONENT})$",
}
_EITHER_WAY = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"
_LIKE_A_NUMBER = r"^[\s+−(-]*[.,]?\d"
_FULL_WIDTH = r"[０-９]"
_SPELLINGS = (
    (r"[\x{a0}\x{2009}\x{202f}]", " "),
    (r"[−–—]", "-"),
    ("’", "'"),
    (r"(\d) ?(?:mw|mvar?|pu)$", r"\1"),
    (r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2"),
)
_ROUGH_NUMBER = re.compile(r"[(+−-]?[.,]?\d[\d.,'’\s]*(?:e[+-]?\d+)?[)-]?(?: ?mw)?", re.IGNORECASE)
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d")


def looks_numeric(text: str) -> bool:
    """Quickly guesses whether a cell is a number. `read_numbers` does the strict parsing."""
    text = text.strip()
    return bool(_ROUGH_NUMBER.fullmatch(text)) and not _DOTTED_DATE.match(text)


def read_numbers(
    sheet: Sheet, columns: list[int], decimal: str | None, switches: np.ndarray, status_words: bool
) -> tuple[np.ndarray, list[RowFault]]:
    """Parses columns as numbers, and removes their text from the sheet to free memory.

    Args:
        sheet, columns: The sheet, and the positions of the columns to read.
        decimal: The decimal mark, or None to infer it.
        switches: Broadcasts to (rows, columns), and says where words may stand for numbers. At 1,
            on and closed are 1, and off and open are 0. At -1, open is 1 and closed is 0. At
            ±DOUBLE_POINT, the numbers are 2 and 1 in place of 1 and 0. At 0, no word is a number.
        status_words: If set, any other word is read as UNUSABLE, and is not a fault.

    Returns:
        The values as (rows, columns), with NaN for gaps and bad cells, and the bad cells' faults.
    """
    rows = len(sheet.row_numbers)
    values = np.empty((len(columns), rows))
    text_columns = [c for c in columns if pa.types.is_string(sheet.columns[c].type)]
    mark = decimal or _find_decimal_mark(sheet, text_columns)
    slot = {column: position for position, column in enumerate(columns)}
    faults = []
    for column in slot.keys() - set(text_columns):
        numbers = _typed_numbers(sheet.columns[column])
        bad = np.flatnonzero(np.isinf(numbers))
        if bad.size:
            cells = sheet.columns[column].take(bad)
            faults.append(_fault(sheet, [column], bad, cells, mark))
        values[slot[column]] = np.where(np.isinf(numbers), np.nan, numbers)
    for block, cells in _blocks(sheet, text_columns):
        numbers = _parse(cells, mark)
        if switches.any():
            allowed = np.broadcast_to(switches, (rows, len(columns)))[:, [slot[c] for c in block]]
            numbers = _with_switches(numbers, cells, allowed.T.ravel())
        if (bad := np.flatnonzero(np.isinf(numbers))).size:
            worded = (
                ~np.array(pc.match_substring_regex(cells.take(bad), _LIKE_A_NUMBER), bool)
                & status_words
            )
            numbers = numbers.copy()
            numbers[bad], bad = np.where(worded, UNUSABLE, np.nan), bad[~worded]
        if bad.size:
            faults.append(_fault(sheet, block, bad, cells.take(bad), mark))
        values[[slot[column] for column in block]] = numbers.reshape(len(block), rows)
        for column in block:
            sheet.columns[column] = pa.chunked_array([], pa.string())
    return values.T, faults


def _blocks(sheet: Sheet, columns: list[int]) -> Iterator[tuple[list[int], pa.ChunkedArray]]:
    """Yields several columns joined end to end, since a call for each is slow in a wide table."""
    width = max(1, BLOCK_CELLS // max(1, len(sheet.row_numbers)))
    for start in range(0, len(columns), width):
        block = columns[start : start + width]
        chunks = [chunk for column in block for chunk in sheet.columns[column].chunks]
        yield block, pa.chunked_array(chunks, pa.string()).combine_chunks()


def _typed_numbers(cells: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_temporal(cells.type):
        return np.full(len(cells), np.inf)
    return np.asarray(cells.cast(pa.float64(), safe=False).to_numpy())


def _plain(cells: pa.Array) -> pa.Array:
    """Normalises the spelling of numbers: spaces, minus signs, units and brackets."""
    cells = pc.utf8_lower(pc.utf8_trim_whitespace(cells))
    if pc.any(pc.match_substring_regex(cells, r"[^\d.,e+-]|\d-$")).as_py():
        if pc.any(pc.match_substring_regex(cells, _FULL_WIDTH)).as_py():
            cells = pc.utf8_normalize(cells, "NFKC")
        for pattern, replacement in _SPELLINGS:
            cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _parse(cells: pa.Array, mark: str) -> np.ndarray:
    """Returns the cells as numbers: NaN for a gap, and infinity for any other unreadable cell."""
    if mark == ".":
        try:
            return np.asarray(cells.cast(pa.float64()).to_numpy(zero_copy_only=False))
        except pa.ArrowInvalid:
            # There are gaps, thousands separators or words, which the slower code below reads.
            pass
    cells = _plain(cells.fill_null(""))
    good = pc.match_substring_regex(cells, _NUMBER[mark])
    digits = pc.replace_substring_regex(cells.filter(good), r"[.,](\d*e)", r"#\1")
    for separator in (" ", "'", "," if mark == "." else "."):
        digits = pc.replace_substring(digits, separator, "")
    digits = pc.replace_substring(pc.replace_substring(digits, ",", "."), "#", ".")
    gap = pc.is_in(cells, pa.array(GAPS)).to_numpy(zero_copy_only=False)
    numbers = np.where(gap, np.nan, np.inf)
    numbers[good.to_numpy(zero_copy_only=False)] = digits.cast(pa.float64()).to_numpy()
    return numbers


def _with_switches(numbers: np.ndarray, cells: pa.Array, switches: np.ndarray) -> np.ndarray:
    """Replaces words such as "open" and "true" by numbers. See `read_numbers` for `switches`."""
    worded = np.flatnonzero(np.isinf(numbers) & (switches != 0))
    texts, numbers = _plain(cells.take(worded)), numbers.copy()
    for meanings in (TRUTHS, POSITIONS):
        for value, spellings in meanings.items():
            at = worded[np.array(pc.match_substring_regex(texts, f"^(?:{spellings})$"), bool)]
            numbers[at] = np.where((switches[at] < 0) & (meanings is POSITIONS), 1 - value, value)
            numbers[at] += np.abs(switches[at]) == DOUBLE_POINT
    return numbers


def _find_decimal_mark(sheet: Sheet, columns: list[int]) -> str:
    """Returns the decimal mark, by majority among the first numbers that can be read only one
    way."""
    rows = len(sheet.row_numbers)
    ambiguous: str | None = None
    for block, whole in _blocks(sheet, columns):
        for start in range(0, len(whole), EVIDENCE_CELLS):
            cells = _plain(whole.slice(start, EVIDENCE_CELLS).fill_null(""))
            fits = {mark: pc.match_substring_regex(cells, _NUMBER[mark]) for mark in ".,"}
            points = pc.sum(pc.and_not(fits["."], fits[","])).as_py()
            commas = pc.sum(pc.and_not(fits[","], fits["."])).as_py()
            if points or commas:
                return "." if points >= commas else ","
            is_ambiguous = pc.match_substring_regex(cells, _EITHER_WAY)
            if sheet.decimal:
                is_ambiguous = pc.and_not(is_ambiguous, pc.match_substring(cells, sheet.decimal))
            if ambiguous is None and (at := pc.index(is_ambiguous, True).as_py()) >= 0:
                column, row = divmod(start + at, rows)
                ambiguous = f"{sheet.place(row, block[column])}: {quote(cells[at].as_py())}"
    if ambiguous:
        raise InputError(
            f"{ambiguous} may have a decimal mark or a thousands separator, and no other number "
            'settles it. Set `decimal: "."` or `decimal: ","` for this table.'
        )
    return "."


def _fault(sheet: Sheet, block: list[int], bad: np.ndarray, cells: pa.Array, mark: str) -> RowFault:
    columns, rows = np.divmod(bad, len(sheet.row_numbers))

    def describe(row: int) -> str:
        at = int(np.argmax(rows == row))
        text = str(cells[at].as_py())
        message = f"{sheet.place(row, block[columns[at]])}: {quote(text)} is not a number"
        if re.match(_NUMBER["," if mark == "." else "."], text.strip()) and "e" not in text.lower():
            return f"{message} where the decimal mark is '{mark}' (the table's `decimal` setting)"
        return message

    return RowFault(np.unique(rows), describe)
