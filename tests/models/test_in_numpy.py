"""The default model's forward pass in NumPy, against the one in PyTorch that is trained."""

import numpy as np
import pytest
import torch

from gridmargin.common.model_inputs import input_names
from gridmargin.models.networks.base import Shape
from gridmargin.models.networks.catalogue import build_network
from gridmargin.models.networks.in_numpy import ModelInNumpy
from support.toy_days import small_settings


@pytest.mark.parametrize("flowgates", ["a", "abc"])
def test_numpy_gives_the_distribution_that_pytorch_gives(flowgates):
    shape = Shape(len(input_names(flowgates)), len(flowgates), 96, 1)
    network = build_network(small_settings("default"), shape).double().requires_grad_(False)
    generator = torch.Generator().manual_seed(0)
    for name, tensor in network.state_dict().items():
        usual = {"lowest": -1, "highest": 1, "spread": 1, "stretch": 2}.get(name.split(".")[-1], 0)
        tensor.normal_(usual, 0.2, generator=generator)
    inputs = np.random.default_rng(0).normal(size=(5, shape.features))

    expected = network.distribution(network(torch.from_numpy(inputs), torch.zeros(5)))
    found = ModelInNumpy.of(network).forecast(inputs)
    margins = expected.sample(4)
    assert found.log_prob(margins) == pytest.approx(expected.log_prob(margins), rel=1e-9)
