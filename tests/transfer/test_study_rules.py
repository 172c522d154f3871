"""What a study can say of its transfers: sinks of units, monitored elements, bands and ratings."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
import pytest

from gridmargin.common.errors import InputError
from gridmargin.grid.formats import load_network
from gridmargin.grid.model.matching import match_cases
from gridmargin.grid.model.network import with_study_ratings
from gridmargin.study.dispatch.history import find_roles
from gridmargin.study.schema import Uncertainty
from support.nets import EXPORT, load_net, simulator_of, small_case, solve_saved, substation_net
from support.raw_case import SECTIONS, raw_case

ACROSS = {"branches": ["1-2"], "source": {"buses": [1]}, "sink": {"buses": [3]}}


def chain(ratings=(0, 0), floors=(0, 0), units="", reactance=1e-3, circuits=1):
    """Bus 1 feeds 100 MW at bus 3 through bus 2, over lossless lines."""
    return small_case(
        buses=f"1 3 0 0 0 0 1 1 0 400 1 1.1 0\n2 1 0 0 0 0 2 1 0 400 1 1.1 {floors[0]}\n"
        f"3 1 100 0 0 0 3 1 0 225 1 1.1 {floors[1]}",
        units=f"1 0 0 999 -999 1 100 1 1000 0\n{units}",
        branches=f"1 2 0 {reactance * circuits} 0 {ratings[0]} 0 0 0 0 1\n" * circuits
        + f"2 3 0 1e-6 0 {ratings[1]} 0 0 0 0 1",
    )


def limit_of(found):
    return pytest.approx(found.ttc_mw[0, 0], abs=0.03), *found.limit(0, 0)[:2]


TWO_UNITS = "3 60 0 0 0 1 100 1 80 45\n3 20 0 0 0 1 100 1 100 0"
TO_UNITS = ACROSS | {"sink": {"units": ["gen 3*"]}}


def test_a_sink_of_units_is_lowered_until_they_are_all_at_their_minimum():
    assert limit_of(solve_saved(chain(units=TWO_UNITS), TO_UNITS)) == (55, "active", "sink")
    assert limit_of(solve_saved(chain((40, 0), units=TWO_UNITS), TO_UNITS)) == (
        40,
        "thermal",
        "1-2",
    )


def test_a_sink_of_units_is_raised_to_clear_an_overload():
    found = solve_saved(chain((15, 0), units=TWO_UNITS), TO_UNITS)
    assert (found.transfer_mw[0, 0], found.ttc_mw[0, 0]) == pytest.approx((-5, 15), abs=0.02)


def test_a_lost_unit_of_the_sink_takes_only_what_it_still_gave():
    """At x = 35 MW the first unit gives 45 MW, so its loss brings the line to 55 + 45 MW."""
    network = chain((99.9, 0), units=TWO_UNITS)
    flowgate = TO_UNITS | {"contingencies": [f"unit {network.units.index[1]}"]}
    found = solve_saved(network, flowgate, slack="single")
    assert found.transfer_mw[0, 0] == pytest.approx(34.9, abs=0.03)


def test_a_sink_cannot_be_of_units_and_of_places():
    with pytest.raises(ValueError, match="but not both"):
        simulator_of(chain(), ACROSS | {"sink": {"units": ["gen 1"], "buses": [3]}})


@pytest.mark.parametrize(
    ("monitored", "expected"),
    [
        (None, (120, "thermal", "2-3")),
        (["2-3"], (120, "thermal", "2-3")),
        ("2-*", (120, "thermal", "2-3")),
        ({"areas": [3]}, (120, "thermal", "2-3")),
        ({"kv": 220}, (120, "thermal", "2-3")),
        ({"kv": 220, "branches": ["1-2"], "buses": [1]}, (120, "thermal", "2-3")),
        ({"areas": [1]}, (300, "thermal", "1-2")),
        ({"areas": [1, 3], "kv": 400}, (300, "thermal", "1-2")),
        ({"buses": [3]}, (300, "thermal", "1-2")),
    ],
)
def test_only_monitored_branches_count_besides_the_flowgates_own(monitored, expected):
    assert limit_of(solve_saved(chain((300, 120)), ACROSS | {"monitored": monitored})) == expected


def mw_at_voltage(pu, reactance=0.2):
    return 100 / reactance * pu * np.sqrt(1 - pu**2)


@pytest.mark.parametrize(
    ("monitored", "pu", "bus"),
    [(["bus 2"], 0.9, "2"), ([2, "2-3"], 0.9, "2"), ({"buses": [2, 3]}, 0.95, "3")],
)
def test_only_monitored_buses_count(monitored, pu, bus):
    found = solve_saved(chain(floors=(0.9, 0.95), reactance=0.2), ACROSS | {"monitored": monitored})
    assert limit_of(found) == (mw_at_voltage(pu), "voltage", f"bus {bus}")


def test_unknown_monitored_names_are_all_refused_and_a_list_without_buses_is_warned_of():
    with pytest.raises(InputError, match=r"(?s)3 names.*no branch 7-8.*no bus of 63 kV.*no area 9"):
        simulator_of(chain(), ACROSS | {"monitored": {"branches": ["7-8"], "areas": [9], "kv": 63}})
    assert "has no bus, so no voltage limit" in str(
        simulator_of(chain(), ACROSS | {"monitored": ["2-3"]}).warnings
    )


@pytest.mark.parametrize(
    ("bands", "pu", "bus"),
    [
        ({"intact": [0.9, 1.1]}, 0.9, None),
        ([{"intact": [0.9, 1.1]}, {"kv": 400, "intact": [0.93, 1.1]}], 0.93, "bus 2"),
        ([{"areas": [2], "intact": [0.8, 1.1]}], 0.95, "bus 3"),
        ({"contingency": [0.8, 1.1]}, 0.95, "bus 3"),
    ],
)
def test_the_studys_bands_replace_the_files(bands, pu, bus):
    found = solve_saved(chain(floors=(0.9, 0.95), reactance=0.2), ACROSS, voltage_bands=bands)
    assert limit_of(found) == (mw_at_voltage(pu), "voltage", bus or found.limit(0, 0).element)


@pytest.mark.parametrize(("band", "pu"), [({}, 0.95), ({"contingency": [0.9, 1.1]}, 0.9)])
def test_after_a_contingency_its_own_band_holds(band, pu):
    flowgate, bands = ACROSS | {"contingencies": ["1-2#1"]}, {"intact": [0.95, 1.1]} | band
    found = solve_saved(chain(reactance=0.1, circuits=2), flowgate, voltage_bands=bands)
    assert (found.ttc_mw[0, 0], found.limit(0, 0).contingency) == (
        pytest.approx(mw_at_voltage(pu), abs=0.1),
        "1-2#1",
    )


def test_a_psse_files_emergency_band_holds_after_a_contingency():
    flowgate = {
        "branches": ["1-3"],
        "source": {"buses": [1]},
        "sink": {"buses": [5]},
        "contingencies": ["1-2#A"],
    }
    buses = "\n".join(f"{line},1.2,0.8,1.2,0.93" for line in SECTIONS["bus"].split("\n") if line)
    from_file = solve_saved(raw_case(bus=buses), flowgate, limits=["voltage"])
    bands = {"intact": [0.8, 1.2], "contingency": [0.93, 1.2]}
    stated = solve_saved(raw_case(), flowgate, limits=["voltage"], voltage_bands=bands)
    assert from_file.limit(0, 0).contingency == "1-2#A"
    assert from_file.ttc_mw == pytest.approx(stated.ttc_mw)


def test_a_band_in_kv_or_upside_down_is_refused():
    for band in ([380, 420], [1.1, 0.9]):
        with pytest.raises(ValueError, match="lowest and then the highest voltage, in pu"):
            simulator_of(chain(), ACROSS, voltage_bands={"intact": band})


def seasonal_network():
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    rows = [
        (line, side, season, seconds, factor * mva)
        for line, season, mva in (
            ("NHV1_NHV2_1", "WINTER", 600),
            ("NHV1_NHV2_1", "SUMMER", 400),
            ("NHV1_NHV2_2", "WINTER", 700),
        )
        for side, seconds, factor in (("ONE", -1, 1), ("TWO", -1, 1), ("ONE", 1200, 1.25))
    ]
    limits = pd.DataFrame(
        rows, columns=["element_id", "side", "group_name", "acceptable_duration", "value"]
    )
    grid.create_loading_limits(
        limits.assign(name="limit", type="APPARENT_POWER").set_index("element_id")
    )
    grid.update_lines(
        id=["NHV1_NHV2_1", "NHV1_NHV2_2"],
        selected_limits_group_1=["WINTER"] * 2,
        selected_limits_group_2=["WINTER"] * 2,
    )
    return load_network(grid.save_to_string("XIIDM").encode(), "grid.xiidm")


def test_the_chosen_limit_set_holds_in_the_network_and_in_its_cases():
    network = seasonal_network()
    assert network.bus_branch.end_rating[:2].tolist() == [600, 700]
    summer = with_study_ratings(network, "summer")
    assert summer.bus_branch.end_rating.reshape(2, -1)[:, :2].tolist() == [[400, 700]] * 2
    assert summer.bus_branch.end_emergency_rating.reshape(2, -1)[:, 0].tolist() == [500, 500]
    assert "have no limit set summer" in summer.warnings[-1]
    assert summer.warnings[-1].endswith(": NHV1_NHV2_2")
    [case] = match_cases(summer, [network])[1]
    assert summer.configured(case.point.configurations[0])[0].end_rating[0] == 400
    assert "no limit set" not in str(network.warnings)
    without_sets = replace(
        network, grid=replace(network.grid, limit_sets=network.grid.limit_sets[:0])
    )
    match_cases(summer, [without_sets])
    assert without_sets.warnings[-1].endswith(": NHV1_NHV2_1, NHV1_NHV2_2")
    with pytest.raises(InputError, match=r"no limit set SPRING\. It has: .*SUMMER, WINTER"):
        with_study_ratings(network, "SPRING")


def with_wind_in_pandapower():
    net = substation_net()
    pp.create_sgen(net, net.bus.index[2], 10, name="farm", type="WP")
    return load_net(net), "farm"


def with_solar_in_matpower():
    return small_case(rest="mpc.genfuel = {'coal'; 'solar'; 'ng'};"), "gen 20"


def with_wind_in_psse():
    return raw_case(generator=SECTIONS["generator"] + ",0,1,0,1,0,1,1,1"), "gen 4#G2"


def with_solar_in_xiidm():
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    text = grid.save_to_string("XIIDM").replace(
        'id="GEN2" energySource="OTHER"', 'id="GEN2" energySource="SOLAR"'
    )
    return load_network(text.encode(), "grid.xiidm"), "GEN2"


@pytest.mark.parametrize(
    "case",
    [with_wind_in_pandapower, with_solar_in_matpower, with_wind_in_psse, with_solar_in_xiidm],
)
def test_wind_and_solar_in_the_file_are_not_dispatchable_unless_the_study_says_so(case):
    network, plant = case()

    def fixed(patterns):
        roles = find_roles(Uncertainty(), patterns, network, {}, "study", [])
        return list(network.units.index[~roles.dispatchable])

    assert (fixed(None), fixed(["*"])) == ([plant], [])


def test_a_source_of_wind_and_solar_alone_is_refused_with_the_reason():
    network = with_solar_in_matpower()[0]
    with pytest.raises(InputError, match="Wind, solar and HVDC stations carry no transfer"):
        simulator_of(network, EXPORT | {"source": {"buses": [20]}}, network.units["kind"] == "")
