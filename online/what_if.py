"""A request's moves and openings, checked against the grid."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real

import numpy as np

from ..common.columns import STATUS, UNIT
from ..common.errors import InputError
from ..common.wording import listed
from ..estimation.measurements.states import state_column
from ..features.changes import Change, within_limits
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..tables.names import suggest
from .answer import Notice

ROUNDING_MW = 0.05


def resolve_change(
    model: DayModel, moves: Mapping[str, float], opened: Sequence[str]
) -> Change | None:
    if not moves and not opened:
        return None
    names, unit_mw, branches = model.names, np.zeros(len(model.unit_names)), []
    for unit, mw in moves.items():
        if not (column := names.column(UNIT + unit)):
            hint = suggest(unit, names.units) or f"; there are {listed(names.units)}"
            raise InputError(f"There is no unit {unit} to move{hint}")
        if not (isinstance(mw, Real) and math.isfinite(mw)):
            raise InputError(f"The move of {unit} must be a number of MW, not {mw}.")
        unit_mw[model.unit_index[column.removeprefix(UNIT)]] += mw
    for branch in opened:
        if not (column := names.column(state_column(STATUS + branch))):
            hint = suggest(branch, names.branch_rows) or "; write it as FROM-TO"
            raise InputError(f"There is no branch {branch} to open{hint}")
        branches += names.branch_rows[column.removeprefix(STATUS)]
    return Change(unit_mw, tuple(branches))


def describe_change(model: DayModel, change: Change, was: OperatingPoints) -> Iterator[Notice]:
    """For the one state that `was`: what was changed, and what could not be."""
    assert was.branch_on is not None
    bus_branch, output = model.simulator.bus_branch, was.unit_mw[0]
    made = (within_limits(model.simulator.equipment, output, change.unit_mw) - output) * (
        was.unit_on[0] | (change.unit_mw > 0)
    )
    parts = [f"{bus_branch.branch_names[branch]} is opened" for branch in change.opened]
    for unit in np.flatnonzero(change.unit_mw).tolist():
        short = abs(made[unit] - change.unit_mw[unit]) > ROUNDING_MW
        verb = "moves by" if was.unit_on[0, unit] else "is off, and goes to"
        limit = ", its limit" if short else ""
        parts.append(f"{model.unit_names[unit]} {verb} {made[unit]:+.1f} MW{limit}")
    yield Notice("what_if", f"What if {listed(parts, 20)}.", harmless=True)
    after = was.branch_on.copy()
    after[:, list(change.opened)] = False
    lost = model.energised(was.branch_on)[0][0] & ~model.energised(after)[0][0] & bus_branch.is_bus
    if lost.any():
        buses = listed(bus_branch.node_names[node] for node in np.flatnonzero(lost))
        yield Notice("island", f"That cuts off bus {buses}. Ω is that of the rest of the grid.")
