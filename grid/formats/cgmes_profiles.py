"""Groups CGMES files into models, one for each time, using the header of each file.

A model's files may be in a separate zip or folder. They may also lie beside the files of other
times, and share the equipment (EQ) and boundary files with them.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from ...common.errors import InputError
from ...common.wording import listed

# Each kind of profile, with the word that its URI contains. The first match is used.
KINDS = {
    "SSH": "SteadyStateHypothesis",
    "SV": "StateVariables",
    "EQ_BD": "EquipmentBoundary",
    "TP_BD": "TopologyBoundary",
    "EQ": "Equipment",
    "TP": "Topology",
}


@dataclass(frozen=True)
class ProfileHeader:
    """The md:FullModel element of a CGMES file. `time` is its scenario time, in UTC."""

    kind: str  # a key of KINDS, or empty for a profile that no power flow needs
    id: str
    authority: str
    time: str | None
    depends_on: frozenset[str]
    supersedes: frozenset[str]


def read_header(text: str, name: str) -> ProfileHeader:
    """Reads the model header from the start of a file, which need not be complete XML."""

    def values(tag: str) -> list[str]:
        return re.findall(rf"<[\w:]*Model\.{tag}>\s*([^<]*?)\s*<", text)

    def references(tag: str) -> frozenset[str]:
        return frozenset(re.findall(rf"""<[\w:]*{tag}\s+[\w:]+\s*=\s*["']([^"']*)""", text))

    profiles = " ".join(values("profile"))
    time = None
    for stated in values("scenarioTime")[:1]:
        try:
            time = (
                pd.to_datetime(stated, utc=True, format="ISO8601").isoformat() if stated else None
            )
        except ValueError:
            raise InputError(
                f"{name}: its scenario time {stated!r} is not a time. Write it in ISO 8601, such "
                "as 2026-12-25T10:15:00Z"
            ) from None
    return ProfileHeader(
        kind=next((kind for kind, word in KINDS.items() if word in profiles), ""),
        id=min(references("FullModel"), default=""),
        authority="".join(values("modelingAuthoritySet")[:1]),
        time=time,
        depends_on=references(r"Model\.DependentOn"),
        supersedes=references(r"Model\.Supersedes"),
    )


def group_into_models(headers: Mapping[str, ProfileHeader]) -> list[list[str]]:
    """The names of each model's files, its SSH files first.

    Args:
        headers: The description of each file, by a name that includes its folders and zips.
    """
    superseded = {old for header in headers.values() for old in header.supersedes - {header.id}}
    headers = {name: header for name, header in headers.items() if header.id not in superseded}
    ssh_files = [name for name, header in headers.items() if header.kind == "SSH"]
    authorities = {headers[name].authority for name in ssh_files}
    if len(authorities) == len(ssh_files) and len(set(map(folder_of, ssh_files))) <= 1:
        return [list(dict.fromkeys([*ssh_files, *headers]))] if headers else []

    by_time: dict[str, list[str]] = defaultdict(list)
    for name in ssh_files:
        by_time[headers[name].time or folder_of(name)].append(name)
    versions: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name, header in headers.items():
        if header.kind not in ("SSH", ""):
            versions[header.kind, header.authority].append(name)
    models = []
    for names in by_time.values():
        if len({headers[name].authority for name in names}) < len(names):
            raise InputError(
                f"{listed(names, 4)}: are CGMES models of one area for the same scenario time, "
                f"{headers[names[0]].time or 'which they do not state'}. Keep one for each time."
            )
        model = list(names)
        # The SV file is chosen first, since it names the TP file that it was solved on.
        for kind, authority in sorted(versions, key=lambda key: key[0] != "SV"):
            model += _version_for(model, versions[kind, authority], headers)
        models.append(model)
    return models


def _version_for(
    model: list[str], candidates: list[str], headers: Mapping[str, ProfileHeader]
) -> list[str]:
    """Chooses which of the files of one profile and one area belongs to a model, if any does."""
    ssh_files = [name for name in model if headers[name].kind == "SSH"]
    time, folders = headers[model[0]].time, set(map(folder_of, ssh_files))
    needed = {reference for name in model for reference in headers[name].depends_on}
    kind, authority = headers[candidates[0]].kind, headers[candidates[0]].authority
    # An SV or TP file of another time would give the state of that other time.
    if kind in ("SV", "TP"):
        candidates = [
            name
            for name in candidates
            if headers[name].time in (time, None) or (kind == "TP" and headers[name].id in needed)
        ] or (candidates if kind == "TP" else [])
    in_model = kind.endswith("_BD") or any(headers[n].authority == authority for n in ssh_files)
    tests = [
        lambda name: folder_of(name) in folders,
        lambda name: headers[name].id in needed,
        lambda name: headers[name].time == time,
    ]
    for test in tests:
        if passed := list(filter(test, candidates)):
            candidates, in_model = passed, True
    if not in_model and kind != "EQ":
        return []
    if not in_model:  # An EQ file whose area has no SSH file at any time is a boundary set.
        has_state = any(h.kind == "SSH" and h.authority == authority for h in headers.values())
        candidates = [] if has_state else candidates
    if len({headers[name].id for name in candidates}) > 1:
        raise InputError(
            f"{model[0]}: it is not clear which {kind} file goes with it: {listed(candidates, 3)}. "
            "Put the files of each time in a separate zip or folder."
        )
    return candidates[:1]


def folder_of(name: str) -> str:
    """Returns the folder or zip that holds a file, ignoring a zip that is named after the file."""
    folder, stem = re.findall(r"(?s)\A(?:(.*)(?:/|, ))?(.*?)(?:\.\w+)?(?:\.gz)?\Z", name)[0]
    return folder_of(folder) if folder.lower().endswith(f"{stem}.zip".lower()) else str(folder)
