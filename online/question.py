"""The question that a request poses: its flowgates and thresholds, and any what-if."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from ..common.columns import STATUS
from ..common.errors import InputError
from ..common.margins import threshold_of
from ..common.wording import listed, named_numbers
from ..estimation.measurements.states import state_column
from ..features.changes import Change, within_limits
from ..grid.day_model import DayModel
from ..grid.model.names import Names
from ..grid.model.points import OperatingPoints
from ..grid.model.settings import (
    Setting,
    describe_setting,
    find_operations,
    parse_equipment_settings,
)
from ..infra.store.manifest import Manifest
from ..tables.names import suggest
from .answer import Notice


@dataclass(frozen=True)
class WhatIf:
    """Changes to make in every state, by the user's names."""

    moves: Mapping[str, float] = field(default_factory=dict)  # MW by unit
    opened: Sequence[str] = ()  # branches and switches
    closed: Sequence[str] = ()
    settings: Mapping[str, float] = field(default_factory=dict)  # by column, such as tap:26-40

    def __bool__(self) -> bool:
        return any(vars(self).values())

    @classmethod
    def parse(
        cls,
        moves: Iterable[str] = (),
        opened: Sequence[str] = (),
        closed: Sequence[str] = (),
        taps: Iterable[str] = (),
        settings: Iterable[str] = (),
    ) -> "WhatIf":
        """Reads a what-if from the words of a command line or of a URL's query."""
        return cls(parse_moves(moves), opened, closed, parse_equipment_settings(taps, settings))


@dataclass(frozen=True)
class Question:
    """The sub-models that are asked, and the margin that each flowgate must keep."""

    submodels: list[str]
    thresholds: dict[str, float]
    what_if: WhatIf = field(default_factory=WhatIf)
    levels: Sequence[float] = ()  # the levels of further quantiles, which a backtest asks for


def parse_gammas(words: Iterable[str]) -> dict[str, float]:
    return dict(named_numbers(words, "A gamma is given as FLOWGATE=G, such as fg1=0.7"))


def parse_moves(words: Iterable[str]) -> dict[str, float]:
    """Reads words such as gen_30=-50. Several moves of one unit are added up."""
    moves: dict[str, float] = {}
    for unit, mw in named_numbers(words, "A move is given as UNIT=MW, such as gen_30=-50"):
        moves[unit] = moves.get(unit, 0) + mw
    return moves


def pose_question(
    manifest: Manifest, gammas: Mapping[str, float], flowgates: Sequence[str] | None
) -> Question:
    """Checks a request's gammas and flowgates against a version, and returns its question."""
    members = {name: entry.flowgates for name, entry in manifest.submodels.items()}
    held = dict.fromkeys(flowgate for names in members.values() for flowgate in names)
    for flowgate in (*gammas, *(flowgates or ())):
        if flowgate not in held:
            raise InputError(
                f"Version {manifest.version} has no flowgate {flowgate}, only {', '.join(held)}."
            )
    for flowgate, gamma in gammas.items():
        if not (isinstance(gamma, Real) and 0 < gamma <= 1):
            raise InputError(
                f"The gamma of {flowgate} is a share of TTC, above 0 and at most 1, not {gamma}."
            )
    submodels = [name for name, names in members.items() if set(flowgates or ()) <= set(names)]
    if flowgates and not submodels:
        known = "; ".join(f"{name}: {', '.join(names)}" for name, names in members.items())
        raise InputError(f"No one sub-model holds {', '.join(flowgates)} together ({known}).")
    chosen = {**manifest.gammas, **gammas}
    return Question(
        submodels,
        {flowgate: float(threshold_of(chosen[flowgate])) for flowgate in flowgates or held},
    )


ROUNDING_MW = 0.05


def resolve_change(model: DayModel, what_if: WhatIf) -> Change | None:
    """Finds a what-if's elements in the grid. It is None if nothing is to be changed."""
    if not what_if:
        return None
    names, unit_mw = model.names, np.zeros(len(model.unit_names))
    for unit, mw in what_if.moves.items():
        if not names.spelling("unit", unit):
            hint = suggest(unit, model.unit_names) or f"; there are {listed(model.unit_names)}"
            raise InputError(f"There is no unit {unit} to move{hint}")
        if not (isinstance(mw, Real) and math.isfinite(mw)):
            raise InputError(f"The move of {unit} must be a number of MW, not {mw}.")
        unit_mw[names.row("unit", unit)] += mw
    opened, closed = (
        [branch_spelling(names, name) for name in each] for each in (what_if.opened, what_if.closed)
    )
    if model.network:
        settings = find_operations(model.network, opened, closed, what_if.settings)
    elif what_if.closed or what_if.settings:
        raise InputError(
            "This version is of format 2, which has no switches, taps, shunts or ratings, so its "
            "what-ifs can only move units and open branches. Retrain the day."
        )
    else:
        settings = {
            Setting(STATUS, name, names.branch(name, "To open").branches): 0 for name in opened
        }
    return Change.of(unit_mw, settings)


def branch_spelling(names: Names, text: str) -> str:
    """Repairs a branch's name as a table's header is repaired, so that 2_3 is 2-3."""
    repaired = state_column(STATUS + text).removeprefix(STATUS)
    return (
        repaired
        if not names.spelling("switch", text) and names.spelling("branch", repaired)
        else text
    )


def describe_change(
    model: DayModel, change: Change, was: OperatingPoints, shortfall_mw: np.ndarray
) -> Iterator[Notice]:
    """Says what a what-if changes in the state `was`, and what it could not change.

    `shortfall_mw` is what the other units cannot balance, now and then at each horizon.
    """
    output, notes = was.unit_mw[0], list[str]()
    made = (within_limits(model.simulator.equipment, output, change.unit_mw) - output) * (
        was.unit_on[0] | (change.unit_mw > 0)
    )
    parts = [f"{model.names.labels['branch'][branch]} is opened" for branch in change.opened]
    parts += [describe_setting(*item) for item in change.settings.items()]
    for unit in np.flatnonzero(change.unit_mw).tolist():
        short = abs(made[unit] - change.unit_mw[unit]) > ROUNDING_MW
        verb = "moves by" if was.unit_on[0, unit] else "is off, and goes to"
        limit = ", its limit" if short else ""
        parts.append(f"{model.unit_names[unit]} {verb} {made[unit]:+.1f} MW{limit}")
    text = f"What if {listed(parts, 20)}." if parts else "This what-if changes nothing."
    yield Notice("what_if", text)

    if (short_at := np.abs(shortfall_mw) > ROUNDING_MW).any():
        mw = shortfall_mw[0 if short_at[0] else np.abs(shortfall_mw).argmax()]
        yield Notice(
            "unbalanced",
            f"The other units cannot balance these moves{'' if short_at[0] else ' for long'}: "
            f"{abs(mw):.1f} MW {'are missing' if mw > 0 else 'are left over'}. Ω assumes that "
            "they go beyond their limits.",
        )

    after = change.apply(model.simulator, was, notes)
    yield from (Notice("topology", f"{note}.") for note in notes)
    if lost := model.simulator.cut_off(was, after):
        yield Notice("island", f"That cuts off {listed(lost)}. Ω is that of the rest of the grid.")
