"""The warnings that an engineer should read before relying on one state's TTCs."""

from collections import defaultdict
from collections.abc import Iterator

from ...common.wording import listed
from .explanation import TransferLimit, TtcExplanation, UncountedViolation
from .solutions import LimitKind, Solutions

# A voltage that moves less than this has barely changed (a judgement).
NEGLIGIBLE_CHANGE_PU = 0.001
WHY_IT_DOES_NOT_COUNT = {
    ("thermal", "insensitive"): "overloaded at the limit, but loaded by the transfer too little to "
    "count (transfer.min_sensitivity)",
    ("voltage", "insensitive"): "outside the voltage band at the limit, but moved by the transfer "
    "too little to count (transfer.min_voltage_sensitivity)",
    ("thermal", "not cleared"): "already overloaded without the transfer, which increases the "
    "overload. Reducing the transfer cannot clear it, so it does not limit the TTC and needs "
    "another remedy",
    ("voltage", "not cleared"): "already outside the voltage band without the transfer, which "
    "moves it further out. Reducing the transfer cannot clear that, so it needs another remedy",
    ("thermal", "not monitored"): "overloaded at the limit, but not monitored",
    ("voltage", "not monitored"): "outside the voltage band at the limit, but not monitored",
}


def cautions(
    explanations: dict[str, TtcExplanation], solutions: Solutions, least_pu_per_mw: float
) -> Iterator[str]:
    """Yields the warnings of `gridmargin ttc`.

    Args:
        explanations: Each flowgate's explanation by its name, in the simulator's order.
        solutions: The simulator's results for the one state.
        least_pu_per_mw: The study's `min_voltage_sensitivity`, in pu per MW of transfer.
    """
    if not solutions.solved[0]:
        yield "the power flow does not converge in this state, so every flowgate is insecure"
        return
    for flowgate, (name, explanation) in enumerate(explanations.items()):
        if trouble := _result_warning(solutions, flowgate):
            yield f"{name}: {trouble}"
        if _is_stopped_by_a_distant_bus(explanation.limits[0], least_pu_per_mw):
            yield (
                f"{name}: the TTC is set by {explanation.limits[0].limit.element}, whose "
                "voltage barely changes with the transfer, but is already at or outside its limit. "
                "If that band is not meant to limit this flowgate, give `transfer.voltage_bands`, "
                "or list what is `monitored`"
            )
        yield from (f"{name}: {each}" for each in _summarise_violations(explanation.violations))
        if hunting := [move.element for move in explanation.controls if move.hunts]:
            yield (
                f"{name}: at the limit, these controls hunt: they do not settle, so they were "
                f"stopped: {listed(hunting)}"
            )


def _is_stopped_by_a_distant_bus(found: TransferLimit, least_pu_per_mw: float) -> bool:
    quantity = found.quantity
    if found.limit.kind != "voltage" or quantity is None or quantity.before is None:
        return False
    moved_pu = abs(quantity.at_limit - quantity.before)
    return moved_pu < min(least_pu_per_mw * found.transfer_mw, NEGLIGIBLE_CHANGE_PU)


def severity(violation: UncountedViolation) -> float:
    """Returns how far a limit is exceeded, in percent of the rating or in pu."""
    quantity = violation.quantity
    is_thermal = violation.limit.kind == "thermal"
    return quantity.at_limit - 100 if is_thermal else abs(quantity.at_limit - quantity.allowed)


def _summarise_violations(violations: list[UncountedViolation]) -> Iterator[str]:
    """Yields one warning for each kind of limit and reason, with the worst element first."""
    worst: dict[tuple[str, str], dict[str | None, str]] = defaultdict(dict)
    for each in sorted(violations, key=severity, reverse=True):
        kind, element, contingency = each.limit
        value = each.quantity.at_limit
        shown = f"{value:.0f}%" if kind == "thermal" else f"{value:.3f} pu"
        shown += f" after the loss of {contingency}" if contingency else ""
        worst[kind, each.reason].setdefault(element, f"{element} ({shown})")
    for key, reason in WHY_IT_DOES_NOT_COUNT.items():
        if key in worst:
            yield f"{reason}: {listed(worst[key].values(), 4)}"


def _result_warning(solutions: Solutions, flowgate: int) -> str | None:
    """Returns a warning if a flowgate's TTC is not an ordinary limit, or else None."""
    limit = solutions.limit(0, flowgate)
    broken = f"a limit is broken before any transfer ({limit})"
    if not solutions.feasible[0, flowgate]:
        return (
            f"{broken}, and reversing the transfer does not clear it, so the TTC is 0. Check that "
            "limit in the network file, or leave it out of `monitored`"
        )
    if solutions.transfer_mw[0, flowgate] < 0:
        return broken
    # The 0.05 MW allow for the search's tolerance of 0.02 MW.
    if solutions.ttc_mw[0, flowgate] < solutions.flow_mw[0, flowgate] - 0.05:
        return (
            "the transfer lowers its flow. Check whether its branches are written backward: each "
            "FROM-TO should point from the source to the sink"
        )
    if solutions.ttc_mw[0, flowgate] <= 0:
        return (
            "its flow is still reversed at the limit, which counts as insecure. Check the "
            "direction of its branches, its source and its sink"
        )
    if solutions.kind[0, flowgate] == LimitKind.ACTIVE:
        return (
            f"the TTC is a lower bound: the {limit.element}'s units reach their MW limits before "
            "the grid reaches any limit"
        )
    if solutions.kind[0, flowgate] == LimitKind.UNFINISHED:
        return "the TTC is a lower bound: the search ran out of steps before it found a limit"
    return None
