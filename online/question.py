"""The question that a request poses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from ..common.errors import InputError
from ..common.margins import threshold_of
from ..infra.store.manifest import Manifest


@dataclass(frozen=True)
class Question:
    """Which sub-models to ask, about which flowgates, at which margins."""

    submodels: list[str]
    thresholds: dict[str, float]


def parse_gammas(words: Iterable[str]) -> dict[str, float]:
    """From words of the form GATE=G."""
    gammas = {}
    for word in words:
        flowgate, _, number = word.rpartition("=")
        try:
            gammas[flowgate] = float(number)
        except ValueError:
            flowgate = ""
        if not flowgate:
            raise InputError(f"A gamma is given as GATE=G, such as fg1=0.7, not as {word}.")
    return gammas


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
