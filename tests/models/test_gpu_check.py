"""The GPU check's own logic, with the CPU standing in for the GPU."""

import subprocess
import sys
from importlib.metadata import packages_distributions, requires
from typing import get_args

import numpy as np
import pytest
import scipy.special
import torch
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from gridmargin.common.built_in import ModelKind
from gridmargin.common.model_settings import ModelSettings
from gridmargin.models import gpu_check
from gridmargin.models.distributions.special import _for_arrays

QUICK = ["--device", "cpu", "--days", "8", "--steps", "3"]
# Python takes a None in `sys.modules` to mean that the module is not installed.
WITHOUT = """
import runpy, sys
sys.modules.update(dict.fromkeys(sys.argv.pop(1).split()))
runpy.run_module("gridmargin.models.gpu_check", run_name="__main__", alter_sys=True)
"""


def installed_with(name):
    """The distribution, and all that pip installs for it."""
    needed = map(Requirement, requires(name) or [])
    names = [need.name for need in needed if not need.marker or need.marker.evaluate({"extra": ""})]
    return {canonicalize_name(name)}.union(*map(installed_with, names))


def results(output):
    rows = output.partition(gpu_check.HEADER)[2].strip().splitlines()
    return dict(row.split(maxsplit=1) for row in rows)


def test_it_checks_each_kind_with_no_package_but_torch_and_numpy():
    present = installed_with("torch") | {"numpy", "gridmargin"}
    blocked = {
        module
        for module, owners in packages_distributions().items()
        if not present & set(map(canonicalize_name, owners))
        and module not in sys.stdlib_module_names
    }
    assert {"scipy", "pydantic", "safetensors", "sklearn", "click", "ray"} <= blocked
    command = [sys.executable, "-c", WITHOUT, " ".join(blocked), *QUICK]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    rows = results(done.stdout)
    assert tuple(rows) == get_args(ModelKind)
    assert {kind: row for kind, row in rows.items() if not row.endswith("ok")} == {
        "zuko-nsf": "not checked: it needs zuko and scipy",
        "persistence": "not checked: it needs sklearn",
    }


def test_with_every_package_it_checks_the_rest_and_reloads_the_stored_format(capsys, monkeypatch):
    pytest.importorskip("zuko")
    monkeypatch.setattr(gpu_check, "COMPARED_STATES", 1)
    monkeypatch.delattr(torch, "save")
    assert gpu_check.main([*QUICK, "--kind", "zuko-nsf", "persistence", "clayton"]) == 0
    assert [row[-2:] for row in results(capsys.readouterr().out).values()] == ["ok"] * 3


@pytest.mark.parametrize("fault", ["training", "reloading", "error"])
def test_a_device_that_computes_wrongly_fails_the_check(capsys, monkeypatch, fault):
    fit, reload = gpu_check.fit, gpu_check.reloaded_on_cpu

    def widened(model):
        model.network.stretch.mul_(2)
        return model

    def faulty_fit(*days, device, **options):
        if device == "cpu:0" and fault == "error":
            raise RuntimeError("CUDA error: out of memory")
        model = fit(*days, device=device, **options)
        return widened(model) if device == "cpu:0" and fault == "training" else model

    monkeypatch.setattr(gpu_check, "fit", faulty_fit)
    if fault == "reloading":
        monkeypatch.setattr(gpu_check, "reloaded_on_cpu", lambda model: widened(reload(model)))
    assert gpu_check.main([*QUICK, "--kind", "default", "--device", "cpu:0"]) == 1
    expected = "out of memory" if fault == "error" else "FAILED: the results differ"
    assert results(capsys.readouterr().out)["default"].endswith(expected)


def test_a_gpu_that_cannot_be_used_is_explained(capsys):
    assert gpu_check.main(["--device", "cuda:99"]) == 2
    assert "cannot compute on cuda:99: " in capsys.readouterr().err


@pytest.mark.parametrize("kind", get_args(ModelKind))
def test_it_trains_each_kind_at_its_default_size(kind):
    plain = gpu_check.PlainSettings.of(kind, 7)
    real = ModelSettings(kind=kind, max_steps=7, theta=plain.theta)
    assert plain.model_dump() == real.model_dump(exclude={"preset", "axes"})
    assert (plain.is_anchored, plain.rows_read) == (real.is_anchored, real.rows_read)


@pytest.mark.parametrize("name", ["gammaln", "logsumexp", "ndtr", "ndtri", "softmax"])
def test_torchs_special_functions_agree_with_scipys(name):
    values = np.random.default_rng(0).random((3, 4, 5))[::-1]
    axis = {"axis": -2} if name in ("logsumexp", "softmax") else {}
    found = _for_arrays(getattr(torch.special, name))(values, **axis)
    assert found == pytest.approx(getattr(scipy.special, name)(values, **axis), rel=1e-9)
