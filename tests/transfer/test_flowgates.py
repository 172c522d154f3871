"""Flowgates as users write them, and their mistakes."""

import pandapower as pp
import pytest

from gridmargin.common.errors import InputError
from support.bisection import Bisection
from support.nets import (
    BRANCHES,
    BUSES,
    EXPORT,
    load_file,
    load_net,
    measure,
    simulator_of,
    small_case,
    solve_saved,
    substation_net,
)
from support.pandapower_grid import PandapowerGrid

SPUR = small_case(
    buses=BUSES + "77 1 5 1 0 0 2 1 0 230 1 1.1 0.9",
    branches=BRANCHES + "30 77 0.01 0.1 0 0 0 0 0 0 1\n10 30 0.01 0.1 0 0 0 0 0 0 0",
    rest="mpc.dcline = [20 45 1 5 0 0 0 1 1 0 99 -99 99 -99 99 0 0];",
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"branches": ["20-77"]}, "branches: small.m has no branch 20-77.*are: 20-10, 20-30"),
        ({"branches": ["99-20"]}, "no branch at a bus 99"),
        ({"branches": ["20-30#3"]}, "numbered 1 to 2"),
        ({"branches": ["45-20"]}, "That is a DC link"),
        ({"branches": ["20-30", "30-20#2"]}, "30-20#2 is counted twice"),
        ({"branches": ["10-30"]}, "all of them are out of service"),
        ({"source": {"areas": [9]}}, "source: small.m has no area 9. Its areas are: 1, 2"),
        ({"sink": {"buses": [31]}}, "sink: small.m has no bus 31"),
        ({"source": {"buses": [30]}}, "source: it has no dispatchable unit"),
        ({"sink": {"buses": [10]}}, "sink: it has no load"),
        ({"contingencies": ["unit gen 46"]}, "contingencies: .* no unit gen 46. Is it gen 45"),
        ({"contingencies": ["gen 45"]}, "That is a unit, whose loss is written `unit gen 45`"),
        ({"contingencies": [["10-45", "20-31"]]}, "contingencies: small.m has no branch 20-31"),
        ({"source": {"zones": [9]}}, "source: small.m has no zone 9. Its zones are: 1"),
    ],
)
def test_a_mistake_is_refused_with_its_place(change, message):
    with pytest.raises(InputError, match=f"flowgates.gate.*{message}"):
        simulator_of(SPUR, EXPORT | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"branches": ["20-30"]}, "do not separate the source from the sink"),
        ({"branches": ["20-30", "45-10"]}, "meters 10-45 from the sink to the source"),
        ({"branches": ["20-30", "10-45", "10-30"]}, "10-30 is out of service"),
        ({"contingencies": ["10-30"]}, "10-30 is out of service already"),
        ({"contingencies": ["77-30"]}, "after the loss of 77-30 (bus 77; 5 MW of load)"),
        ({"contingencies": ["unit gen 10"]}, "takes over, after the loss of unit gen 10 (bus 20)"),
        ({"contingencies": ["20-30"]}, "trips 2 parallel circuits at once"),
    ],
)
def test_a_doubtful_flowgate_gets_one_warning(change, message):
    assert simulator_of(SPUR, EXPORT).warnings == []
    (warning,) = simulator_of(SPUR, EXPORT | change).warnings
    assert message in warning


def test_a_path_round_the_flowgate_is_named_from_source_to_sink():
    flowgate = {"branches": ["20-30"], "source": {"buses": [10]}, "sink": {"buses": [30]}}
    (warning,) = simulator_of(SPUR, flowgate).warnings
    assert "for example through 10-45, 45-30." in warning


def test_a_limit_that_the_network_has_no_data_for_is_pointed_out():
    unrated = small_case(
        branches="\n".join(f"{a} 0.01 0.1 0 0 0 0 0 0 1" for a in ("10 20", "20 30", "10 45"))
    )
    (warning,) = simulator_of(unrated, EXPORT).warnings
    assert "no branch has a rating" in warning


def test_from_to_is_every_parallel_circuit_and_a_number_picks_one():
    network = small_case(branches=BRANCHES + "30 20 0.02 0.32 0 0 0 0 0 0 1")
    each = measure(network, flowgate={"branches": ["20-30#1", "20-30#2", "20-30#3"]})
    flows = [each[f"flow:20-30#{number}"] for number in (1, 2, 3)]
    assert measure(network, flowgate={"branches": ["20-30"]})["flow:20-30"] == pytest.approx(
        sum(flows)
    )
    assert flows[0] == flows[1] > flows[2] > 0


def test_bus_names_may_hold_hyphens():
    net = substation_net()
    net.bus["name"] = net.bus["name"].replace({"east": "far-east"})
    assert measure(load_net(net), flowgate={"branches": ["far-east-south"]})["flow:far-east-south"]


def test_a_three_winding_transformer_trips_as_a_whole(tmp_path):
    net = substation_net()
    flowgate = {
        "branches": ["north2-east", "west-shifter"],
        "source": {"areas": ["upland"]},
        "sink": {"buses": ["city", "town"]},
        "contingencies": ["east-city"],
    }
    assert "east-city (bus plant;" in simulator_of(load_net(net), flowgate).warnings[0]

    plant, town = (net.bus.index[net.bus["name"] == name][0] for name in ("plant", "town"))
    pp.create_transformer_from_parameters(net, town, plant, 150, 110, 20, 0.3, 12, 0, 0)
    pp.to_json(net, str(path := tmp_path / "net.json"))
    expected = Bisection(PandapowerGrid(path), flowgate, {"limits": ["thermal"]}).run()
    found = solve_saved(load_file(path), flowgate, limits=["thermal"])
    assert found.limit(0, 0).contingency == expected["contingency"] == "east-city"
    assert found.ttc_mw[0, 0] == pytest.approx(expected["ttc_mw"], abs=0.1)
