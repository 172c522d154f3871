"""The question that a request poses."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

from ..common.errors import InputError
from ..infra.manifest import Manifest


@dataclass(frozen=True)
class Question:
    """Which sub-models to ask, about which flowgates, at which margins."""

    submodels: list[str]
    thresholds: dict[str, float]


def parse_gammas(words: Iterable[str]) -> dict[str, float]:
    """From words of the form GATE=G."""
    gammas = {}
    for word in words:
        gate, _, number = word.rpartition("=")
        try:
            gammas[gate] = float(number)
        except ValueError:
            gate = ""
        if not gate:
            raise InputError(f"A gamma is given as GATE=G, such as fg1=0.7, not as {word}.")
    return gammas


def pose(
    manifest: Manifest, gammas: Mapping[str, float], flowgates: Sequence[str] | None
) -> Question:
    members = {name: entry.flowgates for name, entry in manifest.submodels.items()}
    gates = dict.fromkeys(gate for own in members.values() for gate in own)
    for gate in (*gammas, *(flowgates or ())):
        if gate not in gates:
            raise InputError(
                f"Version {manifest.version} has no flowgate {gate}, only {', '.join(gates)}."
            )
    for gate, gamma in gammas.items():
        if not (isinstance(gamma, Real) and 0 < gamma <= 1):
            raise InputError(
                f"The gamma of {gate} is a share of TTC, above 0 and at most 1, not {gamma}."
            )
    submodels = [name for name, own in members.items() if set(flowgates or ()) <= set(own)]
    if flowgates and not submodels:
        known = "; ".join(f"{name}: {', '.join(own)}" for name, own in members.items())
        raise InputError(f"No one sub-model holds {', '.join(flowgates)} together ({known}).")
    chosen = {**manifest.gammas, **gammas}
    return Question(submodels, {gate: round(1 - chosen[gate], 12) for gate in flowgates or gates})
