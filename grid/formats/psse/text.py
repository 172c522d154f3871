"""Hands PSS/E's files to powerio, and takes its records back."""

import json
import re
from bisect import bisect_left
from itertools import count
from typing import Any

from ....common.errors import InputError

Record = dict[str, Any]
# A RAW file's sections, in order, each with the words that other programs call it by.
SECTIONS = {
    "BUS": "BUS",
    "LOAD": "LOAD",
    "FIXED SHUNT": "FIXED",
    "GENERATOR": "GEN",
    "BRANCH": "BRANCH|NON.?TRANSFORMER",
    "SYSTEM SWITCHING DEVICE": "SYSTEM SWITCHING",
    "TRANSFORMER": "TRANSFORMER(?! IMP)",
    "AREA": "AREA",
    "TWO-TERMINAL DC": "(TWO|2).TERMINAL",
    "VSC DC LINE": "VSC|VOLTAGE SOURCE",
    "IMPEDANCE CORRECTION": "(TRANSFORMER )?IMPEDANCE",
    "MULTI-TERMINAL DC": "MULTI.TERMINAL",
    "MULTI-SECTION LINE": "MULTI.SECTION",
    "ZONE": "ZONE",
    "INTER-AREA TRANSFER": "INTER.AREA",
    "OWNER": "OWNER",
    "FACTS DEVICE": "FACTS",
    "SWITCHED SHUNT": "SWITCHED",
    "GNE": "GNE",
    "INDUCTION MACHINE": "INDUCTION",
    "SUBSTATION": "SUBSTATION",
}
LONGEST_RECORD = 5  # lines
SECTION_END = re.compile(r"\s*0\s*,?\s*(/.*)?")
METERED_END = re.compile(r"^(\s*\d+[\s,]+)-(?=\d)")


def records(text: str, kind: str, name: str) -> tuple[Record, list[Record]]:
    """What powerio reads in a file of this kind, such as `psse`, and its remarks on it."""
    import powerio

    def failure(text: str) -> str | None:
        try:
            powerio.parse(text.encode(), format=kind)
        except powerio.PowerIOError as error:
            return str(error)
        return None

    try:
        module = powerio.parse(text.encode(), format=kind)
        document = json.loads(powerio.serialize(module).text or "")
    except powerio.PowerIOError as error:
        # powerio names no line. The fault is on the last of the fewest lines that fail alike.
        lines, message = text.split("\n"), str(error)

        def fails(end: int) -> bool:
            return failure("\n".join(lines[:end])) == message

        def fails_soon(end: int) -> bool:  # a cut within a record fails in its own way
            return any(map(fails, range(end, end + LONGEST_RECORD)))

        line = next(filter(fails, count(bisect_left(range(len(lines)), True, key=fails_soon))))
        cause = re.sub(r"^[A-Z._]+: (.* read error: )?", "", message)
        place = name if "line " in cause else f"{name}, line {max(line, 1)}"
        raise InputError(f"{place}: {cause}") from None
    return document["value"]["data"], document.get("diagnostics", [])


def raw_header(text: str, name: str) -> tuple[int, bool, bool]:
    """The version, and whether transformers' and other branches' ratings are of current."""
    line = next((line for line in text.split("\n") if line.strip()[:2] not in ("", "@!")), "")
    fields = [*re.split(r"\s*,\s*|\s+", line.partition("/")[0].strip()), "", "", "", ""]
    try:
        version, transformers, others = (float(field or 0) for field in fields[2:5])
    except ValueError:
        version = 0
    if version not in (32, 33, 34, 35):
        found = f"is of version {version:g}" if version else "states no version"
        raise InputError(
            f"{name}: its first line {found}. A PSS/E RAW file must be of version 32 to 35."
        )
    return int(version), transformers > 0, others > 0


def labelled(text: str, version: int, name: str) -> tuple[str, bool]:
    """The RAW text as powerio needs it, line for line, and whether substations were cut from it.

    PSS/E knows a section by its place, but powerio only by the comment before it, and it would
    skip the others in silence. It also refuses the minus sign that marks a metered end.
    """
    lines = text.split("\n")
    ahead = [s for s in SECTIONS if version > 33 or s != "SYSTEM SWITCHING DEVICE"]
    data = [row for row, line in enumerate(lines) if line.strip()[:2] not in ("", "@!")]
    data = [row for row in data if row > data[0] + 2]
    begins_with_bus = bool(data and re.match(r"\s*[1-9]", lines[data[0]]))
    section = ahead.pop(0) if version < 34 or begins_with_bus else "SYSTEM-WIDE"
    for row in data:
        if lines[row].strip().upper() == "Q" or section == "SUBSTATION":
            return "\n".join(lines[:row]), bool(re.match(r"\s*[1-9]", lines[row]))
        if section == "BRANCH":
            lines[row] = METERED_END.sub(r"\1", lines[row])
        if ahead and SECTION_END.fullmatch(lines[row]):
            comment = lines[row].upper()
            stated = (s for s in ahead if re.search(rf"BEGIN\w* (OF )?({SECTIONS[s]})", comment))
            ended, section = section, next(stated, ahead[0])
            del ahead[: ahead.index(section) + 1]
            begun = f", BEGIN {section} DATA" if ahead else ""
            lines[row] = f"0 / END OF {ended} DATA{begun}"
    if "AREA" in ahead:
        raise InputError(f"{name}: ends in its {section.lower()} data, so it is cut short")
    return "\n".join(lines), False
