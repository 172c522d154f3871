"""The time of a training step on a GPU and on one CPU core, for each preset of the model.

Usage: python benchmarks/gpu.py [--quick]
"""

import sys
import time

import torch
from nights import QUICK, show

from gridmargin.common.model_settings import ModelSettings
from gridmargin.infra.devices import why_unusable
from gridmargin.models.toy_days import toy_days
from gridmargin.models.training import fit

STEPS = 20 if QUICK else 500
SIZES = [(None, 3), (None, 12), ("large", 3), ("large", 12), ("table-iii", 3)]


def milliseconds_a_step(preset: str | None, flowgates: int, device: str, steps: int) -> float:
    train, validation = toy_days(1400, flowgates, seed=0), toy_days(140, flowgates, seed=1)
    settings = ModelSettings.model_validate({"preset": preset, "max_steps": steps})
    began = time.perf_counter()
    fit(settings, train, validation, seed=0, device=device)
    return 1000 * (time.perf_counter() - began) / steps


if __name__ == "__main__":
    if cause := why_unusable("cuda"):
        print(f"This benchmark needs a GPU: {cause}", file=sys.stderr)
        sys.exit()
    torch.set_num_threads(1)
    for device in ("cuda", "cpu"):  # the first training loads libraries, and is not timed
        milliseconds_a_step(None, 3, device, 20)
    rows = []
    for preset, flowgates in SIZES:
        gpu, cpu = (milliseconds_a_step(preset, flowgates, on, STEPS) for on in ("cuda", "cpu"))
        name = f"`preset: {preset}`" if preset else "default"
        rows.append([name, flowgates, f"{gpu:.0f}", f"{cpu:.0f}", f"{cpu / gpu:.1f}"])
    print("## Training on a GPU\n")
    show(
        ["model", "flowgates", "GPU, ms a step", "one core, ms a step", "times as fast"],
        rows,
        f"Each row is one training of {STEPS} steps on 33,600 synthetic samples, with its "
        f"validation, on each device. The GPU is an {torch.cuda.get_device_name()} under PyTorch "
        f"{torch.__version__}, and the core is one of the same machine.",
    )
