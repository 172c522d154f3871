"""The faults that a state's measurements and equipment model can have, and their priors.

A hypothesis is a set of faults. Its cost is J + Σ 2 ln(1 / prior), where J is the weighted
least-squares objective with those faults corrected. The hypothesis with the lowest cost is the most
probable.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

# The prior probabilities that a state has a bad meter, and that it has a wrong status. Each is
# divided by the number of meters or branches, so that a large grid has no more false alarms than a
# small one. All three priors are judgements, and were not fitted to an operator's records.
METER_PRIOR, STATUS_PRIOR = 0.03, 0.1
# The prior probability that a tap changer with no reported position has left its planned position.
UNREPORTED_TAP_PRIOR = 0.1


class DataFaultKind(Enum):
    """A kind of fault. The comments say what its `key` holds."""

    METER = auto()  # the meters of one row
    SCHEDULE = auto()  # 0 for MW or 1 for Mvar, and the bus that is far off its schedule
    STATUS = auto()  # the branch that is in service where it was taken to be out, or the reverse
    SWITCH = auto()  # the coupler
    TAP = auto()  # the tap changer
    RATIO = auto()  # the transformer, which has no tap positions in the network file


class DataFault(NamedTuple):
    """One bad meter, or one status or setting that differs from its reported or planned value."""

    kind: DataFaultKind
    key: tuple[int, ...]
    penalty: float  # 2 ln(1 / prior)
    value: float = 0.0  # the true status, position or ratio


Hypothesis = frozenset[DataFault]
TAP_KINDS, TOPOLOGY_KINDS = (
    (DataFaultKind.TAP, DataFaultKind.RATIO),
    (DataFaultKind.STATUS, DataFaultKind.SWITCH),
)


def penalty_of(prior: float, among: int = 1) -> float:
    """Returns 2 ln(among / prior), the drop in J that justifies one of `among` possible faults.

    For example, one of 300 meters with the prior of 0.03 needs a drop of 18.4. That is a normalised
    residual of 4.3 standard deviations.
    """
    return 2 * math.log(max(among, 1) / prior)


def of_kind(hypothesis: Hypothesis, *kinds: DataFaultKind) -> list[DataFault]:
    found = (fault for fault in hypothesis if fault.kind in kinds)
    return sorted(found, key=lambda fault: (fault.kind.value, fault.key))
