"""The `model:` section of a study: which forecaster to train, its sizes and its training."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from .built_in import COPULA_KINDS, PAPER_KINDS, Kind

# What the paper's units and encoder change in the defaults below: sizes on Appendix D's grid.
JDAN_DEFAULTS = {"encoder": "lstm", "jdan_width": 16}
LSTM_DEFAULTS = {
    "lags": 2,
    "nfn_blocks": 2,
    "nfn_width": 32,
    "epochs": 60,
    "max_steps": 4000,
    "batch_size": 128,
    "learning_rate": 0.001,
}
# Table III and section IV-B. A lag of 20 minutes takes two rows that are 15 minutes apart.
TABLE_III = {
    "kind": "paper",
    "nfn_blocks": 8,
    "jdan_blocks": 4,
    "nfn_width": 64,
    "jdan_width": 64,
    "lags": 2,
    "batch_size": 32,
    "epochs": 1000,
    "max_steps": 1_000_000,
}
# For twice the default samples, or more.
LARGE = {"nfn_width": 128, "batch_size": 768, "max_steps": 2500}
PRESETS: dict[str, Mapping[str, Any]] = {"table-iii": TABLE_III, "large": LARGE}


class ModelSettings(BaseModel):
    """Which forecaster to train, and how. A key that is given overrides the preset."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: Kind = Field(default="default", description="The forecaster.")
    preset: Literal["large", "table-iii"] | None = Field(
        default=None,
        description="`large`: a wider network, for twice the default's samples or more. "
        "`table-iii`: the paper's model at its published size.",
    )
    encoder: Literal["dense", "lstm"] = Field(
        default="dense",
        description="`dense` forecasts the change from the exact margins. The paper's kinds "
        "default to its `lstm`, which reads raw measurements.",
    )
    lags: int = Field(
        default=3, ge=1, le=32, description="Rows, 15 minutes apart, that a trusted Ω needs."
    )
    axes: int = Field(
        default=64, ge=1, le=1024, description="Has no effect. Models of format 1 used it."
    )
    nfn_blocks: int = Field(default=3, ge=1, le=64, description="The encoder's residual blocks.")
    nfn_width: int = Field(default=64, ge=2, le=2048, description="The encoder's width.")
    jdan_blocks: int = Field(
        default=2, ge=1, le=64, description="Residual blocks in each of the paper's monotone units."
    )
    jdan_width: int = Field(default=4, ge=1, le=256, description="A monotone unit's width.")
    components: int = Field(default=8, ge=1, le=64, description="Gaussians in a mixture.")
    theta: float | None = Field(
        default=None, gt=0, le=20, description="θ of `clayton` or `frank`. Default: fitted."
    )
    epochs: int = Field(default=20, ge=1, description="The most passes over the training days.")
    max_steps: int = Field(default=2000, ge=1, description="The most optimiser steps.")
    batch_size: int = Field(
        default=512, ge=4, description="The most samples in a step, over all workers."
    )
    learning_rate: float = Field(default=0.008, gt=0, description="The highest step size.")
    patience: int = Field(
        default=20, ge=1, description="Successive epochs of overfitting that end the training."
    )

    @model_validator(mode="before")
    @classmethod
    def _fill_in_defaults(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {**PRESETS.get(str(given.get("preset")), {}), **given}
        if given.get("kind") in PAPER_KINDS:
            given = JDAN_DEFAULTS | given
        return LSTM_DEFAULTS | given if given.get("encoder") == "lstm" else given

    @model_validator(mode="after")
    def _theta_needs_a_copula(self) -> "ModelSettings":
        if self.theta is not None and self.kind not in COPULA_KINDS:
            raise ValueError(f"theta is for the kinds clayton and frank, not for {self.kind}")
        return self

    @property
    def is_anchored(self) -> bool:
        """Whether it forecasts the change from the exact margins, rather than from raw meters."""
        return self.encoder == "dense" and self.kind not in ("kde", "persistence")

    @property
    def rows_read(self) -> int:
        """How many rows of raw measurements the model reads."""
        return 0 if self.is_anchored else self.lags

    def as_section(self, always: Sequence[str] = ()) -> dict[str, Any]:
        """A short `model:` section that gives these settings, with the `always` keys in it."""
        basis = self.model_dump(include={"kind", "preset", "encoder"}, exclude_none=True)
        implied = ModelSettings.model_validate(basis)
        return basis | {
            key: value for key, value in self if key in always or value != getattr(implied, key)
        }
