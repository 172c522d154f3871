"""The question that a request poses."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real

from ..common.errors import InputError
from ..common.margins import threshold_of
from ..infra.store.manifest import Manifest


@dataclass(frozen=True)
class Question:
    """Which sub-models to ask, about which flowgates, at which margins."""

    submodels: list[str]
    thresholds: dict[str, float]
    moves: Mapping[str, float] = field(default_factory=dict)  # what if: MW by unit
    opened: Sequence[str] = ()  # what if: branches
    levels: Sequence[float] = ()  # more quantiles, of each sub-model, for a backtest


def parse_gammas(words: Iterable[str]) -> dict[str, float]:
    return dict(_pairs(words, "A gamma is given as FLOWGATE=G, such as fg1=0.7"))


def parse_moves(words: Iterable[str]) -> dict[str, float]:
    """Moves of one unit add up."""
    moves: dict[str, float] = {}
    for unit, mw in _pairs(words, "A move is given as UNIT=MW, such as gen_30=-50"):
        moves[unit] = moves.get(unit, 0) + mw
    return moves


def _pairs(words: Iterable[str], form: str) -> Iterator[tuple[str, float]]:
    for word in words:
        name, _, number = word.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{form}, not as {word}.")
        yield name, value


def pose(
    manifest: Manifest, gammas: Mapping[str, float], flowgates: Sequence[str] | None
) -> Question:
    members = {name: entry.flowgates for name, entry in manifest.submodels.items()}
    held = dict.fromkeys(flowgate for own in members.values() for flowgate in own)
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
    submodels = [name for name, own in members.items() if set(flowgates or ()) <= set(own)]
    if flowgates and not submodels:
        known = "; ".join(f"{name}: {', '.join(own)}" for name, own in members.items())
        raise InputError(f"No one sub-model holds {', '.join(flowgates)} together ({known}).")
    chosen = {**manifest.gammas, **gammas}
    return Question(
        submodels,
        {flowgate: float(threshold_of(chosen[flowgate])) for flowgate in flowgates or held},
    )
