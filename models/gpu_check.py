"""Trains each kind of model on a GPU and on the CPU, compares the two, and times them.

    python -m gridmargin.models.gpu_check

It needs only PyTorch and NumPy, so that it can be run on a GPU machine before anything else is
installed there. It exits with 1 if a model fails, and with 2 if the GPU cannot be used at all.
"""

import argparse
import io
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from importlib.util import find_spec
from typing import Any, get_args

import numpy as np
import torch

from ..common.built_in import COPULA_KINDS, PAPER_KINDS, ModelKind
from ..common.days import Days
from ..infra.devices import why_unusable
from .forecaster import Forecaster, load_forecaster
from .networks.catalogue import build_network
from .toy_days import toy_days
from .training import fit

FLOWGATES = 3
THRESHOLD = 0.35  # the margin that every flowgate must keep; the toy days' margins are near 0.4
COMPARED_STATES = 32
# Both trainings start from the same weights and take the same batches, so only rounding parts them.
LIKELIHOOD_TOLERANCE = 0.1  # in the mean log-likelihood of the test days
OMEGA_TOLERANCE = 0.001  # between one model's Ω on the GPU, and after it is loaded on the CPU
# These two kinds cannot be built without another package.
PACKAGES_NEEDED = {"zuko-nsf": ("zuko", "scipy"), "persistence": ("sklearn",)}
HEADER = "kind              GPU s   CPU s  likelihood gap   Ω gap  result"


@dataclass(frozen=True)
class PlainSettings:
    """Stands in for `ModelSettings`, which needs pydantic. A test keeps the defaults equal."""

    kind: str
    max_steps: int
    theta: float | None = None
    encoder: str = "dense"
    lags: int = 3
    nfn_blocks: int = 3
    nfn_width: int = 64
    jdan_blocks: int = 2
    jdan_width: int = 4
    components: int = 8
    epochs: int = 20
    batch_size: int = 512
    learning_rate: float = 0.008
    patience: int = 20

    @classmethod
    def of(cls, kind: str, steps: int) -> Any:
        """The kind's defaults. A copula's θ is given, since fitting it uses only the CPU."""
        settings = cls(kind, steps, theta=2.0 if kind in COPULA_KINDS else None)
        if kind not in PAPER_KINDS:
            return settings
        sizes = replace(settings, encoder="lstm", lags=2, nfn_blocks=2, nfn_width=32, jdan_width=16)
        return replace(sizes, epochs=60, batch_size=128, learning_rate=0.001)

    @property
    def is_anchored(self) -> bool:
        return self.encoder == "dense" and self.kind not in ("kde", "persistence")

    @property
    def rows_read(self) -> int:
        return 0 if self.is_anchored else self.lags

    def model_dump(self) -> dict[str, Any]:
        return asdict(self)


@dataclass(frozen=True)
class DeviceComparison:
    device_seconds: float
    cpu_seconds: float
    likelihood_gap: float
    omega_gap: float

    @property
    def passed(self) -> bool:
        return self.likelihood_gap <= LIKELIHOOD_TOLERANCE and self.omega_gap <= OMEGA_TOLERANCE

    def __str__(self) -> str:
        return (
            f"{self.device_seconds:6.1f} {self.cpu_seconds:7.1f} {self.likelihood_gap:15.4f} "
            f"{self.omega_gap:7.4f}  {'ok' if self.passed else 'FAILED: the results differ'}"
        )


def compare_with_cpu(kind: str, steps: int, days: Sequence[Days], device: str) -> DeviceComparison:
    """Trains one kind on the device and on the CPU. `days` are for training, validation, test."""
    train, validation, test = days
    settings = PlainSettings.of(kind, steps)

    def timed_fit(where: str) -> tuple[Forecaster, float]:
        began = time.perf_counter()
        return fit(settings, train, validation, seed=0, device=where), time.perf_counter() - began

    (on_device, device_seconds), (on_cpu, cpu_seconds) = timed_fit(device), timed_fit("cpu")
    every = test.take(slice(None), on_cpu.lags)
    likelihoods = [
        model.forecast_samples(every).log_prob(every.targets).mean()
        for model in (on_device, on_cpu)
    ]
    some = test.take(test.spread_out(COMPARED_STATES), on_cpu.lags)
    omegas = [
        model.forecast(some.read, some.interval).omega(np.full(FLOWGATES, THRESHOLD))
        for model in (on_device, reloaded_on_cpu(on_device))
    ]
    gaps = float(np.ptp(likelihoods)), float(np.ptp(omegas, axis=0).max())
    return DeviceComparison(device_seconds, cpu_seconds, *gaps)


def reloaded_on_cpu(model: Forecaster) -> Forecaster:
    """Saves and loads the model as a version stores it, or without those packages, with torch."""
    if not _missing("pydantic", "safetensors"):
        return load_forecaster(model.describe(), model.weights())
    torch.save(model.network.state_dict(), saved := io.BytesIO())
    network = build_network(model.settings, model.shape)
    network.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), map_location="cpu"))
    return replace(model, network=network)


def _missing(*packages: str) -> list[str]:
    return [package for package in packages if not find_spec(package)]


def _at_least(least: int) -> Any:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be at least {least}")
        return int(text)

    return whole_number


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m gridmargin.models.gpu_check", description=__doc__.partition("\n")[0]
    )
    kinds = get_args(ModelKind)
    parser.add_argument("--device", default="cuda", help="such as cuda:1 (default: cuda)")
    parser.add_argument("--kind", choices=kinds, nargs="+", default=kinds, help="(default: all)")
    parser.add_argument(
        "--steps", type=_at_least(1), default=500, help="the most optimiser steps (default: 500)"
    )
    parser.add_argument(
        "--days", type=_at_least(1), default=1400, help="to train on, of 24 samples (default: 1400)"
    )
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    if cause := why_unusable(options.device):
        print(
            f"Error: PyTorch {torch.__version__} cannot compute on {options.device}: {cause}\n"
            "docs/cluster.md says which build of PyTorch suits which card.",
            file=sys.stderr,
        )
        return 2
    is_gpu = torch.device(options.device).type == "cuda"
    name = torch.cuda.get_device_name(options.device) if is_gpu else "which stands in for a GPU"
    print(f"PyTorch {torch.__version__} on {options.device}, {name}.")
    print(f"Threads on the CPU: {torch.get_num_threads()}.\n{HEADER}")

    counts = options.days, options.days // 10 + 1, 20
    days = [toy_days(count, FLOWGATES, seed) for seed, count in enumerate(counts)]
    torch.optim.Adam([torch.zeros(1)])  # its imports take seconds, which are not to be timed
    failed = False
    for kind in options.kind:
        if missing := _missing(*PACKAGES_NEEDED.get(kind, ())):
            print(f"{kind:16} not checked: it needs {' and '.join(missing)}")
            continue
        try:
            comparison = compare_with_cpu(kind, options.steps, days, options.device)
        except Exception as error:  # the other kinds are still worth checking
            print(f"{kind:16} FAILED: {type(error).__name__}: {error}", flush=True)
            failed = True
        else:
            print(f"{kind:16} {comparison}", flush=True)
            failed |= not comparison.passed
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
