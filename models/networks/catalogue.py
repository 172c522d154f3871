"""The network of each kind of model."""

from ...common.model_kinds import COPULA_KINDS, PAPER_KINDS
from ...common.model_settings import ModelSettings
from .base import Head, Network, Shape
from .jdan import JDANHead
from .kernels import KernelDensity, Persistence
from .learnt import LearntNetwork
from .mixture_head import MixtureHead


def build_network(settings: ModelSettings, shape: Shape) -> Network:
    if settings.kind == "kde":
        return KernelDensity(shape)
    if settings.kind == "persistence":
        return Persistence(shape)
    per_gate = settings.kind in ("dan-nfn", *COPULA_KINDS)
    return LearntNetwork(settings, shape, _head(settings, shape.gates), per_gate)


def _head(settings: ModelSettings, gates: int) -> Head:
    if settings.kind in PAPER_KINDS:
        return JDANHead(settings, gates)
    if settings.kind == "zuko-nsf":
        from .flow_head import FlowHead  # its quadrature is slow to import

        return FlowHead(gates)
    unit_width = settings.jdan_width if settings.kind == "default" else 0
    return MixtureHead(gates, settings.components, unit_width)
