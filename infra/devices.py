"""Whether PyTorch can really compute on a GPU."""

import torch


def why_unusable(device: str | torch.device) -> str | None:
    """Runs a small computation on the device. Returns the cause if that fails, and else None.

    `torch.cuda.is_available()` is not enough. It is also true for a card that is too old for this
    build of PyTorch, on which the first operation fails.
    """
    try:
        matrix = torch.ones(2, 2, device=device)
        (matrix @ matrix).sum().item()  # reading the result waits for the GPU, and for its errors
    except (RuntimeError, AssertionError) as error:  # a build for the CPU raises the second
        return str(error).strip().partition("\n")[0] or type(error).__name__
    return None
