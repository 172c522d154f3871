"""The `model:` section of a study: which forecaster to train, its size and its training.

"The paper" is the one by Meng and others that the README cites. It calls the encoder NFN, and the
network of monotone units JDAN.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from .built_in import COPULA_KINDS, PAPER_KINDS, ModelKind

# The defaults for the paper's kinds and for its LSTM encoder. The sizes are points of the search
# grid in its Appendix D.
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
# From the paper's Table III and section IV-B. Its lag of 20 minutes needs two 15-minute rows.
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
# For at least twice the default number of samples.
LARGE = {"nfn_width": 128, "batch_size": 768, "max_steps": 2500}
PRESETS: dict[str, Mapping[str, Any]] = {"table-iii": TABLE_III, "large": LARGE}


class ModelSettings(BaseModel):
    """Which forecaster to train, and how. A key that is given overrides the preset."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    kind: ModelKind = Field(
        default="default",
        description="The kind of forecasting model. `default` is recommended. `paper` is the "
        "published JDAN-NFN, and the others are baselines for comparison.",
    )
    preset: Literal["large", "table-iii"] | None = Field(
        default=None,
        description="A named group of settings. `large` is a wider network, for at least twice the "
        "default number of samples. `table-iii` is the paper's model at its published "
        "size.",
    )
    encoder: Literal["dense", "lstm"] = Field(
        default="dense",
        description="What the model reads. `dense` starts from the exact margins of the expected "
        "state and forecasts the difference. `lstm` reads raw measurements, and is the "
        "default for the paper's kinds.",
    )
    lags: int = Field(
        default=3,
        ge=1,
        le=32,
        description="The number of consecutive states, 15 minutes apart, that are needed for Ω "
        "to be trusted. The `lstm` encoder reads this many.",
    )
    axes: int = Field(
        default=64,
        ge=1,
        le=1024,
        description="Has no effect. It is accepted because models stored in format 1 used it.",
    )
    nfn_blocks: int = Field(
        default=3, ge=1, le=64, description="The number of residual blocks in the encoder network."
    )
    nfn_width: int = Field(
        default=64,
        ge=2,
        le=2048,
        description="The number of neurons in each layer of the encoder network.",
    )
    jdan_blocks: int = Field(
        default=2,
        ge=1,
        le=64,
        description="The number of residual blocks in each flowgate's monotone network. It applies "
        "only to the paper's kinds.",
    )
    jdan_width: int = Field(
        default=4,
        ge=1,
        le=256,
        description="The number of neurons in each layer of a flowgate's monotone network, which "
        "shapes the distribution of its margin.",
    )
    components: int = Field(
        default=8,
        ge=1,
        le=64,
        description="The number of Gaussians in the mixture, for the kinds `default` and "
        "`gaussian-mixture`.",
    )
    theta: float | None = Field(
        default=None,
        gt=0,
        le=20,
        description="The dependence parameter θ of the `clayton` or `frank` copula. By default "
        "it is fitted to the training data.",
    )
    epochs: int = Field(
        default=20, ge=1, description="The largest number of passes over the training data."
    )
    max_steps: int = Field(
        default=2000,
        ge=1,
        description="The largest number of optimiser steps. Training ends at this or at `epochs`, "
        "whichever comes first.",
    )
    batch_size: int = Field(
        default=512,
        ge=4,
        description="The number of samples in each optimiser step, over all workers. It is reduced "
        "for a small data set.",
    )
    learning_rate: float = Field(
        default=0.008, gt=0, description="The optimiser's learning rate, at its highest."
    )
    patience: int = Field(
        default=20,
        ge=1,
        description="Training stops early after this many successive epochs of overfitting.",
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
        """The number of rows of raw measurements that the model reads. It is 0 for the default."""
        return 0 if self.is_anchored else self.lags

    def as_section(self, always: Sequence[str] = ()) -> dict[str, Any]:
        """Returns the shortest `model:` section that gives these settings, plus the `always`
        keys."""
        basis = self.model_dump(include={"kind", "preset", "encoder"}, exclude_none=True)
        implied = ModelSettings.model_validate(basis)
        return basis | {
            key: value for key, value in self if key in always or value != getattr(implied, key)
        }
