"""Transfer capability: the largest transfer that the intact grid and all contingencies allow."""

import numpy as np

from ..power_flow.cases import DROPPED, PowerFlowCases
from ..power_flow.compiling import kernel
from ..power_flow.lanes import LANES
from .limits import Limits, metered_mw
from .outages import TransferCases
from .power_flows import TransferFlows
from .screening import can_screen, screen_contingencies
from .search import BRACKET, EXHAUSTED, NO_SOLUTION, TOLERANCE_MW, UNFINISHED, find_limits
from .solutions import INTACT, LimitKind

# All constants here are judgements. Those from NODES_AT_ONCE to FEWEST_TO_SCREEN only tune the
# speed. If a contingency has no power flow solution, the transfer is reversed to find one, and
# these fractions of the largest reverse transfer are tried.
REVERSE_SHARES = (0.05, 0.15, 0.3, 0.5, 0.75, 1.0)
# Contingencies whose limits differ by less than this are tied, and the first one is reported.
TIE_MW = 2e-3
# A batch holds about this many nodes over all its cases, so that it fits the processor's cache.
NODES_AT_ONCE = 16_000
FEWEST_AT_ONCE = 32
# the assumed cost of searching one contingency, in screenings of one contingency
SCREENS_PER_SEARCH = 50
# Screening costs as much as one or two searches, so fewer contingencies than this are not screened.
FEWEST_TO_SCREEN = 3
# A case is searched at most this often, with more violations set aside each time.
MOST_SEARCHES = 4


def cases_at_once(nodes: int) -> int:
    """Returns how many cases make up one batch, for a grid with this many nodes."""
    return max(FEWEST_AT_ONCE, NODES_AT_ONCE // nodes)


def find_capability(
    batch: TransferCases, limits: Limits, to_rating: bool = True
) -> dict[str, np.ndarray]:
    """Finds the limit of each transfer, in the intact grid and after each contingency.

    Args:
        batch: The solved base cases, their transfers and their contingencies.
        limits: The thermal and voltage limits.
        to_rating: What to do if the limiting branch is already overloaded when it starts to count.
            Say that it reaches its rating at x = 200 MW, but that its average sensitivity passes
            the threshold only at 300 MW. The limit is then 200 MW if this is true, and else 300 MW.

    Returns:
        The fields of Solutions that describe a limit, each with one row for each transfer.
    """
    every, most_mw = np.arange(len(batch.transfers.most_mw)), batch.transfers.most_mw
    best, aside = search_cases(batch, limits, every, None, most_mw)
    contingency = np.full(len(every), INTACT)
    set_aside = np.column_stack([aside, contingency])
    if batch.outages.listed.size:
        _search_contingencies(batch, limits, best, contingency, set_aside)
    if to_rating and batch.rules.sets_aside and best["late"].any():
        for is_intact in (True, False):
            rows = np.flatnonzero(best["late"] & ((contingency == INTACT) == is_intact))
            lost = None if is_intact else contingency[rows]
            found = search_cases(batch, limits, rows, lost, best["low"][rows], best["limit"][rows])[
                0
            ]
            lower = found["secure"] & (found["limit"] != EXHAUSTED)
            best[rows[lower]] = found[lower]
    return describe_limits(batch, limits, best, every, contingency) | {"set_aside": set_aside}


def describe_limits(
    batch: TransferCases,
    limits: Limits,
    found: np.ndarray,
    transfer: np.ndarray,
    contingency: np.ndarray,
) -> dict[str, np.ndarray]:
    """Converts the searches' results (of BRACKET) into the fields of Solutions.

    `transfer` and `contingency` say which case each result belongs to. The TTC is the flowgate's
    flow in the intact grid, so the intact case is solved at the limit wherever a contingency sets
    it.
    """
    rows = np.flatnonzero((contingency != INTACT) & found["secure"])
    if len(rows):
        flows = batch.intact(transfer[rows])
        flows.reach(found["low"][rows])
        found["secure"][rows], flow_mw = flows.cases.solved, np.empty(len(rows))
        _meter(limits, flows.cases, found["flowgate"][rows], flow_mw)
        found["flow_mw"][rows] = flow_mw
    limit, bus_branch = found["limit"], batch.flow.bus_branch
    kind = np.where(limit < bus_branch.branch_count, LimitKind.THERMAL, LimitKind.VOLTAGE)
    node = (limit - bus_branch.branch_count) % bus_branch.node_count
    element = np.where(
        limit < 0, found["weakest"], np.where(kind == LimitKind.THERMAL, limit, node)
    )
    kind[limit == NO_SOLUTION], kind[limit == EXHAUSTED] = LimitKind.COLLAPSE, LimitKind.ACTIVE
    kind[limit == UNFINISHED] = LimitKind.UNFINISHED
    return {
        "ttc_mw": np.where(found["secure"], found["flow_mw"], 0.0),
        "transfer_mw": found["low"],
        "feasible": found["secure"],
        "kind": kind,
        "element": np.where(
            limit == EXHAUSTED, batch.transfers.sink_is_limiting[transfer], element
        ),
        "contingency": contingency,
    }


@kernel
def _meter(limits: Limits, cases: PowerFlowCases, flowgate: np.ndarray, mw: np.ndarray) -> None:
    for row in range(len(mw)):
        mw[row] = metered_mw(limits, flowgate[row], cases, row)


def _search_contingencies(
    batch: TransferCases,
    limits: Limits,
    best: np.ndarray,
    limiting: np.ndarray,
    set_aside: np.ndarray,
) -> None:
    """Lowers each transfer's limit in `best`, and records the limiting contingency in `limiting`.

    Contingencies are searched in groups that double in size, the most severe first. Each is
    searched only up to the lowest limit found so far. `set_aside` is updated in place, and has the
    meaning of `Solutions.set_aside`.
    """
    pending = np.tile(batch.outages.listed, (len(batch.base), 1))
    # Both are in MW of transfer. A contingency is known to allow at least its `bound`, so it is
    # dropped once the limit is below that. The lowest `rank` is searched first, `width` at a time.
    bound, rank = np.full((2, *pending.shape), -np.inf)
    many = pending.sum(axis=1) > SCREENS_PER_SEARCH
    width, screened_at = np.where(many, LANES, 1), np.full(len(best), np.inf)
    # Where screening the list costs more than a search, the first pass only ranks it. Searching the
    # most severe contingencies lowers the limit, so that screening can then rule out more of them.
    with_bounds = ~many
    while True:
        pending &= best["secure"][:, None] & (bound < best["low"][:, None] + TOLERANCE_MW)
        # A bound is tightest near the transfer at which it was computed. So the screening is
        # repeated once the limit has fallen by 5% plus 1 MW.
        stale, left = (
            best["low"] < screened_at - 0.05 * np.abs(best["low"]) - 1,
            pending.sum(axis=1),
        )
        # While many are left, searching the next group is cheaper than screening them again.
        stale &= ~with_bounds | (left <= SCREENS_PER_SEARCH * width)
        due = np.flatnonzero(stale & (left >= FEWEST_TO_SCREEN) & can_screen(batch))
        if len(due):
            screen_contingencies(batch, limits, best, pending, due, bound, rank, with_bounds)
            screened_at[due] = np.where(with_bounds, best["low"], np.inf)[due]
            pending &= bound < best["low"][:, None] + TOLERANCE_MW
        with_bounds[:] = True
        if not pending.any():
            return
        order = np.argsort(np.where(pending, np.minimum(rank, 1e30), np.inf), axis=1, kind="stable")
        in_group = np.arange(order.shape[1]) < width[:, None]
        transfer, place = np.nonzero(np.take_along_axis(pending, order, axis=1) & in_group)
        contingency = order[transfer, place]
        pending[transfer, contingency] = False
        most_mw = np.minimum(best["low"] + 2 * TOLERANCE_MW, batch.transfers.most_mw)
        found, aside = search_cases(batch, limits, transfer, contingency, most_mw[transfer])
        _keep_least(best, limiting, found, transfer, contingency)
        first = np.flatnonzero((aside >= 0) & (set_aside[transfer, 0] < 0))[::-1]
        set_aside[transfer[first]] = np.column_stack([aside, contingency])[first]
        width *= 2


def search_cases(
    batch: TransferCases,
    limits: Limits,
    transfer: np.ndarray,
    contingency: np.ndarray | None,
    most_mw: np.ndarray,
    counted: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Finds the limit of each of these transfers, in the intact grid or after its contingency.

    A case may have violations at its start that no reduction of the transfer clears. Those are set
    aside, and the case is searched again without them. An overload of one of the flowgate's
    branches is never set aside. `most_mw` and `counted` are as for `find_limits`.

    Returns:
        (transfers,) of BRACKET, and for each the number of one limit that was set aside, or -1.
    """
    found, aside = np.empty(len(transfer), BRACKET), np.full(len(transfer), -1)
    counted = np.full(len(transfer), -1) if counted is None else counted
    size, branches = cases_at_once(batch.flow.bus_branch.node_count), limits.threshold.shape[1]
    for first in range(0, len(transfer), size):
        rows, set_aside = np.arange(first, min(first + size, len(transfer))), None
        for _ in range(MOST_SEARCHES):
            lost = None if contingency is None else contingency[rows]
            found[rows], uncleared = _search_once(
                batch, limits, transfer[rows], lost, most_mw[rows], set_aside, counted[rows]
            )
            if set_aside is not None:
                aside[rows] = set_aside.argmax(axis=1)
            if not (batch.rules.sets_aside and uncleared.any()):
                break
            in_flowgate = limits.in_flowgate[found["flowgate"][rows]]
            again = uncleared.any(axis=1) & ~(uncleared[:, :branches] & in_flowgate).any(axis=1)
            set_aside = (uncleared if set_aside is None else uncleared | set_aside)[again]
            if not len(rows := rows[again]):
                break
    return found, aside


def _search_once(
    batch: TransferCases,
    limits: Limits,
    transfer: np.ndarray,
    contingency: np.ndarray | None,
    most_mw: np.ndarray,
    set_aside: np.ndarray | None,
    counted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    # A case that has no solution at x = 0 starts from the smallest reverse transfer that has one.
    flows, start_mw = batch.case(transfer, contingency), np.zeros(len(transfer))
    if contingency is not None or flows.steps:
        flows.solve(np.arange(len(transfer)), start_mw)
    rows = np.flatnonzero(~flows.cases.solved)
    if len(rows):
        each = rows.repeat(len(REVERSE_SHARES))
        x = np.tile(REVERSE_SHARES, len(rows)) * batch.transfers.least_mw[transfer[each]]
        reduced = batch.case(transfer[each], None if contingency is None else contingency[each])
        reduced.solve(np.arange(len(each)), x)
        first = reduced.cases.solved.reshape(len(rows), -1).argmax(axis=1)
        first += len(REVERSE_SHARES) * np.arange(len(rows))
        start_mw[rows] = x[first]
        flows.adopt(rows, reduced, first)
        rows = rows[~flows.cases.solved[rows]]
    most_mw, emergency = np.maximum(most_mw, start_mw), contingency is not None
    found, uncleared = find_limits(flows, limits, start_mw, most_mw, emergency, set_aside, counted)
    if len(rows):
        found["weakest"][rows] = _bus_with_most_lost_infeed(batch, flows, rows)
    return found, uncleared


def _bus_with_most_lost_infeed(
    batch: TransferCases, flows: TransferFlows, rows: np.ndarray
) -> np.ndarray:
    """For cases with no solution, returns the bus that has lost the most infeed."""
    bus_branch, cases = batch.flow.bus_branch, flows.cases
    before = batch.base.cases.voltage[flows.schedules.transfer[rows] // len(batch.outages.listed)]
    injection = bus_branch.net_injection(before, cases.branch_on[rows])
    surplus = (injection - flows.schedules.origin[rows]).real
    buses = bus_branch.is_bus & (cases.role[rows] != DROPPED)
    return np.asarray(np.where(buses, surplus, -np.inf).argmax(axis=1))


def _keep_least(
    best: np.ndarray,
    limiting: np.ndarray,
    found: np.ndarray,
    transfer: np.ndarray,
    contingency: np.ndarray,
) -> None:
    """Updates `best` and `limiting` wherever one of the `found` results is a lower limit.

    Among limits within TIE_MW of the lowest, the intact grid wins, and then the first contingency.
    """
    x = np.where(found["secure"], found["low"], -np.inf)
    # A search that reached its largest transfer has found no limit.
    x[found["limit"] == EXHAUSTED] = np.inf
    least = best["low"].copy()
    np.minimum.at(least, transfer, x)
    tied = x <= least[transfer] + TIE_MW
    first = np.where(best["low"] <= least + TIE_MW, limiting, np.iinfo(limiting.dtype).max)
    np.minimum.at(first, transfer[tied], contingency[tied])
    wins = contingency == first[transfer]
    best[transfer[wins]], limiting[transfer[wins]] = found[wins], contingency[wins]
