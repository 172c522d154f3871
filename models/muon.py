"""The Muon optimiser (Jordan and others, 2024), in single precision.

`torch.optim.Muon` always uses bfloat16, whose products take ten times as long on most CPUs.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

# The momentum and the polynomial's coefficients are those of `torch.optim.Muon`. It makes five
# iterations, and three are used here to save time.
MOMENTUM = 0.95
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
ITERATIONS = 3
ADAM_RMS = 0.2  # Updates are scaled to this RMS, like Adam's, so that one learning rate suits both.


class Muon(torch.optim.Optimizer):
    """Nesterov momentum for weight matrices, with each update made nearly orthogonal."""

    def __init__(self, matrices: Iterable[Tensor], weight_decay: float) -> None:
        super().__init__(matrices, {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        by_shape: dict[torch.Size, list[Tensor]] = {}
        for matrix in group["params"]:
            if not self.state[matrix]:
                self.state[matrix]["momentum"] = torch.zeros_like(matrix)
            by_shape.setdefault(matrix.shape, []).append(matrix)
        # Matrices of one shape are batched, which is faster for small products.
        for shape, matrices in by_shape.items():
            momenta = [
                self.state[matrix]["momentum"].lerp_(matrix.grad, 1 - MOMENTUM)
                for matrix in matrices
            ]
            gradients = torch.stack([matrix.grad for matrix in matrices])  # type: ignore[misc]
            updates = _orthogonalised(gradients.lerp_(torch.stack(momenta), MOMENTUM))
            for matrix, update in zip(matrices, updates, strict=True):
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(update, alpha=group["lr"] * ADAM_RMS * max(shape) ** 0.5)


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Brings the singular values of a batch of matrices near to 1, by Newton–Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:
        return _orthogonalised(matrices.mT).mT
    linear, cubic, quintic = NEWTON_SCHULZ
    matrices = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-7)
    for _ in range(ITERATIONS):
        gram = matrices @ matrices.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        matrices = torch.baddbmm(matrices, factor, matrices, beta=linear)
    return matrices
