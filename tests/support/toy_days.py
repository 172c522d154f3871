"""Days whose true next-step distribution is known, and models small enough to train on them."""

from gridmargin.common.model_settings import ModelSettings
from gridmargin.models.toy_days import STEP, anchor, step_covariance, toy_days

__all__ = ["STEP", "anchor", "small_settings", "step_covariance", "toy_days"]


def small_settings(kind="default", **changes):
    small = {"nfn_blocks": 1, "nfn_width": 16, "jdan_blocks": 1, "jdan_width": 4, "components": 3}
    return ModelSettings(**{"kind": kind, "epochs": 3, "batch_size": 64} | small | changes)
