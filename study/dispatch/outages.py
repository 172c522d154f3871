"""Planned outages: the branches and units that are out on the operating day, and when."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...common.clock import STEP
from ...common.errors import InputError
from ...common.wording import listed
from ...grid.model.configuration import AS_SAVED, group_rows
from ...grid.model.names import Names
from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...tables.names import count, quote
from ...tables.records import Records
from ...tables.spans import SPAN_FIELDS, read_spans
from ...tables.stamps import parse_stamp
from .. import Table
from .columns import Targets, matching, unit_targets
from .files import StudyTables

FIELDS = {"element": "(?:element|equipment|facility|asset|branch|line|unit)(?: name| id)?|name"}
ALWAYS = pd.Timestamp("1950-01-01", tz="UTC"), pd.Timestamp("2200-01-01", tz="UTC")


class PlannedOutage(NamedTuple):
    element: str  # A branch, written as in a flowgate, or "unit NAME".
    # In the study's zone. A start or end that was left empty has the value in ALWAYS.
    start: pd.Timestamp
    end: pd.Timestamp


@dataclass(frozen=True)
class OutagePlan:
    """An element is out in every interval that its outage overlaps."""

    outages: list[PlannedOutage]
    unit_out: np.ndarray  # (intervals, units)
    branch_out: np.ndarray  # (intervals, the bus-branch model's branches)


def read_outages(table: Table | None, network: Network, tables: StudyTables) -> OutagePlan:
    """Reads the list of planned outages, and keeps those that overlap the operating day.

    An element that the network lacks is an error if its outage overlaps the day, and otherwise a
    warning.
    """
    times = tables.times
    plan = OutagePlan(
        [],
        np.zeros((len(times), len(network.units)), bool),
        np.zeros((len(times), network.bus_branch.branch_count), bool),
    )
    if table is None:
        return plan
    fields = FIELDS | SPAN_FIELDS
    records = Records(*tables.fetch(table.file), table, fields, list(fields), table.columns)
    spans = read_spans(records, table, tables.timezone, tables.named_day(table), tables.warnings)
    spans = spans.clip(*(bound.timestamp() for bound in ALWAYS))
    units, branches, unknown = unit_targets(network), network.names, []
    for row, span in zip(records.rows, spans, strict=True):
        text, place = records.text(row, "element"), records.place(row, "element")
        if any(matching(pattern, [text]) for pattern in table.ignore):
            continue
        start, end = (pd.Timestamp(int(seconds), unit="s", tz=times.tz) for seconds in span)
        during = np.flatnonzero((times < end) & (times + STEP > start))
        try:
            element, unit, lost = _find_element(text, units, branches, place, tables.warnings)
        except InputError as error:
            if len(during):
                raise
            unknown.append(str(error))
            continue
        if not len(during) or (outage := PlannedOutage(element, start, end)) in plan.outages:
            continue
        plan.outages.append(outage)
        plan.branch_out[during[:, None], lost] = True
        plan.unit_out[during] |= network.units.index == unit
        if unit is not None and network.units["slack"][unit]:
            tables.warnings.append(
                f"{place}: {quote(unit)} is the slack. It gives no MW while it is out, but its bus "
                "still holds its voltage. Make another unit the slack in the network file."
            )
    if unknown:
        tables.warnings.append(
            f"ignored {count(len(unknown), 'outage')} outside {tables.day}; the first: {unknown[0]}"
        )
    plan.outages.sort(key=lambda outage: (outage.start, outage.element))
    return plan


def _find_element(
    text: str, units: Targets, branches: Names, place: str, warnings: list[str]
) -> tuple[str, str | None, list[int]]:
    """Returns the element's name, and either its unit's name or its branches in the solver's
    model."""
    if not text:
        raise InputError(f"{place}: is empty; name a branch or a unit")
    kind, name = re.findall(r"(?i)^(?:(unit|branch|line|transformer)[ :]+)?(.*)", text)[0]
    spellings = [text, name, re.sub(r" ?([#-]) ?", r"\1", re.sub("[‐‑‒–—−]", "-", name))]
    cause = None
    for spelling in dict.fromkeys(spellings) if kind.lower() != "unit" else ():
        try:
            circuits = branches.branch(spelling, place)
        except InputError as error:
            cause = error
            continue
        warning = f"{place}: {spelling} takes {len(circuits.ends)} parallel circuits out at once"
        if len(circuits.ends) > 1:
            warnings.append(f"{warning}. For one of them, write {spelling}#1")
        return spelling, None, list(circuits.branches)
    if kind.lower() in ("", "unit") and (unit := units.find(text) or units.find(name)):
        return f"unit {unit}", unit, []
    if parse_stamp(name) or parse_stamp(f"{name} 2000"):
        raise InputError(
            f"{place}: {quote(text)} is a date, which a spreadsheet makes of a name such as 2-3. "
            "Format the column as text, or write `line 2-3`."
        )
    if cause and (kind or "-" in spellings[-1]) and not units.nearest(name):
        raise cause
    raise InputError(
        f"{place}: {quote(text)} matches no unit or branch{units.nearest(name)}. A branch is "
        f"FROM-TO. As for units: {units.known()}"
    )


def warn_of_islands(
    points: OperatingPoints, network: Network, name: str, tables: StudyTables
) -> None:
    """Warns of buses that the outages island, given each interval's planned switching."""
    if points.branch_on is None:
        return
    lost = (tuple(np.flatnonzero(~branch_on).tolist()) for branch_on in points.branch_on)
    warned: set[tuple[str, ...]] = set()
    for (configuration, branches), rows in group_rows(
        zip(points.configurations, lost, strict=True)
    ).items():
        if not branches:
            continue
        if configuration == AS_SAVED:
            nodes = network.bus_branch.cut_off(list(branches))
            buses = tuple(network.buses.index[network.buses["node"].isin(nodes)])
        else:
            model = network.configured(configuration)[0]
            buses = tuple(model.node_names[node] for node in model.cut_off(list(branches)))
        if buses and buses not in warned:
            warned.add(buses)
            tables.warnings.append(
                f"{name}: from {tables.times[rows[0]]:%H:%M}, the outages cut off bus "
                f"{listed(buses)}"
            )
