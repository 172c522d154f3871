"""What an engineer should know before relying on one state's transfer capabilities."""

from collections.abc import Iterator

from ...common.wording import listed
from .curve import Curve
from .solutions import Solutions


def cautions(curves: dict[str, Curve | None], solutions: Solutions) -> Iterator[str]:
    """`curves` has each flowgate, in order. `solutions` are those of one state."""
    if not solutions.solved[0]:
        yield "the power flow does not converge in this state, so every flowgate is insecure"
        return
    for flowgate, (name, curve) in enumerate(curves.items()):
        if trouble := _trouble(solutions, flowgate):
            yield f"{name}: {trouble}"
        if curve and curve.overloads:
            branches = listed(
                f"{branch} ({share:.0%})" for branch, share in curve.overloads.items()
            )
            yield (
                f"{name}: overloaded at the limit, but loaded by the transfer too little to count "
                f"(transfer.min_sensitivity): {branches}"
            )


def _trouble(solutions: Solutions, flowgate: int) -> str | None:
    broken = f"a limit is broken before any transfer ({solutions.limit(0, flowgate)})"
    if not solutions.cleared[0, flowgate]:
        return f"{broken}, and no transfer the other way clears it, so the TTC is 0"
    if solutions.transfer_mw[0, flowgate] < 0:
        return broken
    if solutions.ttc_mw[0, flowgate] < solutions.flow_mw[0, flowgate]:
        return "the transfer lowers its flow. Are its branches written backward?"
    if solutions.ttc_mw[0, flowgate] <= 0:
        return "its flow is still reversed at the limit, which counts as insecure"
    return None
