"""The names of the default model's inputs, which `features.inputs` computes.

Their number does not depend on the size of the grid. The *anchor* is the exact margin of the state
that is expected at the horizon. The *spread* is the first-order standard deviation of the true
margin around it.

Published versions store these names, and the promotion checks match an earlier model's inputs by
them, so none may change. In them, `unrest` means volatility: the root mean square of the recent
unexpected 15-minute steps.
"""

from collections.abc import Sequence
from itertools import combinations

WINDOW = 8  # the number of states, 15 minutes apart, that a forecast reads
CAUSES = ("wind", "solar", "load", "redispatch")

# The inputs for each flowgate. Those in units of margin, other than `anchor`, `spread` and `now`,
# are divided by the spread and then compressed by asinh or a logarithm. The last entry gives four
# inputs for each cause: its part of the spread, its volatility, the effect of its latest unexpected
# step, and the effect of its present departure from the forecast.
BY_FLOWGATE = (
    "anchor",  # the exact margin of the expected state
    "spread",  # the logarithm of the spread
    "now",  # the exact margin of the estimated state
    "change",  # anchor - now
    "ttc",  # the logarithm of the TTC as a share of the total load
    "headroom",  # the source's spare capacity at the limit
    "thermal",  # the limit is a branch's rating
    "exhausted",  # the limit is the source's capacity; if neither is set, it is a voltage
    "same_limit",  # the same element limits the present and the expected state
    "cleared",  # some transfer, if need be a negative one, violates no limit
    "schedule_step",  # the effect of the units' scheduled moves until the horizon
    "link_spread",  # the effect of moving every DC link by its capacity
    "estimate_spread",  # the margin's standard deviation from the state estimate's errors
    *(f"{cause}_{part}" for part in ("spread", "unrest", "last", "departure") for cause in CAUSES),
)
# The inputs for the whole grid.
OVERALL = (
    "lead",  # the horizon, in intervals
    "steps",  # the number of 15-minute steps that the window holds
    "misfit",  # the logarithm of the estimator's residuals, in stated standard deviations
    "units_metered",  # the share of the dispatchable units that are metered, weighted by size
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
# An answer is not trusted if one of these inputs is above the range seen in training. Each has the
# words with which the warning describes it.
GUARDED = {
    "load_departure": "the load is off its forecast by",
    "load_unrest": "the load moves unexpectedly, in 15 minutes, by",
    "unit_departure": "the units are off their schedule, as a share of their capacity, by",
    "unit_unrest": "the units move unexpectedly, in 15 minutes and as a share of capacity, by",
}
SMALLEST_SHARE = 1e-3  # A share is given to the model as log(share + SMALLEST_SHARE).


def input_names(flowgates: Sequence[str], among: Sequence[str] | None = None) -> list[str]:
    """Returns the inputs' names for these flowgates, in the order in which the model reads them.

    `among` lists all of the study's flowgates, whose order fixes the names of the correlations.
    """
    order = list(among or flowgates)
    pairs = (sorted(pair, key=order.index) for pair in combinations(flowgates, 2))
    return [
        *(f"{name}:{flowgate}" for name in BY_FLOWGATE for flowgate in flowgates),
        *OVERALL,
        *(f"correlation:{first}:{second}" for first, second in pairs),
    ]


def input_columns(flowgates: Sequence[str], among: Sequence[str]) -> list[int]:
    """Returns the positions of a sub-model's inputs among the inputs of all flowgates."""
    places = {name: place for place, name in enumerate(input_names(among))}
    return [places[name] for name in input_names(flowgates, among)]
