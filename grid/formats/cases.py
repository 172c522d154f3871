"""Network files that each describe one instant: day-ahead cases, and an EMS's snapshots."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from datetime import timezone as fixed_offset
from typing import NamedTuple
from zoneinfo import ZoneInfo

import pandas as pd

from ...common.errors import InputError, MissingInputError
from ...common.wording import listed
from ...tables.limits import refuse_above
from ...tables.sources import Sources
from ...tables.stamps import YEARS
from ..model.network import Network
from . import files, load_network
from .cgmes_profiles import folder_of, group_into_models
from .collection import Collection, Member, is_folder_or_pattern

TABLE_SUFFIXES = ("csv", "tsv", "parquet", "xlsx", "xls")
# 20261225_1015, 2026-12-25T10:15:00+01:00, 202612251015Z, 2026/12/25/10h15 and the like.
TIME_IN_NAME = re.compile(
    r"(?i)(?<!\d)(\d{4})[-_./]?(\d\d)[-_./]?(\d\d)(?:\.zip, )?([-_T /.]{0,2})"
    r"(\d\d)([-_:h.]?)(\d\d)(?:(?:\6|m)([0-5]\d))?(?!\d)"
    r"(?:(Z|[-_ ]?UTC)(?![a-z+-])|(?:[-_ ]?UTC)?([+-])(0\d|1[0-4])(?::?(00|30|45))?(?!\d))?"
)
# A UCTE file's name ends in its country and version: 20261225_1030_FO5_FR0.uct.
UCTE_COUNTRY = re.compile(r"(?i)(.*\d{8}_\d{4}_\w{3}_)([a-z]\w)\d\.ucte?(?:\.gz)?")


class TimedCase(NamedTuple):
    time: pd.Timestamp  # in the zone that was asked for
    network: Network


@dataclass(frozen=True)
class CaseFiles:
    """The files of one case: one file, a CGMES model's profiles, or several countries' UCTE."""

    name: str
    members: list[Member]


def holds_cases(source: str | bytes, name: str) -> bool:
    """Returns whether a source holds network files and not a table. It reads only file headers.

    Args:
        source: A path, URL, folder or glob pattern, or a file's content.
        name: The source's name. Where its suffix does not decide, the content does.
    """
    suffix = files.suffix_of(name)
    if suffix in (*files.NETWORK_SUFFIXES, *TABLE_SUFFIXES):
        return suffix in files.NETWORK_SUFFIXES
    try:
        return any(m.format not in (None, "zip") for m in Collection(source, name).members())
    # The reader that is called next reports the error. A folder cannot be a table.
    except InputError:
        return isinstance(source, str) and is_folder_or_pattern(source)


def read_cases(
    source: str | bytes,
    name: str,
    timezone: str,
    sources: Sources | None = None,
    wanted: Callable[[pd.Timestamp], bool] | None = None,
) -> list[TimedCase]:
    """Reads the network files at a source, and returns them in order of time.

    A case's time is the one that the file states, or else the one in its name. Files that are not
    networks are named in the first case's `network.warnings`.

    Args:
        source: A path, URL, folder or glob pattern, or a file's content. Any file may be gzipped,
            or be a zip of others.
        name: What messages call the source.
        timezone: The zone of times that state no offset, and of the times that are returned.
        sources: Keeps each file that is read, so that a run can store its inputs.
        wanted: Takes a case's time, and says whether to read it. By default all are read. If none
            is wanted, the list is empty.

    Raises:
        MissingInputError: There is no network file at the source.
        InputError: A case cannot be read, has no time, or has the time of another.
    """
    collection, wanted = Collection(source, name, sources), wanted or (lambda time: True)
    found, other_files = _find_cases(collection, name)
    by_time: dict[pd.Timestamp, TimedCase] = {}
    for case_files in found:
        expected = _possible_times(case_files, case_files.members[0].time, timezone)
        if expected and not any(map(wanted, expected)):
            continue
        network = _read_network(case_files, collection)
        time = _time_of(case_files, network, timezone)
        if not wanted(time):
            continue
        if time in by_time:
            note = " The time stated inside a file takes precedence over the time in its name."
            raise InputError(
                f"{by_time[time].network.name} and {network.name} are both for {_shown(time)}. "
                f"Keep one for each time.{note if _stated(case_files, network) else ''}"
            )
        by_time[time] = TimedCase(time, network)
    cases = [by_time[time] for time in sorted(by_time)]
    if cases and other_files:
        cases[0].network.warnings.append(
            f"{name}: these are not network files, and are ignored: {listed(other_files, 5)}"
        )
    return cases


def read_first_case(source: str, name: str, sources: Sources | None = None) -> Network:
    """The first network at a source, in order of name. It need not have a time."""
    collection = Collection(source, name, sources)
    return _read_network(_find_cases(collection, name)[0][0], collection)


def _find_cases(collection: Collection, name: str) -> tuple[list[CaseFiles], list[str]]:
    """The files of each case, and the names of the files that are not networks."""
    members = list(collection.members())
    profiles = {member.name: member for member in members if member.header}
    cases, other_files = [], []
    countries: dict[str, list[Member]] = defaultdict(list)
    for member in members:
        if member.header:
            continue
        if ucte := UCTE_COUNTRY.fullmatch(member.name):
            countries[ucte[1]].append(member)
        elif member.format or member.name == name or _is_named_as_case(member):
            cases.append(CaseFiles(member.name, [member]))
        else:
            other_files.append(member.name.removeprefix(name).lstrip(",/ "))
    for prefix, parts in countries.items():
        codes = {part.name[len(prefix) :][:2].upper() for part in parts}
        if len(parts) > 1 and len(codes) == len(parts):
            cases.append(CaseFiles(f"{prefix}*", parts))
        else:
            cases += [CaseFiles(part.name, [part]) for part in parts]
    models = group_into_models({key: m.header for key, m in profiles.items() if m.header})
    folders = [folder_of(model[0]) for model in models]
    for model, folder in zip(models, folders, strict=True):
        case_name = folder if folder and folders.count(folder) == 1 else model[0]
        cases.append(CaseFiles(case_name, [profiles[key] for key in model]))
    if not cases:
        held = f", but only {listed(other_files, 5)}" if other_files else ""
        raise MissingInputError(f"{name}: holds no network files{held}")
    return sorted(cases, key=lambda case: case.name), other_files


def _is_named_as_case(member: Member) -> bool:
    """Returns whether a file of unrecognised content is named like a case, with a time and suffix.

    Such a file is probably a damaged case, so it must be reported and not skipped.
    """
    has_time = TIME_IN_NAME.search(_last_part(member.name))
    return bool(has_time) and files.suffix_of(member.name) in files.SHARED_SUFFIXES


def _read_network(case: CaseFiles, collection: Collection) -> Network:
    if len(case.members) == 1 and not case.members[0].header:
        return load_network(collection.read(case.members[0]), case.name)
    parts, size = {}, 0
    for number, member in enumerate(case.members):
        stem = re.sub(r"(?i)(\.\w+)?(\.gz)?$", "", _last_part(member.name), count=1)
        content = collection.read(member)
        parts[f"{number}/{stem}.{'xml' if member.header else 'uct'}"] = content
        size += len(content)
        refuse_above(files.MOST_NETWORK_BYTES, size, "bytes unpacked", case.name)
    return load_network(files.zipped(parts), case.name)


def _stated(case: CaseFiles, network: Network) -> str | None:
    return network.grid.time or case.members[0].time


def _time_of(case: CaseFiles, network: Network, timezone: str) -> pd.Timestamp:
    stated = _stated(case, network)
    times = _possible_times(case, stated, timezone)
    if not times:
        raise InputError(
            f"{case.name}: neither the file nor its name gives a time that exists in {timezone}. "
            "Put the time in its name, as in 20261225_1015."
        )
    if len(times) > 1:
        raise InputError(
            f"{case.name}: its time could be {' or '.join(map(_shown, times))}. Give one time in "
            f"its name, with the offset from UTC, as in {times[0]:%Y%m%d_%H%M%z}."
        )
    named = _times_in_name(_last_part(case.name), timezone)
    if stated and named and min(abs(times[0] - time) for time in named) >= pd.Timedelta(minutes=1):
        network.warnings.append(
            f"{case.name}: states the time {_shown(times[0])}, which is used, but its name says "
            f"{_shown(named[0])}. Check which of the two is right"
        )
    return times[0]


def _possible_times(case: CaseFiles, stated: str | None, timezone: str) -> list[pd.Timestamp]:
    """Returns the times that a case may describe.

    They come from the time that the file states, or else from its name, or else from its whole
    path.
    """
    named = _times_in_name(_last_part(case.name), timezone) or _times_in_name(case.name, timezone)
    if not stated:
        return named
    try:
        times = _instants(datetime.fromisoformat(stated), timezone)
    except ValueError:
        raise InputError(
            f"{case.name}: the time that it states, {stated!r}, is not a valid ISO 8601 time. "
            "Correct it in the file"
        ) from None
    return [time for time in times if time in named] or times


def _times_in_name(name: str, timezone: str) -> list[pd.Timestamp]:
    return sorted(
        {time for found in TIME_IN_NAME.finditer(name) for time in _times_of_match(found, timezone)}
    )


def _times_of_match(found: re.Match[str], timezone: str) -> Iterator[pd.Timestamp]:
    year, month, day, separator, hour, _, minute, second, utc, sign, hours, minutes = found.groups()
    try:
        clock = datetime(int(year), int(month), int(day), 0, int(minute), int(second or 0))
    except ValueError:
        return
    if clock.year not in YEARS or (hour, minute) > ("24", "00"):
        return
    clock += timedelta(hours=int(hour))
    local = _instants(clock, timezone)
    offset = timedelta(hours=int(hours or 0), minutes=int(minutes or 0)) * (
        -1 if sign == "-" else 1
    )
    # In 20261225_1000-1100, the minus sign gives the end of the hour, and not an offset.
    is_range = sign == "-" and "T" not in separator and all(t.utcoffset() != offset for t in local)
    if utc or (sign and not is_range):
        yield from _instants(clock.replace(tzinfo=fixed_offset(offset)), timezone)
    else:
        yield from local


def _instants(time: datetime, timezone: str) -> list[pd.Timestamp]:
    """Returns the instants that a clock reading can mean.

    There are two in the hour that is repeated when the clocks go back, and none in the hour that is
    skipped when they go forward.
    """
    if time.year not in YEARS:
        return []
    if time.tzinfo:
        return [pd.Timestamp(time).tz_convert(timezone).as_unit("ns")]
    folds = {time.replace(tzinfo=ZoneInfo(timezone), fold=fold).timestamp() for fold in (0, 1)}
    instants = [pd.Timestamp(seconds, unit="s", tz=timezone) for seconds in sorted(folds)]
    return [i.as_unit("ns") for i in instants if i.tz_localize(None) == pd.Timestamp(time)]


def _last_part(name: str) -> str:
    return re.split(r"/|, ", name)[-1]


def _shown(time: pd.Timestamp) -> str:
    return f"{time:%Y-%m-%d %H:%M}{f':{time:%S}' if time.second else ''} {time:%Z}"
