"""The network of each kind of model."""

from ...common.model_kinds import COPULA_KINDS, PAPER_KINDS
from ...common.model_settings import ModelSettings
from .base import DensityModel, Head, Shape
from .jdan import JDANHead
from .kernels import KernelDensity, Persistence
from .learnt import NeuralDensityModel
from .mixture_head import MixtureHead


def build_network(settings: ModelSettings, shape: Shape, format_1: bool = False) -> DensityModel:
    """In format 1, no model was anchored."""
    if settings.kind == "kde":
        return KernelDensity(shape)
    if settings.kind == "persistence":
        return Persistence(shape)
    per_flowgate = settings.kind in ("dan-nfn", *COPULA_KINDS)
    return NeuralDensityModel(
        settings,
        shape,
        _head(settings, shape.flowgates),
        per_flowgate,
        settings.is_anchored and not format_1,
    )


def _head(settings: ModelSettings, flowgates: int) -> Head:
    if settings.kind in PAPER_KINDS:
        return JDANHead(settings, flowgates)
    if settings.kind == "zuko-nsf":
        from .flow_head import FlowHead  # its quadrature is slow to import

        return FlowHead(flowgates)
    unit_width = settings.jdan_width if settings.kind == "default" else 0
    return MixtureHead(flowgates, settings.components, unit_width)
