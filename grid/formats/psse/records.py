"""Reads a PSS/E RAW or RAWX file into records, in which each field has its value or default."""

import json
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ....common.errors import InputError
from .layouts import (
    DEFAULTS,
    NEWEST,
    NOT_ELECTRICAL,
    OLDEST,
    SECTIONS,
    field_names,
    of_winding,
    section_order,
)

NumberedLine = tuple[int, str]  # its number, and its text

# A larger number only means "no limit", and is capped because its square could overflow.
LARGEST = 1e30
COMMENT = re.compile(r"\s*(@!|/)")
SECTION_END = re.compile(r"\s*0(?:\s*,?\s*(?:/.*)?|\s+(?:END|BEGIN).*)", re.IGNORECASE)
FILE_END = re.compile(r"\s*Q\s*(/.*)?", re.IGNORECASE)
PLAUSIBLE_PU = re.compile(r"0?\.[3-9]\d*|1(\.\d*)?")
# A line as PSS/E writes it, which can be split at its commas.
_PLAIN_FIELD = r""" *+(?:'[^',/]*+'|[^\s,'"/]*+) *+"""
PLAIN_LINE = re.compile(rf"((?:{_PLAIN_FIELD},)*+{_PLAIN_FIELD})(?:/[^']*)?")
# PSS/E does not escape a quote within a name. If the plain reading of a line fails, a name is taken
# to end at the first quote that is followed by another field, or else by a comma.
_NOT_IN_A_NAME = r"(?!\s*/[^']*'(?:\s*,|\s+[-+.\d])[^']*(?:'[^']*'[^']*)*$)"
_COMMA_OR_END = r"""\s*(?:,\s*(?:[-+.\d,'"/]|$)|/[^']*$|$)"""
FIELDS = [
    re.compile(rf"""\s*({quoted}|[^\s,'"/]*(?=[\s,/]|$))\s*(,?)""")
    for quoted in (
        rf"""(?:'[^']*'|"[^"]*"){_NOT_IN_A_NAME}(?=[\s,/]|$)""",
        rf"""(?:'.*?'|".*?")(?={_COMMA_OR_END}|\s+[-+.\d])""",
        rf"""(?:'.*?'|".*?")(?={_COMMA_OR_END})""",
    )
]


class Record(dict[str, Any]):
    """The fields of one element, by their RAWX names. `place` is its file and line."""

    place = ""

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def __missing__(self, key: str) -> Any:
        raise self.error(f"{key.upper()} is missing, and has no default")


@dataclass
class Case:
    """A file's records.

    Attributes:
        header: The case identification.
        records: By section, those that are read.
        left_out: For the title of each electrical section that is not read, its number of lines.
        notes: What had to be assumed.
    """

    header: Record
    records: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    left_out: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)


def read_case(text: str, name: str) -> Case:
    """Reads RAWX, if the text is JSON, and otherwise RAW."""
    case = _read_rawx(text, name) if text.lstrip().startswith("{") else _read_raw(text, name)
    if not case.header["sbase"] > 0:
        raise case.header.error("the system's base, SBASE, must be above 0")
    if not case.records["bus"]:
        raise InputError(f"{name}: has no bus")
    return case


@cache
def _defaults(section: str) -> tuple[dict[str, Any], dict[str, type]]:
    """The defaults that a section's fields have, and the types of all its fields."""
    given = DEFAULTS[section]
    types = {key: value if isinstance(value, type) else type(value) for key, value in given.items()}
    return {key: value for key, value in given.items() if not isinstance(value, type)}, types


def _record(section: str, cells: Iterable[tuple[str, Any]], place: str) -> Record:
    """Converts the cells that are used. A blank or omitted one takes its default."""
    defaults, types = _defaults(section)
    record = Record(defaults)
    record.place = place
    for key, cell in cells:
        if (kind := types.get(key)) is None or cell is None or cell == "":
            continue
        if kind is str:
            record[key] = str(cell).strip() or record[key]
            continue
        try:
            value = float(cell)
        except (TypeError, ValueError, OverflowError):
            if not str(cell).strip():
                continue
            value = _fortran_number(str(cell))
        if not math.isfinite(value) or (kind is int and not value.is_integer()):
            wanted = "whole" if math.isfinite(value) else "finite"
            raise record.error(f'{key.upper()} "{str(cell)[:40]}" is not a {wanted} number')
        record[key] = kind(value if abs(value) < LARGEST else math.copysign(LARGEST, value))
    return record


def _fortran_number(text: str) -> float:
    """A number whose exponent is written with a D, or else NaN."""
    found = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+))[dD]([-+]?\d+)", text)
    return float(f"{found[1]}e{found[2]}") if found else math.nan


def _read_rawx(text: str, name: str) -> Case:
    try:
        tables = json.loads(text, strict=False).get("network")
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name}: not valid JSON, which a RAWX file is: {error}") from None
    if not isinstance(tables, dict):
        raise InputError(f"{name}: not a PSS/E RAWX file: it has no `network`")
    case = Case(_record("caseid", (), name))
    for section, entry in tables.items():
        if (section := section.lower()) in NOT_ELECTRICAL:
            continue
        entry = entry if isinstance(entry, dict) else {}
        fields, rows = entry.get("fields"), entry.get("data") or []
        if not isinstance(fields, list) or not isinstance(rows, list):
            raise InputError(f"{name}: the table {section} needs lists of `fields` and `data`")
        if rows and not isinstance(rows[0], list):  # a table of one row
            rows = [rows]
        if section not in DEFAULTS:
            if rows:
                case.left_out[SECTIONS.get(section, [section])[0]] += len(rows)
            continue
        fields = [str(key).lower() for key in fields]
        for number, row in enumerate(rows, 1):
            place = f"{name}, table {section}, row {number}"
            if not isinstance(row, list):
                raise InputError(f"{place}: is not a list of values")
            case.records[section].append(_record(section, zip(fields, row, strict=False), place))
    case.header = (case.records["caseid"] or [case.header])[0]
    return case


def _read_raw(text: str, name: str) -> Case:
    lines = list(enumerate(text.split("\n"), 1))
    if not any(line.strip() for _, line in lines[1::2]):  # the line breaks were doubled
        lines = lines[::2]
    first = next((row for row, (_, line) in enumerate(lines) if _holds_data(line)), None)
    if first is None:
        raise InputError(f"{name}: is empty, and states no version of PSS/E")
    # Two title lines follow the header. Blank lines are kept, since one may be a record of all
    # defaults.
    header, after = lines[first], [line for line in lines[first + 1 :] if line[1][:2] != "@!"]
    blocks = _blocks([line for line in after[2:] if not COMMENT.match(line[1])])
    raw = _RawFile(name, header, blocks[0][0])
    for section, block, complete in raw.sections(blocks):
        raw.read_section(section, block, complete)
    return raw.case


def _holds_data(line: str) -> bool:
    return bool(line.strip()) and not COMMENT.match(line)


def _blocks(lines: list[NumberedLine]) -> list[tuple[list[NumberedLine], str | None]]:
    """The lines of each section, and the line that ends it: None where the file just stops."""
    blocks: list[tuple[list[NumberedLine], str | None]] = []
    block: list[NumberedLine] = []
    for line in lines:
        if FILE_END.fullmatch(line[1]):
            return [*blocks, (block, "Q")]
        if SECTION_END.fullmatch(line[1]):
            blocks.append((block, line[1].upper()))
            block = []
        elif block or line[1].strip():
            block.append(line)
    return [*blocks, (block, None)]


def split_fields(line: str) -> list[str] | None:
    """A line's fields, which commas or blanks separate. None if a quote is not closed.

    Text keeps its quotes.
    """
    if plain := PLAIN_LINE.fullmatch(line):
        return [cell.strip() for cell in plain[1].split(",")]
    for pattern in FIELDS:
        cells: list[str] = []
        position = 0
        while found := pattern.match(line, position):
            if not found[1] and not found[2]:  # the end of the line, or its comment
                return cells
            cells.append(found[1])
            position = found.end()
    return None


def _is_text(cells: list[str], position: int) -> bool:
    return position < len(cells) and cells[position][:1] in ("'", '"')


class _RawFile:
    """Turns the sections of a RAW file into the records of `case`."""

    def __init__(self, name: str, header: NumberedLine, first_section: list[NumberedLine]) -> None:
        self._name, self._version = name, NEWEST
        try:
            self.case = Case(self._record("caseid", header, self._named("caseid", header)))
        except InputError as error:
            raise InputError(
                f"{error}, so this is not the first line of a PSS/E RAW file"
            ) from None
        self._version = int(self.case.header["rev"]) or self._unstated_version(
            header, first_section
        )
        if not OLDEST <= self._version <= NEWEST:
            found = f"is of version {self._version}" if self._version else "states no version"
            raise InputError(
                f"{name}: its first line {found}. A PSS/E RAW file must be of version "
                f"{OLDEST} to {NEWEST}."
            )

    def _unstated_version(self, header: NumberedLine, buses: list[NumberedLine]) -> int:
        """Infers the version of a file with no REV field, as is usual up to version 30."""
        stated = re.search(r"PSS\W*(?:TM|R)?\W*E\W*(\d\d)(?!\d)", header[1].upper())
        version = int(stated[1]) if stated else 0
        if 0 < version <= 30:
            return version
        # Versions up to 30 have the voltage in a bus's ninth field, and later ones in its eighth.
        rows = [split_fields(line) or [] for _, line in buses if line.strip()]
        if rows and all(
            9 <= len(cells) <= 11 and cells[7].isdigit() and PLAUSIBLE_PU.fullmatch(cells[8])
            for cells in rows
        ):
            return 30
        if not version and rows and all(len(cells) in (9, 13) for cells in rows):
            self.case.notes.append("the first line states no version, so it is read as version 33")
            return 33
        return version

    def sections(
        self, blocks: list[tuple[list[NumberedLine], str | None]]
    ) -> Iterator[tuple[str, list[NumberedLine], bool]]:
        """Yields each section's name, its lines, and whether its end is marked.

        PSS/E identifies a section by its position. Other programs omit sections, so a comment that
        names a later section takes precedence.
        """
        order = section_order(self._version)
        ahead, begin = list(order), ""
        if ahead[0] == "system" and blocks[0][0] and blocks[0][0][0][1].lstrip()[0].isdigit():
            del ahead[0]
        for place, (block, end) in enumerate(blocks):
            possible = [*ahead, *(section for section in SECTIONS if section not in order)]
            stated = _stated(r"BEGIN\w* (OF )?", begin, possible)
            section = stated or _stated("END (OF )?", end or "", possible) or [*ahead, ""][0]
            if section == "fixshunt" and section not in order and place == 2:
                raise InputError(
                    f"{self._name}: is of version {self._version} by its first line, but has the "
                    "fixed shunt data of a later version. Correct the version in its first line"
                )
            if end is None and "area" in ahead and section != "area":
                title = SECTIONS[section][0].lower()
                raise InputError(
                    f"{self._name}: ends in its {title} data, so it is cut short. Export or copy "
                    "it again"
                )
            if section == "sub":
                self._read_substations([block for block, _ in blocks[place:]])
                return
            yield section, block, end is not None
            if section in ahead:
                del ahead[: ahead.index(section) + 1]
            begin = end or ""

    def read_section(self, section: str, block: list[NumberedLine], complete: bool) -> None:
        filled = [line for line in block if line[1].strip()]
        if not filled or section in NOT_ELECTRICAL:
            return
        if section not in DEFAULTS:
            title = SECTIONS[section][0] if section else f"unknown (line {filled[0][0]})"
            self.case.left_out[title] += len(filled)
            return
        if not complete:
            title = SECTIONS[section][0].lower()
            raise InputError(
                f"{self._name}: ends in its {title} data, so it is cut short. Export or copy it "
                "again"
            )
        records = self.case.records[section]
        if section == "impcor":
            records += self._correction_points(filled)
            return
        lines = iter(block)
        for line in lines:
            if line[1].strip():
                cells = self._named(section, line)
                cells += self._further_lines(section, line, dict(cells), lines)
                records.append(self._record(section, line, cells))

    def _further_lines(
        self,
        section: str,
        first: NumberedLine,
        cells: dict[str, str],
        lines: Iterator[NumberedLine],
    ) -> list[tuple[str, str]]:
        """The fields on the lines that continue a transformer's or a DC line's record."""

        def following(kind: str) -> list[tuple[str, str]]:
            if (line := next(lines, None)) is None:
                raise InputError(f"{self._name}, line {first[0]}: the record lacks its last lines")
            return self._named(kind, line)

        if section == "twotermdc":
            return following("rectifier") + following("inverter")
        if section != "transformer":
            return []
        further = following("impedances")
        for winding in (1, 2, 3) if cells.get("kbus", "").strip("0.") else (1, 2):
            further += [(of_winding(key, winding), cell) for key, cell in following("winding")]
        return further

    def _correction_points(self, lines: list[NumberedLine]) -> Iterator[Record]:
        """A record for each point of each impedance correction table.

        From version 34 on, the factors are complex, and a table continues until a point of zeros.
        """
        keys = ["tap", "refact", "imfact"][: 3 if self._version >= 34 else 2]
        number = None
        for line in lines:
            cells = self._split(line)
            while cells and not cells[-1]:
                cells.pop()
            if number is None or len(keys) == 2 or len(cells) % 3 == 1:
                number, *cells = cells or [""]
            for start in range(0, len(cells), len(keys)):
                point = [("itable", number), *zip(keys, cells[start:], strict=False)]
                yield self._record("impcor", line, point)

    def _read_substations(self, blocks: list[list[NumberedLine]]) -> None:
        """Reads the substations, each of which has three blocks: nodes, switches and terminals."""
        blocks = [[line for line in block if line[1].strip()] for block in blocks]
        for start in range(0, len(blocks), 3):
            if not blocks[start]:
                return
            head, *nodes = blocks[start]
            station = self._record("sub", head, self._named("sub", head))
            self.case.records["sub"].append(station)
            parts = [nodes, *blocks[start + 1 : start + 3]]
            for section, lines in zip(("subnode", "subswd", "subterm"), parts, strict=False):
                for line in lines:
                    cells = [("isub", station["isub"]), *self._named(section, line)]
                    self.case.records[section].append(self._record(section, line, cells))

    def _record(self, section: str, line: NumberedLine, cells: Iterable[tuple[str, Any]]) -> Record:
        return _record(section, cells, f"{self._name}, line {line[0]}")

    def _split(self, line: NumberedLine) -> list[str]:
        if (cells := split_fields(line[1])) is None:
            raise InputError(f"{self._name}, line {line[0]}: a quote is not closed")
        return cells

    def _named(self, kind: str, line: NumberedLine) -> list[tuple[str, str]]:
        """A line's fields by name, without their quotes."""
        cells = self._split(line)
        if kind == "subterm":  # only a branch has further buses before its ID
            cells[-1:-1] = [""] * (6 - len(cells)) if len(cells) > 3 else []
        names = field_names(kind, self._version_of(kind, cells))
        return [
            (key, cell[1:-1] if cell[:1] in ("'", '"') else cell)
            for key, cell in zip(names, cells, strict=False)
        ]

    def _version_of(self, kind: str, cells: list[str]) -> int:
        """Returns the version whose layout a line has, which can differ from the header's."""
        version = self._version
        if kind == "swshunt" and version <= 33:
            for position, found in ((5, 29), (6, 30), (8, 32)):  # of RMIDNT
                if _is_text(cells, position):
                    return found
        if version == 36 and kind == "acline":
            # Only some files have BP after STAT. Then MET and LEN follow, in place of LEN and O1.
            met, length = [*cells[25:27], "", ""][:2]
            return 36 if met in ("1", "2") and "." in length else 35
        if version == 36:
            position = {"swshunt": 12, "sysswd": 4, "subswd": 8}.get(kind, len(cells))
            if position < len(cells) and re.fullmatch(r"[\d.]+", cells[position]):
                return 35
        return version


def _stated(lead: str, comment: str, sections: list[str]) -> str | None:
    """The first of these sections that the comment names after `lead`."""
    return next((s for s in sections if re.search(f"{lead}({SECTIONS[s][2]})", comment)), None)
