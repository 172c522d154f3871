"""The ratings of branch ends, from pypowsybl's operational limits.

An end may have several sets of limits, such as one for each season, of which the file may select
one. A set has limits on current, MVA or MW: a permanent one, and temporary ones that may each be
reached for a stated time.
"""

from collections import defaultdict
from dataclasses import dataclass
from math import inf, isclose, sqrt

import numpy as np

from ...model.network import NO_SET_SELECTED
from .tables import SIDES, Elements, records

# A temporary limit is used as the emergency rating only if it may last at least this long. The 10
# minutes are a judgement of the time that operators need to relieve an overload.
SHORTEST_EMERGENCY_SECONDS = 600
# Limits within this fraction are equal, since the amperes of a transformer's two sides are rounded.
SAME_LIMIT = 0.005
RATINGS = ("rating", "emergency_rating", "by_current")


@dataclass
class _Limits:
    """One set's limits of one kind at one end, in A, MVA or MW."""

    kind: str
    set_name: str
    holds: bool  # true if its set is the selected one, or if no set is selected
    permanent: float = inf
    temporary: float = inf  # the lowest temporary limit that may last long enough
    has_temporary: bool = False  # of any duration

    def mva_per_unit(self, kv: float) -> float:
        return sqrt(3) * kv / 1000 if self.kind == "CURRENT" else 1.0


class Ratings:
    """Gives each branch end its normal and emergency rating, in MVA at nominal voltage.

    The set that the file selects applies. If it selects none, the lowest of all the sets applies.

    Args:
        limits: pypowsybl's table of the limits of all sets.
        from_cgmes: True for a CGMES file. CGMES cannot select a set, and pypowsybl selects one at
            each end that has only one. So each end is treated separately. In other formats,
            selecting a set at one end only means that the other end's sets do not apply.

    Attributes:
        notes: For each assumption, the names of the elements concerned.
        by_set: By the ID and side of each end that has been rated, each set's RATINGS.
    """

    def __init__(self, limits: Elements, from_cgmes: bool) -> None:
        self.notes: dict[str, list[str]] = defaultdict(list)
        self.by_set: dict[tuple[str, str], dict[str, tuple[float, float, bool]]] = {}
        self._selected = {
            (id_, each)
            for id_, side, selected in records(limits, "element_id", "side", "selected")
            if selected
            for each in ([side] if from_cgmes else SIDES.values())
        }
        self._by_end: dict[tuple[str, str], dict[tuple[str, str], _Limits]] = defaultdict(dict)
        columns = ("element_id", "side", "type", "group_name", "acceptable_duration", "value")
        for id_, side, kind, set_name, seconds, value, selected in records(
            limits, *columns, "selected"
        ):
            if not 0 < value < 1e30:
                continue
            holds = selected or (id_, side) not in self._selected
            found = self._by_end[id_, side].setdefault(
                (kind, set_name), _Limits(kind, set_name, holds)
            )
            if seconds < 0:
                found.permanent = min(found.permanent, value)
            elif seconds >= SHORTEST_EMERGENCY_SECONDS:
                found.temporary = min(found.temporary, value)
            found.has_temporary |= seconds >= 0

    def of(self, elements: Elements, kv: dict[str, np.ndarray]) -> dict[str, Elements]:
        """By side, the `rating`, `emergency_rating` and `by_current` of these elements.

        Args:
            elements: Lines or transformers.
            kv: The nominal voltage at each of their sides, by the suffix of that side's columns.
        """
        rows: dict[str, list[tuple[float, float, bool]]] = {side: [] for side in kv}
        voltages = zip(*(values.tolist() for values in kv.values()), strict=True)
        for (id_, name), at_sides in zip(records(elements, "id", "name"), voltages, strict=True):
            ends = [
                (list(self._by_end.get((id_, SIDES[side]), {}).values()), side_kv)
                for side, side_kv in zip(kv, at_sides, strict=True)
            ]
            for number, side in enumerate(kv):
                near, side_kv = ends[number]
                far, far_kv = ends[1 - number] if len(ends) == 2 else ([], 0.0)
                holding = [[each for each in end if each.holds] for end in (near, far)]
                rows[side].append(_rating(holding[0], side_kv, holding[1], far_kv))
                self._note(name, holding[0], (id_, SIDES[side]) in self._selected)
                self.by_set[id_, side] = {
                    set_name: _rating(
                        _of_set(near, set_name), side_kv, _of_set(far, set_name), far_kv
                    )
                    for set_name in dict.fromkeys(each.set_name for each in near)
                }
        tables = {side: np.array(values, float).reshape(-1, 3).T for side, values in rows.items()}
        return {
            side: {"rating": normal, "emergency_rating": emergency, "by_current": by_current > 0}
            for side, (normal, emergency, by_current) in tables.items()
        }

    def _note(self, name: str, limits: list[_Limits], selected: bool) -> None:
        notes = []
        if limits and not selected:
            notes.append(NO_SET_SELECTED)
        if any(each.kind == "ACTIVE_POWER" for each in limits):
            notes.append("limits in MW are taken as MVA")
        for note in notes:
            if name not in self.notes[note][-1:]:
                self.notes[note].append(name)


def _of_set(limits: list[_Limits], name: str) -> list[_Limits]:
    return [each for each in limits if each.set_name == name]


def _rating(
    limits: list[_Limits], kv: float, far_limits: list[_Limits], far_kv: float
) -> tuple[float, float, bool]:
    """Returns an end's normal and emergency rating in MVA, and whether the first limits current.

    Some operators give the permanent limit at both ends of a branch, but the temporary limits at
    one end only. Those temporary limits are then applied to the other end too.
    """
    normal, emergency, by_current = inf, inf, True
    for each in limits:
        scale = each.mva_per_unit(kv)
        mva, temporary = each.permanent * scale, each.temporary * scale
        if not each.has_temporary:
            for far in far_limits:
                same_mva = isclose(
                    mva, far.permanent * far.mva_per_unit(far_kv), rel_tol=SAME_LIMIT
                )
                same = far.kind == each.kind and (same_mva or far.permanent == each.permanent)
                if same and far.permanent < inf:
                    temporary = min(temporary, mva * far.temporary / far.permanent)
        if mva < normal or (mva == normal and each.kind == "CURRENT"):
            normal, by_current = mva, each.kind == "CURRENT"
        emergency = min(emergency, temporary if temporary < inf else mva)
    return normal, emergency, by_current
