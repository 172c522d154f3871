"""Reads a day-ahead plan that is given as network files, one case for each hour or quarter.

A case describes an instant. Power and set-points are interpolated linearly between cases. A case's
switching, taps and ratings hold from the start of its hour or quarter until the next case.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from ...common.clock import STEP, STEP_SECONDS
from ...common.errors import InputError, MissingInputError
from ...common.wording import listed
from ...grid.formats.cases import TimedCase, read_cases, read_first_case
from ...grid.model.matching import MatchedCase, equipment_names, match_cases
from ...grid.model.network import Network, with_study_ratings
from ...grid.model.points import OperatingPoints
from ...tables.names import count
from ...tables.sources import DATE_IN_PATH, redacted_location
from .files import StudyTables

PERIODS = (900, 1800, 3600)  # The possible spacings of the cases, in seconds.
LONGEST_GAP_SECONDS = 3600  # As for tables, gaps of up to an hour are filled.
# Matches the numbers in a warning: decimals, and those before a unit or zone such as MW or UTC.
FIGURES = re.compile(r"(?<![\w.])[-+]?\d[\d,]*\.\d+|\d[\d,:-]*(?= [A-Z]{2})")
# A unit produces above this output. Optimisers write values such as 1e-9 for zero.
RUNNING_MW = 1e-3


@dataclass(frozen=True)
class CaseSummary:
    """How the cases were understood, for `gridmargin check`."""

    source: str
    files: list[str]
    times: list[str]
    step_minutes: int
    # The number of distinct configurations of switches, taps, shunts and ratings.
    configurations: int
    appeared: list[str]  # The equipment that some case has and the network file lacks.
    disappeared: list[str]  # The equipment that the network file has and some case lacks.


@dataclass(frozen=True)
class CasePlan:
    network: Network  # with all the equipment that the cases add
    points: OperatingPoints  # for each interval of the day
    summary: CaseSummary


def read_case_plan(
    location: str, network: Network | None, tables: StudyTables, limit_set: str | None
) -> CasePlan:
    """Reads the operating day's cases, and turns them into an operating point for each interval.

    Args:
        location: The study's `dispatch.cases`.
        network: The study's network file. If it has none, the day's first case serves.
        tables: The operating day, and where warnings go.
        limit_set: The study's `transfer.limit_set`.

    Raises:
        MissingInputError: The cases do not reach the end of the day, so more may yet arrive.
    """
    source, times, warnings = tables.locate(location), tables.times, tables.warnings
    name, seen = redacted_location(source), list[pd.Timestamp]()

    def is_of_the_day(time: pd.Timestamp) -> bool:
        seen.append(time)
        return bool(times[0] <= time <= times[-1] + STEP)  # the next midnight closes the day

    cases = read_cases(source, name, tables.timezone, tables.sources, is_of_the_day)
    if not cases or cases[0].time > times[-1] + STEP - timedelta(seconds=1):
        span = f"; they run from {min(seen):%Y-%m-%d %H:%M} to {max(seen):%Y-%m-%d %H:%M}"
        raise MissingInputError(f"{name}: has no cases for {tables.day}{span} ({tables.timezone})")
    seconds = np.array([(case.time - times[0]).total_seconds() for case in cases])
    period, starts = _periods(seconds)
    _check_gaps(starts, period, name, tables)

    base = network or with_study_ratings(cases[0].network, limit_set)
    whole, matched = match_cases(base, [case.network for case in cases])
    warnings += _warnings_of_cases(cases, base)
    appeared, disappeared = _changed_equipment(whole, cases, matched, name, warnings)
    points = _interpolate(whole, matched, seconds, starts, len(times))
    summary = CaseSummary(
        source=name,
        files=[case.network.name for case in cases],
        times=[case.time.isoformat() for case in cases],
        step_minutes=period // 60,
        configurations=len(points.by_configuration()),
        appeared=appeared,
        disappeared=disappeared,
    )
    return CasePlan(whole, points, summary)


def first_case(location: str, tables: StudyTables) -> Network:
    """Returns the network of a study that has only cases, when no operating day is given.

    If their location depends on the date, tomorrow's are tried, then today's, then any day's.
    """
    candidates = [tables.locate(location), tables.locate(location, tables.day - timedelta(days=1))]
    if "://" not in location:
        candidates.append(DATE_IN_PATH.sub(_any_date, location))
    errors = []
    for source in dict.fromkeys(candidates):
        try:
            return read_first_case(source, redacted_location(source), tables.sources)
        except MissingInputError as error:
            errors.append(error)
    raise errors[0]


def _any_date(field: re.Match[str]) -> str:
    """A glob pattern for a {date} field, whose format may hold folders."""
    return re.sub(r"(%-?\w)+", "[0-9A-Za-z]*", field[1] or "%Y-%m-%d")


def _periods(seconds: np.ndarray) -> tuple[int, np.ndarray]:
    """Returns the cases' usual spacing, and when each case's configuration starts, in seconds."""
    usual = np.median(np.diff(seconds)) if len(seconds) > 1 else PERIODS[-1]
    period = min(PERIODS, key=lambda length: abs(length - usual))
    starts = seconds // period * period
    # A second case within one period, as for switching at half past, starts at its quarter hour.
    is_further = np.diff(starts, prepend=-1) == 0
    return period, np.where(is_further, seconds // STEP_SECONDS * STEP_SECONDS, starts)


def _check_gaps(starts: np.ndarray, period: int, name: str, tables: StudyTables) -> None:
    def clock(seconds: float) -> str:
        return f"{tables.times[0] + timedelta(seconds=seconds):%H:%M}"

    day_end = len(tables.times) * STEP_SECONDS
    starts = starts[starts < day_end]
    gaps = [
        (start, end)
        for start, end in zip([0, *(starts + period)], [*starts, day_end], strict=True)
        if end > start
    ]
    for start, end in gaps:
        if end - start <= LONGEST_GAP_SECONDS:
            continue
        if end == day_end:
            raise MissingInputError(
                f"{name}: has no cases from {clock(start)} to the end of {tables.day} "
                f"({tables.timezone})"
            )
        raise InputError(
            f"{name}: has no cases from {clock(start)} to {clock(end)} on {tables.day} "
            f"({tables.timezone}). Only gaps of up to one hour are filled. Add the missing cases."
        )
    if gaps:
        spans = listed(f"{clock(start)} to {clock(end)}" for start, end in gaps)
        tables.warnings.append(f"{name}: has no case for {spans}, so the nearest cases are used")


def _interpolate(
    network: Network,
    matched: Sequence[MatchedCase],
    seconds: np.ndarray,
    starts: np.ndarray,
    intervals: int,
) -> OperatingPoints:
    """Returns an operating point for each interval, by linear interpolation between the cases.

    `seconds` holds each case's time, and `starts` the time from which its configuration holds. Both
    are in seconds since the day began.
    """
    cases = OperatingPoints.join([case.point for case in matched])
    assert cases.load_mvar is not None and cases.setpoint_pu is not None
    instants = np.arange(intervals) * STEP_SECONDS
    position = np.interp(instants, seconds, np.arange(len(seconds)))
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)
    weight = (position - before)[:, None]
    # The case whose configuration holds in each interval. Of several in a quarter, it is the first.
    holding = starts.searchsorted(starts[(starts.searchsorted(instants, "right") - 1).clip(0)])

    unit_reached = np.zeros(cases.unit_mw.shape, bool)
    load_reached = np.zeros(cases.load_mw.shape, bool)
    link_in_service = np.zeros(cases.link_mw.shape, bool)
    for configuration, rows in cases.by_configuration().items():
        equipment = network.configured(configuration)[1]
        unit_reached[rows], load_reached[rows] = equipment.unit_node >= 0, equipment.load_connected
        link_in_service[rows] = configuration.columns(network.grid)["links"]["in_service"]

    def ramp(values: np.ndarray) -> np.ndarray:
        return np.asarray(values[before] + weight * (values[after] - values[before]))

    def ramp_or_step(values: np.ndarray, in_use: np.ndarray) -> np.ndarray:
        """Interpolates, except that an element which is switched changes at the switching time."""
        return np.where(in_use[before] & in_use[after], ramp(values), values[holding])

    unit_mw = ramp(cases.unit_mw) * unit_reached[holding]
    regulating = cases.setpoint_pu > 0
    regulating[:, : len(network.units)] &= cases.unit_on
    nearest_on = np.where(regulating[before], cases.setpoint_pu[before], cases.setpoint_pu[after])
    in_both = regulating[before] & regulating[after]
    return OperatingPoints(
        unit_mw=unit_mw,
        unit_on=cases.unit_on[holding] | (np.abs(unit_mw) > RUNNING_MW),
        load_mw=ramp_or_step(cases.load_mw, load_reached),
        link_mw=ramp_or_step(cases.link_mw, link_in_service),
        load_mvar=ramp_or_step(cases.load_mvar, load_reached),
        setpoint_pu=np.where(in_both, ramp(cases.setpoint_pu), nearest_on),
        configuration=cases.configurations[holding],
    )


def _changed_equipment(
    network: Network,
    cases: Sequence[TimedCase],
    matched: Sequence[MatchedCase],
    name: str,
    warnings: list[str],
) -> tuple[list[str], list[str]]:
    """Warns of the equipment that appears and that disappears, and returns the names of both."""
    appeared: dict[str, pd.Timestamp] = {}
    disappeared: dict[str, pd.Timestamp] = {}
    for (time, _), case in zip(cases, matched, strict=True):
        for first_times, rows in ((appeared, case.appeared), (disappeared, case.disappeared)):
            for element in equipment_names(network, rows):
                first_times.setdefault(element, time)
    for first_times, finding in (
        (appeared, f"some cases have equipment that {network.name} lacks, which is added"),
        (disappeared, f"some cases lack equipment of {network.name}, which is then out of service"),
    ):
        if first_times:
            elements = listed(f"{element} ({time:%H:%M})" for element, time in first_times.items())
            warnings.append(f"{name}: {finding}: {elements}")
    return list(appeared), list(disappeared)


def _warnings_of_cases(cases: Sequence[TimedCase], base: Network) -> list[str]:
    """Returns the cases' warnings, merging those that differ only in their file and numbers."""

    def text_of(warning: str, network: Network) -> str:
        return warning.replace(network.name, "")

    known = {text_of(warning, base) for warning in base.warnings}
    alike: dict[str, list[str]] = defaultdict(list)
    for _, network in cases:
        for warning in network.warnings:
            if (text := text_of(warning, network)) not in known:
                alike[FIGURES.sub("", text)].append(warning)
    return [
        first + (f" (and likewise in {count(len(others), 'more case')})" if others else "")
        for first, *others in alike.values()
    ]
