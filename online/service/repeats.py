"""Avoids assessing a state again when several clients post the same values."""

import hashlib
from collections.abc import Hashable

import numpy as np

from ...estimation.measurements.states import StateTable
from ...estimation.snapshots import Snapshots
from ..answer import Assessment
from ..assessor import Assessor
from ..recalibration import Recalibration


class RecentAssessments:
    """Keeps each study's last assessment of a single state. Threads may share it.

    An assessment depends only on the states, the versions in force and the recalibration, so it is
    used again only if all three are the same. The warnings that depend on the clock or on the
    database are added later, to each answer separately.
    """

    def __init__(self, assessor: Assessor) -> None:
        self._assessor = assessor
        # For each study, this holds the inputs of its last assessment, and that assessment.
        self._last: dict[str, tuple[tuple[object, ...], list[Assessment]]] = {}

    def assess(
        self, study: str, states: StateTable | Snapshots, first: int, before: Recalibration
    ) -> tuple[list[Assessment], Recalibration]:
        """Assesses the rows from `first` on. Also returns what recalibration has then learnt."""
        inputs = None
        if isinstance(states, StateTable) and first == len(states.seconds) - 1:
            inputs = self._assessor.catalog.revision, before, _contents(states)
            if (last := self._last.get(study)) and last[0] == inputs:
                return last[1], before
        learnt = before.model_copy(deep=True)
        assessments = self._assessor.assess_table(study, states, first, learnt=learnt)
        if inputs and learnt.second == before.second:
            self._last[study] = inputs, assessments
        return assessments, learnt


def _contents(table: StateTable) -> Hashable:
    """Returns a fingerprint of a table, which differs if any time, value or column differs."""
    return tuple(
        hashlib.sha256(part.tobytes()).digest() if isinstance(part, np.ndarray) else part
        for part in vars(table).values()
    )
