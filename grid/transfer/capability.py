"""Transfer capability: the largest transfer that the intact grid and all contingencies allow."""

import numpy as np

from ..power_flow.cases import DROPPED
from ..power_flow.lanes import LANES
from .limits import Limits
from .outages import TransferCases
from .screening import screen
from .search import EXHAUSTED, NO_SOLUTION, TOLERANCE_MW, UNFINISHED, find_limits
from .solutions import INTACT, Kind

# If a contingency leaves no solution, one is sought at these shares of the full reverse transfer.
REVERSE_SHARES = (0.05, 0.15, 0.3, 0.5, 0.75, 1.0)
TIE_MW = 2e-3  # Of contingencies that allow the same transfer to within this, the first is named.
# A batch holds about this many nodes over all its cases, so that it fits the processor's cache.
NODES_AT_ONCE = 16_000
FEWEST_AT_ONCE = 32
MANY_CONTINGENCIES = 32  # A longer list is ranked by severity before any bound is computed.
SCREENS_PER_SEARCH = 50
# Screening costs as much as one or two searches, so fewer contingencies than this are not screened.
WORTH_SCREENING = 3


def cases_at_once(nodes: int) -> int:
    return max(FEWEST_AT_ONCE, NODES_AT_ONCE // nodes)


def find_capability(batch: TransferCases, limits: Limits, screening: bool) -> dict[str, np.ndarray]:
    """Finds the limit of each transfer, in the intact grid and after each contingency.

    Args:
        batch: The solved base cases, their transfers and their contingencies.
        limits: The thermal and voltage limits.
        screening: Skip the contingencies that a linear estimate shows not to be limiting.

    Returns:
        The fields of Solutions that describe a limit, each with one value for each transfer.
    """
    transfers, every = batch.transfers, np.arange(len(batch.transfers.most_mw))
    cases, schedules = batch.intact(every)
    start_mw = np.zeros(len(every))
    best = find_limits(
        batch.flow, limits, transfers, schedules, cases, start_mw, transfers.most_mw, False
    )
    contingency = np.full(len(every), INTACT)
    if batch.outages.listed.size:
        _search_contingencies(batch, limits, screening, best, contingency)
        _meter_intact(batch, limits, best, np.flatnonzero((contingency != INTACT) & best["secure"]))

    limit, bus_branch = best["limit"], batch.flow.bus_branch
    kind = np.where(limit < bus_branch.branch_count, Kind.THERMAL, Kind.VOLTAGE)
    node = (limit - bus_branch.branch_count) % bus_branch.node_count
    element = np.where(limit < 0, best["weakest"], np.where(kind == Kind.THERMAL, limit, node))
    kind[limit == NO_SOLUTION], kind[limit == EXHAUSTED] = Kind.COLLAPSE, Kind.ACTIVE
    kind[limit == UNFINISHED] = Kind.UNFINISHED
    return {
        "ttc_mw": np.where(best["secure"], best["flow_mw"], 0.0),
        "transfer_mw": best["low"],
        "cleared": best["secure"],
        "kind": kind,
        "element": element,
        "contingency": contingency,
    }


def _search_contingencies(
    batch: TransferCases, limits: Limits, screening: bool, best: np.ndarray, named: np.ndarray
) -> None:
    """Lowers each transfer's limit in `best`, and records the limiting contingency in `named`.

    Contingencies are searched in groups that double in size, the most severe first. Each is
    searched only up to the lowest limit found so far.
    """
    pending = np.tile(batch.outages.listed, (len(batch.base), 1))
    bound, rank = np.full((2, *pending.shape), -np.inf)
    many = pending.sum(axis=1) > MANY_CONTINGENCIES
    width, screened_at = np.where(many, LANES, 1), np.full(len(best), np.inf)
    # In a long list, the most severe are searched first. The rest then face a lower transfer.
    with_bounds = ~many
    size = cases_at_once(batch.flow.bus_branch.node_count)
    while True:
        pending &= best["secure"][:, None] & (bound < best["low"][:, None] + TOLERANCE_MW)
        # Bounds are tightest near the transfer at which they were computed.
        stale, left = (
            best["low"] < screened_at - 0.05 * np.abs(best["low"]) - 1,
            pending.sum(axis=1),
        )
        # While many are left, searching the next group is cheaper than screening them again.
        stale &= ~with_bounds | (left <= SCREENS_PER_SEARCH * width)
        due = np.flatnonzero(stale & (left >= WORTH_SCREENING) & screening)
        if len(due):
            screen(batch, limits, best, pending, due, bound, rank, with_bounds)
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
        parts = (slice(first, first + size) for first in range(0, len(transfer), size))
        found = [_search(batch, limits, transfer[at], contingency[at], most_mw) for at in parts]
        _keep_least(best, named, np.concatenate(found, dtype=best.dtype), transfer, contingency)
        width *= 2


def _search(
    batch: TransferCases,
    limits: Limits,
    transfer: np.ndarray,
    contingency: np.ndarray,
    most_mw: np.ndarray,
) -> np.ndarray:
    cases, schedules = batch.after(transfer, contingency)
    start_mw = np.zeros(len(transfer))
    batch.solve(cases, schedules, np.arange(len(transfer)), start_mw)
    rows = np.flatnonzero(~cases.solved)
    if len(rows):
        each = rows.repeat(len(REVERSE_SHARES))
        x = np.tile(REVERSE_SHARES, len(rows)) * batch.transfers.least_mw[transfer[each]]
        reversed_cases, their_schedules = batch.after(transfer[each], contingency[each])
        batch.solve(reversed_cases, their_schedules, np.arange(len(each)), x)
        first = reversed_cases.solved.reshape(len(rows), -1).argmax(axis=1)
        first += len(REVERSE_SHARES) * np.arange(len(rows))
        start_mw[rows] = x[first]
        for values, chosen in zip(cases, reversed_cases.take(first), strict=True):
            values[rows] = chosen
        rows = rows[~cases.solved[rows]]
    most_mw = np.maximum(most_mw[transfer], start_mw)
    found = find_limits(
        batch.flow, limits, batch.transfers, schedules, cases, start_mw, most_mw, True
    )
    if len(rows):  # There is no solution, so name the bus that has lost the most infeed.
        bus_branch = batch.flow.bus_branch
        before = batch.base.cases.voltage[transfer[rows] // len(limits.threshold)]
        injection = bus_branch.net_injection(before, cases.branch_on[rows])
        surplus = (injection - schedules.origin[rows]).real
        buses = bus_branch.is_bus & (cases.role[rows] != DROPPED)
        found["weakest"][rows] = np.where(buses, surplus, -np.inf).argmax(axis=1)
    return found


def _keep_least(
    best: np.ndarray,
    named: np.ndarray,
    found: np.ndarray,
    transfer: np.ndarray,
    contingency: np.ndarray,
) -> None:
    x = np.where(found["secure"], found["low"], -np.inf)
    x[found["limit"] == EXHAUSTED] = np.inf
    least = best["low"].copy()
    np.minimum.at(least, transfer, x)
    tied = x <= least[transfer] + TIE_MW
    first = np.where(best["low"] <= least + TIE_MW, named, np.iinfo(named.dtype).max)
    np.minimum.at(first, transfer[tied], contingency[tied])
    wins = contingency == first[transfer]
    best[transfer[wins]], named[transfer[wins]] = found[wins], contingency[wins]


def _meter_intact(
    batch: TransferCases, limits: Limits, best: np.ndarray, transfer: np.ndarray
) -> None:
    """Sets the TTC to the intact grid's flow, for transfers that a contingency limits."""
    cases, schedules = batch.intact(transfer)
    batch.solve(cases, schedules, np.arange(len(transfer)), best["low"][transfer])
    best["secure"][transfer] = cases.solved
    for flowgate in range(len(limits.threshold)):
        rows = best["flowgate"][transfer] == flowgate
        ends = limits.ends[limits.first_end[flowgate] : limits.first_end[flowgate + 1]]
        power = batch.flow.bus_branch.end_power(cases.voltage[rows], ends, cases.branch_on[rows])
        best["flow_mw"][transfer[rows]] = power.real.sum(axis=1)
