"""The names of the anchored network's inputs. Their number does not grow with the buses.

Published versions store these names, and the promotion checks match an earlier model's inputs by
them, so none may change. In them, `unrest` is volatility: the root mean square of the recent
unexpected 15-minute steps.
"""

from collections.abc import Sequence
from itertools import combinations

WINDOW = 8  # the number of states, 15 minutes apart, that a forecast reads
CAUSES = ("wind", "solar", "load", "redispatch")

# Of each flowgate. "Over the spread" is in units of `spread`, through asinh or a logarithm.
BY_FLOWGATE = (
    "anchor",  # the exact margin of the expected state
    "spread",  # the logarithm of the margin's likely change from there, to first order
    "now",  # the exact margin of the estimated state
    "change",  # anchor - now, over the spread
    "ttc",  # the logarithm of the TTC over the load
    "headroom",  # the source's spare MW at the limit
    "thermal",  # the limit is a branch's rating
    "exhausted",  # the limit is the source's capacity; if it is neither, it is a voltage
    "same_limit",  # the same element limits the present and the expected state
    "cleared",
    "schedule_step",  # what the units' scheduled moves add to the change
    "link_spread",  # the effect of moving every DC link by its capacity
    "estimate_spread",  # the margin's standard deviation from the state estimate's errors
    *(f"{cause}_{part}" for part in ("spread", "unrest", "last", "departure") for cause in CAUSES),
)
# Of the whole grid.
OVERALL = (
    "lead",  # intervals ahead
    "steps",  # in the window
    "misfit",  # the logarithm of the meters' residuals over their stated standard deviations
    "units_metered",
    "voltage_unrest",
    "link_unrest",
    "unit_unrest",
    "unit_calmest",  # the smallest of the units' unscheduled steps in the window
    "unit_departure",
    "units_ramp",  # how far the dispatchable units ramp through the schedule's steps
    "others_ramp",
    "load_unrest",
    "load_departure",
)
# An answer is not trusted if one of these inputs exceeds the range that training saw.
GUARDED = {
    "load_departure": "the load is off its forecast by",
    "load_unrest": "the load moves unexpectedly, in 15 minutes, by",
    "unit_departure": "the units are off their schedule, as a share of their capacity, by",
    "unit_unrest": "the units move unexpectedly, in 15 minutes and as a share of capacity, by",
}
SMALLEST_SHARE = 1e-3  # shares are stored as log(share + this)


def input_names(flowgates: Sequence[str], among: Sequence[str] | None = None) -> list[str]:
    """In the order that the network reads them. `among` is all flowgates, in the study's order."""
    order = list(among or flowgates)
    pairs = (sorted(pair, key=order.index) for pair in combinations(flowgates, 2))
    return [
        *(f"{name}:{flowgate}" for name in BY_FLOWGATE for flowgate in flowgates),
        *OVERALL,
        *(f"correlation:{first}:{second}" for first, second in pairs),
    ]


def input_columns(flowgates: Sequence[str], among: Sequence[str]) -> list[int]:
    """Where a sub-model's inputs are among those of all flowgates."""
    places = {name: place for place, name in enumerate(input_names(among))}
    return [places[name] for name in input_names(flowgates, among)]
