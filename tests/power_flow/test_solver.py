"""The power flow in lanes: against lightsim2grid, on real grids, and where it must fall back."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridmargin.grid.power_flow.cases import PV, drop_islands, new_cases
from gridmargin.grid.power_flow.solver import PowerFlow, solve_with_pivoting
from support.nets import load_file, load_net, small_case, substation_net
from support.public_data import network_file


def cases_of(network, count=1):
    points = network.as_saved()[np.zeros(count, int)]
    equipment = network.equipment
    return new_cases(
        network.bus_branch, equipment.node_power(points), equipment.regulation(points.unit_on)
    )


def obeys_limits(cases):
    """Per case: each PV node holds its set-point in its range, or is at the limit that it needs."""
    mvar, above = (cases.injection - cases.power).imag, np.abs(cases.voltage) - cases.setpoint
    right = (mvar < cases.max_mvar + 1e-3) & (mvar > cases.min_mvar - 1e-3)
    right &= (above > -1e-7) | (mvar > cases.max_mvar - 1e-3)
    right &= (above < 1e-7) | (mvar < cases.min_mvar + 1e-3)
    return (right | (cases.role != PV)).all(axis=1)


@pytest.mark.parametrize("name", ["case118", "substation"])
def test_lanes_with_different_outages_agree_with_lightsim2grid(name):
    network = (
        load_net(substation_net())
        if name == "substation"
        else load_file(network_file(f"matpower:{name}"))
    )
    bus_branch, rows, rng = network.bus_branch, np.arange(11), np.random.default_rng(0)
    ours = cases_of(network, len(rows))
    ours.power[:] *= rng.uniform(0.4, 0.6, ours.power.shape)
    ours.branch_on[rows, rng.choice(bus_branch.branch_count, len(rows), replace=False)] = False
    drop_islands(bus_branch, ours.branch_on, ours.role)
    theirs, flow = ours.take(rows), PowerFlow(bus_branch, reactive_limits=False)
    flow.solve_far(ours, rows)
    assert ours.solved.all() and flow.fallbacks == 0
    assert all(solve_with_pivoting(bus_branch, theirs, row) for row in rows)
    assert np.abs(ours.voltage - theirs.voltage).max() < 1e-7


@pytest.mark.parametrize("name", ["case2383wp", "case2746wop", "case_ACTIVSg10k"])
def test_large_cases_settle_within_their_reactive_limits(name):
    network = load_file(network_file(f"matpower:{name}"))
    cases = cases_of(network)
    PowerFlow(network.bus_branch, reactive_limits=True).solve_far(cases, np.arange(1))
    assert cases.solved[0] and cases.at_limit.any() and obeys_limits(cases)[0]
    assert np.abs(network.bus_branch.node_power(cases.voltage) - cases.injection).max() < 1e-5


CLUSTER = small_case(
    buses="1 3 0 0 0 0 1 1 0 1 1 2 0\n"
    + "".join(f"{b} 2 30 9 0 0 1 1 0 1 1 2 0\n" for b in range(2, 7)),
    units="".join(f"{bus} 20 0 9 -9 1 100 1 999 0\n" for bus in range(1, 7)),
    branches="".join(
        f"{ends} {x / 10} {x} 0 0 0 0 0 0 1\n"
        for ends, x in {
            "1 2": 0.08,
            "2 3": 0.01,
            "3 4": 0.04,
            "3 5": 0.01,
            "5 6": 0.02,
            "6 1": 0.12,
        }.items()
    ),
)


@given(st.integers(0, 10_000))
def test_switching_finds_a_solution_wherever_trying_every_choice_does(seed):
    """Five units close together, with random set-points and ranges."""
    rng, rows = np.random.default_rng(seed), np.arange(40)
    cases = cases_of(CLUSTER, len(rows))
    cases.setpoint[:] = rng.uniform(0.98, 1.03, cases.setpoint.shape)
    cases.max_mvar[:], cases.min_mvar[:] = rng.uniform(0, 60, (2, *cases.role.shape)) * [
        [[1]],
        [[-1]],
    ]
    untouched = cases.take(rows)
    PowerFlow(CLUSTER.bus_branch, reactive_limits=True).solve_far(cases, rows)
    assert obeys_limits(cases)[cases.solved].all()
    for row in rows[~cases.solved]:
        every = untouched.take(np.full(3**5, row))
        every.at_limit[:, 1:] = list(product((-1, 0, 1), repeat=5))
        PowerFlow(CLUSTER.bus_branch, reactive_limits=False).solve_near(every, np.arange(3**5))
        assert not (every.solved & obeys_limits(every)).any()


def test_a_case_that_needs_pivoting_falls_back_and_is_counted():
    """A series capacitor cancels a line, so that the bus between them has a zero pivot."""
    network = small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 2 0\n"
        + "".join(f"{b} 1 5 1 0 0 1 1 0 1 1 2 0\n" for b in range(2, 6)),
        units="1 0 0 99 -99 1 100 1 999 0",
        branches="".join(
            f"{ends} 0 {-0.1 if ends == '5 3' else 0.1} 0 0 0 0 0 0 1\n"
            for ends in ("1 2", "1 3", "1 4", "2 3", "2 4", "3 4", "2 5", "5 3")
        ),
    )
    bus_branch = replace(network.bus_branch, start=np.ones(5, complex))
    cases, flow = cases_of(replace(network, bus_branch=bus_branch)), PowerFlow(bus_branch, True)
    flow.solve_near(cases, np.arange(1))
    assert (cases.solved[0], flow.solves, flow.fallbacks) == (True, 1, 1)
    assert bus_branch.node_power(cases.voltage)[0, 1:] == pytest.approx(-5 - 1j, abs=1e-5)
