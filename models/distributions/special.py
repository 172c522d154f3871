"""SciPy's special functions, or PyTorch's where SciPy is not installed.

Every installation of gridmargin has SciPy, and uses it. PyTorch's are for `models/gpu_check.py`,
which must run on a machine that has only PyTorch and NumPy.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

__all__ = ["gammaln", "logsumexp", "ndtr", "ndtri", "softmax"]


def _for_arrays(function: Callable[..., torch.Tensor]) -> Callable[..., np.ndarray]:
    def call(values: Any, **axis: int) -> np.ndarray:
        return function(torch.from_numpy(np.array(values, np.float64)), *axis.values()).numpy()

    return call


try:
    from scipy.special import gammaln, logsumexp, ndtr, ndtri, softmax
except ImportError:
    gammaln = _for_arrays(torch.special.gammaln)
    logsumexp = _for_arrays(torch.special.logsumexp)
    ndtr = _for_arrays(torch.special.ndtr)
    ndtri = _for_arrays(torch.special.ndtri)
    softmax = _for_arrays(torch.special.softmax)
