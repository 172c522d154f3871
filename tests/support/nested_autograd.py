"""The paper's density as it is defined (14): the CDF, differentiated once for each flowgate."""

import torch

INFINITY = 1e6


def joint_cdf(units, x):
    """(7), (8) and (9), term by term, at standardised margins x (B, G)."""
    ends = x.new_tensor([-INFINITY, INFINITY]).expand(*x.shape, 2)
    low, high = units.outputs(ends).unbind(-1)
    outputs = units.outputs(x[..., None])[..., 0]
    coupling = (outputs - low).sum(-1) / (high - low).sum(-1)
    return coupling * ((outputs - low) / (high - low)).prod(-1)


def nested_log_prob(network, windows, interval, margins):
    raw, location, scale = network(windows, interval)
    columns = [column.detach().requires_grad_() for column in ((margins - location) / scale).T]
    derivative = joint_cdf(network.head.units(raw), torch.stack(columns, dim=-1))
    for column in columns:
        (derivative,) = torch.autograd.grad(derivative.sum(), column, create_graph=True)
    return derivative.log() - scale.log().sum(-1)
