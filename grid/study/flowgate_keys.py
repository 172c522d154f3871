"""The keys of a study that define its flowgates and their transfers."""

from typing import Annotated, Literal, Self, get_args

from pydantic import (
    Field,
    model_validator,
)

from ...tables.settings import AnyCase
from .fields import Names, Section

Limit = Literal["thermal", "voltage", "reactive", "active"]
ALL_LIMITS: list[Limit] = list(get_args(Limit))


class Transfer(Section):
    """How transfer capability is found."""

    limits: list[Annotated[Limit, AnyCase]] = Field(
        default=ALL_LIMITS, description="What ends a transfer, besides voltage collapse."
    )
    shift: Annotated[Literal["output", "capacity", "headroom"], AnyCase] = Field(
        default="output", description="How the source's units share a transfer."
    )
    min_sensitivity: float = Field(
        default=0.05,
        ge=0,
        le=1,
        description="A branch counts if it takes this many MW per MW moved.",
    )


class Region(Section):
    """A part of the grid."""

    areas: Names = Field(default=[], description="Areas, as the network file numbers them.")
    buses: Names = Field(
        default=[], description="Buses, as the network file numbers or names them."
    )

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.areas and not self.buses:
            raise ValueError("needs `areas` or `buses`")
        return self


class Flowgate(Section):
    """Branches whose summed flow is watched, and the transfer that loads them."""

    branches: Names = Field(
        min_length=1, description="FROM-TO, metered at FROM. FROM-TO#2 is one parallel circuit."
    )
    source: Region | None = Field(default=None, description="Where generation rises in a transfer.")
    sink: Region | None = Field(default=None, description="Where load rises in a transfer.")
    contingencies: Names = Field(
        default=[], description="Branches whose loss, one at a time, the transfer must survive."
    )
    gamma: float = Field(
        default=1.0, gt=0, le=1, description="Secure while flow / TTC is at most this."
    )

    @model_validator(mode="after")
    def _both_ends(self) -> Self:
        if (self.source is None) != (self.sink is None):
            raise ValueError("needs both `source` and `sink`, or neither")
        return self
