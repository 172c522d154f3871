"""Transfer limits that others have published or computed."""

import pandapower.networks
import pytest

from support.nets import load_file, load_net, solve_saved
from support.public_data import network_file

A = [*range(3, 16), 31, 32, 39]
B = [1, 2, 17, 18, *range(25, 31), 37, 38]
C = [16, *range(19, 25), *range(33, 37)]


@pytest.mark.parametrize(
    ("case", "limits", "largest_lambda", "limit"),
    [
        ("t_case9_pfv2", [], 0.99025, ("collapse", "bus 9", None)),
        ("t_case9_pfv2", ["thermal"], 0.110684, ("thermal", "6-7", None)),
        ("t_case9_pfv2", ["voltage"], 0.316932, ("voltage", "bus 9", None)),
        ("case14", [], 2.0401678, ("collapse", "bus 5", None)),
    ],
)
def test_matpowers_continuation_tests(case, limits, largest_lambda, limit):
    network = load_file(network_file(f"matpower:{case}"))
    found = solve_saved(network, limits=limits)
    transfer_mw = 1.5 * largest_lambda * network.loads["p_mw"].sum()
    assert found.transfer_mw[0, 0] == pytest.approx(transfer_mw, abs=0.05)
    assert found.limit(0, 0) == limit


@pytest.fixture(scope="module")
def new_england():
    """With line currents and a 0.9 pu floor as the only limits."""
    net = pandapower.networks.case39()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"], net.trafo["df"] = 0.9, 2.0, 100.0
    return load_net(net)


@pytest.mark.parametrize(
    ("branches", "source", "sink", "flow_mw", "ttc_mw"),
    [
        (["1-39", "2-3", "18-3", "16-15"], B + C, A, 707.4, 1241.6),
        (["1-39", "2-3", "18-3", "17-16"], B, A + C, 213.1, 733.5),
        (["16-15", "16-17"], C, A + B, 494.6, 826.1),
    ],
)
def test_the_39_bus_flowgates_as_saved(new_england, branches, source, sink, flow_mw, ttc_mw):
    flowgate = {"branches": branches, "source": {"buses": source}, "sink": {"buses": sink}}
    found = solve_saved(new_england, flowgate, limits=["thermal", "voltage"])
    assert (found.flow_mw[0, 0], found.ttc_mw[0, 0]) == pytest.approx((flow_mw, ttc_mw), abs=0.05)
    assert found.margin[0, 0] == pytest.approx(1 - flow_mw / ttc_mw, abs=1e-4)


def test_region_c_has_77_mw_to_spare(new_england):
    flowgate = {"branches": ["16-15", "16-17"], "source": {"buses": C}, "sink": {"buses": A + B}}
    found = solve_saved(new_england, flowgate, limits=["thermal", "active"])
    assert found.transfer_mw[0, 0] == pytest.approx(77)
    assert found.limit(0, 0) == ("active", "source", None)
