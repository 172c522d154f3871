"""The profiles of a CGMES model: which of them apply, and what pypowsybl failed to read.

A CGMES model is a set of RDF files. EQ has the equipment, SSH its set-points, TP its topology and
SV a solved state. Each file's header says which files it depends on, and which it supersedes.
pypowsybl reads all the files that it is given as one, whatever their headers say.
"""

import io
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import combinations
from urllib.parse import unquote_plus
from xml.etree.ElementTree import Element, ParseError, iterparse

from ....common.errors import InputError
from ....common.wording import listed
from ..files import check_xml
from .tables import Tables, records

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
# The words in a profile's URI that tell its kind, in CGMES 2.4.15 and 3.0.
KINDS = {
    "EQ": re.compile("/EquipmentCore/|/CoreEquipment"),
    "SSH": re.compile("/SteadyStateHypothesis"),
    "TP": re.compile("/Topology[/-]"),
    "SV": re.compile("/StateVariables"),
}
# Finds the IDs of the objects that a file describes. An SV file's objects get new IDs each time, so
# their terminals are used instead.
SUBJECT = re.compile(rb"""(?::ID|:about|SvPowerFlow\.Terminal\s+\w+:resource)=["']([^"']+)""")
EQUIPMENT = {
    *("ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformer"),
    *("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply", "EnergySource"),
    *("SynchronousMachine", "AsynchronousMachine", "ExternalNetworkInjection"),
    *("PowerElectronicsConnection", "StaticVarCompensator", "EquivalentShunt"),
    *("LinearShuntCompensator", "NonlinearShuntCompensator"),
}
LIMITS = {"CurrentLimit": "A", "ApparentPowerLimit": "MVA", "ActivePowerLimit": "MW"}


@dataclass
class Profile:
    """One file of a CGMES model.

    Attributes:
        path: Its name in the zip or folder.
        content: Its XML.
        id: The ID that other files' headers know it by.
        header: The values of each property of its header, such as `Supersedes`.
    """

    path: str
    content: bytes
    id: str = ""
    header: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def holds(self, kind: str) -> bool:
        return any(map(KINDS[kind].search, self.header["profile"]))


def profiles_in_force(files: dict[str, bytes], name: str) -> tuple[list[Profile], list[str]]:
    """The files that no other supersedes, and a note of those that are left out.

    Args:
        files: The contents of a zip or folder, by path.
        name: What messages call the zip or folder.
    """
    # A boundary set is often sent once with each operator's model.
    paths = {files[path]: path for path in sorted(files, reverse=True)}
    profiles = [
        _profile(path, files[path], f"{name}, {path}")
        for path in sorted(paths.values())
        if path.lower().endswith((".xml", ".rdf"))
    ]
    if not profiles:
        raise InputError(f"{name}: holds no CGMES files, which end in .xml")
    superseded = {id_ for p in profiles for id_ in p.header["Supersedes"] if id_ != p.id}

    def outdated(profile: Profile) -> bool:
        """A solved state (SV) is also outdated if it depends on a file that has been superseded."""
        needed = set(profile.header["DependentOn"])
        renewed = {id_ for p in profiles if p.id in needed for id_ in p.header["Supersedes"]}
        stale = profile.holds("SV") and (needed & superseded) - renewed
        return profile.id in superseded or bool(stale)

    kept = [profile for profile in profiles if not outdated(profile)]
    if not any(p.holds("SSH") or b"SteadyStateHypothesis" in p.content for p in kept):
        raise InputError(
            f"{name}: has no SSH file, which holds the loads' and units' set-points. Add it to "
            "the zip or folder"
        )
    for kind in KINDS:
        _refuse_two_versions([profile for profile in kept if profile.holds(kind)], kind, name)
    left_out = [profile.path for profile in profiles if outdated(profile)]
    return kept, [f"superseded files are not read: {listed(left_out)}"] if left_out else []


def scenario_time(profiles: list[Profile]) -> str | None:
    """The instant of the solved state, or else of the set-points. With no offset it is in UTC."""
    for kind in ("SV", "SSH"):
        for text in (t for p in profiles if p.holds(kind) for t in p.header["scenarioTime"]):
            try:
                time = datetime.fromisoformat(text)
            except ValueError:
                continue
            return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC).isoformat()
    return None


def unread_elements(profiles: list[Profile], tables: Tables, name: str) -> dict[str, list[str]]:
    """Lists the equipment and limits that are in the files but not in pypowsybl's network.

    pypowsybl skips an object that lacks a property which it needs, and often logs nothing.
    """
    objects: dict[str, dict[str, str]] = defaultdict(dict)
    for kind in ("EQ", "SSH"):  # SSH may give a limit another value
        for profile in (profile for profile in profiles if profile.holds(kind)):
            for element in _objects(profile.content, f"{name}, {profile.path}"):
                found = objects[_id_of(element)]
                found.setdefault("class", _tag(element))
                found.update(_properties(element))

    def called(id_: str) -> str:
        return objects.get(id_, {}).get("name") or id_

    read = {*tables["identifiables"]["id"], *tables["aliases"]["alias"]}
    read = set(map(_bare, read))
    values = defaultdict(list)
    for id_, side, value in records(tables["loading_limits"], "element_id", "side", "value"):
        values[_bare(id_)].append((side, value))
    terminals_with: dict[tuple[str, float], set[str]] = defaultdict(set)
    equipment: list[str] = []
    limits: dict[str, list[str]] = defaultdict(list)
    for id_, found in objects.items():
        if found["class"] in EQUIPMENT and id_ not in read:
            equipment.append(f"{found['class']} {called(id_)}")
        elif found["class"] in LIMITS:
            limit_set = objects.get(found.get("OperationalLimitSet", ""), {})
            terminal = objects.get(limit_set.get("Terminal", ""), {})
            owner = terminal.get("ConductingEquipment") or limit_set.get("Equipment", "")
            limit = _number(found.get("value") or found.get("normalValue", ""))
            # pypowsybl does not keep a limit's ID. So a limit counts as read if its value appears
            # at as many branch ends in pypowsybl as in the files.
            terminals_with[owner, limit].add(limit_set.get("Terminal", ""))
            ends = {end for end, value in values[owner] if math.isclose(limit, value, rel_tol=1e-6)}
            if len(ends) < max(len(terminals_with[owner, limit] - {""}), 1):
                unit = LIMITS[found["class"]]
                text = "no value" if math.isnan(limit) else f"{limit:g} {unit}"
                limits[called(owner or id_)].append(text)
    return {
        "pypowsybl could not read this equipment, which is left out": equipment,
        "limits that are incomplete, at a boundary point or not on a branch are not used": [
            f"{owner} ({', '.join(dict.fromkeys(texts))})" for owner, texts in limits.items()
        ],
    }


def _profile(path: str, content: bytes, place: str) -> Profile:
    check_xml(content, place)
    profile = Profile(path, content)
    if not re.search(rb"(Full|Difference)Model\b", content.replace(b"\0", b"")):
        return profile
    for element in _objects(content, place):
        if _tag(element) == "DifferenceModel":
            raise InputError(
                f"{place}: is a difference model, which cannot be read. Export the full model."
            )
        if _tag(element) == "FullModel":
            profile.id = _id_of(element)
            for key, value in _properties(element):
                profile.header[key].append(value)
            break
    return profile


def _refuse_two_versions(profiles: list[Profile], kind: str, name: str) -> None:
    """Refuses two files of one kind that describe the same grid.

    Files of one kind may describe different operators' grids. They count as the same grid if they
    share more than half of the smaller file's objects.
    """
    if len(profiles) < 2:
        return
    subjects = [
        (profile.path, {_bare(found.decode("latin-1")) for found in SUBJECT.findall(text)})
        for profile in profiles
        for text in [re.sub(rb"<\w+:Sv\w+\s[^>]*>", b"", profile.content)]
    ]
    for (first, ours), (second, theirs) in combinations(subjects, 2):
        smaller = min(len(ours), len(theirs)) - 1  # without its header
        if len(ours & theirs) > smaller / 2 > 0:
            raise InputError(
                f"{name}: {first} and {second} are both {kind} files of the same grid, and "
                "neither supersedes the other. Remove the one that should not be used."
            )


def _objects(content: bytes, place: str) -> Iterator[Element]:
    """Each object of an RDF file. `check_xml` has made sure that it declares no entity."""
    depth = 0
    try:
        for event, element in iterparse(io.BytesIO(content), ("start", "end")):
            depth += 1 if event == "start" else -1
            if event == "end" and depth == 1:
                yield element
                element.clear()
    except ParseError as error:
        raise InputError(f"{place}: not valid XML: {error}") from None


def _properties(element: Element) -> Iterator[tuple[str, str]]:
    """Each property's name without its class, and its text or the ID that it refers to."""
    for child in element:
        reference = child.get(f"{RDF}resource")
        value = (child.text or "").strip() if reference is None else _bare(reference)
        yield _tag(child).rpartition(".")[2], value


def _tag(element: Element) -> str:
    return element.tag.rpartition("}")[2]


def _id_of(element: Element) -> str:
    return _bare(element.get(f"{RDF}ID") or element.get(f"{RDF}about") or "")


def _bare(id_: str) -> str:
    """Returns an ID without its RDF prefix (urn:uuid:, # or _)."""
    return unquote_plus(id_).removeprefix("urn:uuid:").lstrip("#_")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
