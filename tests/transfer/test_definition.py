"""Each clause of the definition, on grids small enough to work out on paper."""

import numpy as np
import pytest

from support.nets import BRANCHES, EXPORT, simulator_of, small_case, solve_saved

ACROSS = {"branches": ["1-2"], "source": {"buses": [1]}, "sink": {"buses": [2]}}


def two_buses(load=100, rating=0, floor=0, units="", circuits=1, rate_b=0, most=9999):
    """A lossless line of 0.2 pu to a load with no Mvar: its nose is at 250 MW."""
    return small_case(
        buses=f"1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 2 {load} 0 0 0 2 1 0 1 1 1.1 {floor}",
        units=f"1 0 0 999 -999 1 100 1 {most} 0\n{units}",
        branches=f"1 2 0 {0.2 * circuits} 0 {rating} {rate_b} 0 0 0 1\n" * circuits,
    )


def mw_at_voltage(v):
    return 500 * v * np.sqrt(1 - v**2)


def mw_at_mva(mva, reactance=0.2):
    """The line takes x * S^2 in Mvar, all of it from the sending end."""
    return np.sqrt(mva**2 - (reactance * mva**2 / 100) ** 2)


def assert_limit(found, ttc_mw, *limit):
    assert found.ttc_mw[0, 0] == pytest.approx(ttc_mw, abs=0.02)
    assert found.limit(0, 0) == (*limit, None)[:3]
    assert found.margin[0, 0] == pytest.approx(1 - found.flow_mw[0, 0] / ttc_mw, abs=1e-3)


def test_collapse_ends_a_transfer_that_nothing_else_does():
    assert_limit(solve_saved(two_buses(), ACROSS), 250, "collapse", "bus 2")


@pytest.mark.parametrize("load", [100, 200])
def test_a_thermal_limit_ahead_or_already_broken(load):
    found = solve_saved(two_buses(load, rating=150), ACROSS)
    assert_limit(found, mw_at_mva(150), "thermal", "1-2")
    assert found.transfer_mw[0, 0] == pytest.approx(mw_at_mva(150) - load, abs=0.02)


@pytest.mark.parametrize("load", [100, 240])
def test_a_voltage_limit_ahead_or_already_broken(load):
    found = solve_saved(two_buses(load, floor=0.9), ACROSS)
    assert_limit(found, mw_at_voltage(0.9), "voltage", "bus 2")


def test_limits_that_are_not_listed_do_not_count():
    network = two_buses(rating=120, floor=0.95, most=110)
    assert_limit(solve_saved(network, ACROSS, limits=[]), 250, "collapse", "bus 2")
    assert_limit(solve_saved(network, ACROSS, limits=["active"]), 110, "active", "source")


@pytest.mark.parametrize("ranges", [[50], [10, 40], [0, 20, 30]])
def test_a_buses_units_reach_their_reactive_limit_together(ranges):
    network = two_buses(units="".join(f"2 0 0 {q} -{q} 1 100 1 0 0\n" for q in ranges))
    nose_mw = 500 * np.sqrt(0.25 + 0.5 * 0.2)  # of a PQ bus that injects 0.5 pu
    assert_limit(solve_saved(network, ACROSS, limits=["reactive"]), nose_mw, "collapse", "bus 2")
    assert solve_saved(network, ACROSS, limits=[]).ttc_mw[0, 0] == pytest.approx(500, abs=0.05)


def test_reaching_a_reactive_limit_can_itself_be_the_collapse():
    """The PQ equations go on to 461 MW, but only with the voltage above its set-point."""
    network = two_buses(units="2 0 0 300 -300 1 100 1 0 0")
    cosine = 1 - 3.0 * 0.2  # of the angle at which holding 1 pu takes 300 Mvar
    found = solve_saved(network, ACROSS, limits=["reactive"])
    assert_limit(found, 500 * np.sqrt(1 - cosine**2), "collapse", "bus 2")


def test_a_unit_at_its_lowest_mvar_takes_up_regulating_again():
    network = two_buses(load=20, floor=0.999, units="2 0 0 50 20 1 100 1 0 0")
    found = solve_saved(network, ACROSS, limits=["reactive", "voltage"])
    assert found.measurements[0, 1] > 1.03
    mw = 500 * np.sqrt(0.999**2 - (0.999**2 - 0.1) ** 2)
    assert_limit(found, mw, "voltage", "bus 2")


def test_the_slack_has_no_reactive_limit():
    network = small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 1 100 0 0 0 2 1 0 1 1 1.1 0",
        units="1 0 0 1 -1 1 100 1 999 0",
        branches="1 2 0 0.2 0 0 0 0 0 0 1",
    )
    assert_limit(solve_saved(network, ACROSS), 250, "collapse", "bus 2")


@pytest.mark.parametrize(("rate_b", "mva"), [(0, 80), (105, 105)])
def test_after_a_contingency_rate_b_holds_where_it_is_given(rate_b, mva):
    network = two_buses(50, rating=80, rate_b=rate_b, circuits=2)
    found = solve_saved(network, ACROSS | {"contingencies": ["2-1#1"]})
    assert_limit(found, mw_at_mva(mva, 0.4), "thermal", "1-2#2", "2-1#1")


def test_the_ttc_is_the_intact_grids_flow_also_where_a_contingency_sets_it():
    flowgate = ACROSS | {"branches": ["1-2#1"], "contingencies": ["1-2#1"]}
    found = solve_saved(two_buses(circuits=2), flowgate)
    assert_limit(found, 125 / 2, "collapse", "bus 2", "1-2#1")


def test_a_contingency_with_no_solution_makes_the_transfer_negative():
    found = solve_saved(two_buses(200, circuits=2), ACROSS | {"contingencies": ["1-2#2"]})
    assert_limit(found, 125, "collapse", "bus 2", "1-2#2")
    assert found.margin[0, 0] < 0


def radial(rating_12=0, rating_23=0, load_2=10, load_3=90, unit=""):
    return small_case(
        buses=f"1 3 50 0 0 0 1 1 0 1 1 1.1 0\n2 1 {load_2} 0 0 0 2 1 0 1 1 1.1 0\n"
        f"3 1 {load_3} 0 0 0 2 1 0 1 1 1.1 0",
        units=f"1 0 0 999 -999 1 100 1 9999 0\n{unit}",
        branches=f"1 2 0 1e-3 0 {rating_12} 0 0 0 0 1\n2 3 0 1e-3 0 {rating_23} 0 0 0 0 1",
    )


INTO_AREA = ACROSS | {"sink": {"areas": [2]}}


@pytest.mark.parametrize(("threshold", "ttc_mw", "branch"), [(0.05, 150, "2-3"), (0.2, 400, "1-2")])
def test_a_branch_counts_only_if_it_is_sensitive_enough(threshold, ttc_mw, branch):
    network = radial(400, 15, load_2=90, load_3=10)
    found = solve_saved(network, INTO_AREA, min_sensitivity=threshold)
    assert_limit(found, ttc_mw, "thermal", branch)


def test_an_overload_that_the_transfer_does_not_touch_is_no_limit():
    found = solve_saved(radial(300, 50), ACROSS, min_sensitivity=0)
    assert_limit(found, 300, "thermal", "1-2")


def test_an_overload_that_is_relieved_counts_once_the_flow_has_reversed():
    network = radial(60, unit="3 180 0 0 0 1 100 1 180 0")
    found = solve_saved(network, ACROSS)
    assert found.flow_mw[0, 0] == pytest.approx(-80)
    assert_limit(found, 60, "thermal", "1-2")
    assert found.margin[0, 0] > 1


def test_a_ttc_below_zero_is_insecure():
    network = radial(0, 100, unit="2 300 0 0 0 1 100 1 300 0")
    found = solve_saved(network, ACROSS | {"sink": {"buses": [3]}})
    assert (found.ttc_mw[0, 0], found.margin[0, 0]) == pytest.approx((-190, -1), abs=0.02)


def test_an_overload_that_no_backward_transfer_clears_is_set_aside():
    """Taking away all of bus 2's 10 MW leaves 90 MW on line 1-2, which is not the flowgate's."""
    network = small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 1 90 0 0 0 2 1 0 1 1 1.1 0\n"
        "3 1 10 0 0 0 2 1 0 1 1 1.1 0",
        units="1 0 0 999 -999 1 100 1 9999 0",
        branches="1 2 0 1e-3 0 50 0 0 0 0 1\n2 3 0 1e-3 0 40 0 0 0 0 1",
    )
    flowgate = {"branches": ["2-3"], "source": {"buses": [1]}, "sink": {"buses": [3]}}
    found = solve_saved(network, flowgate)
    assert_limit(found, 40, "thermal", "2-3")
    assert found.violation_set_aside(0, 0) == ("thermal", "1-2", None)
    # With bus 2 in the sink, a reduction clears it, so it counts.
    found = solve_saved(network, flowgate | {"sink": {"buses": [2, 3]}})
    assert_limit(found, 5, "thermal", "1-2")
    assert found.violation_set_aside(0, 0) is None


def test_an_overload_of_the_flowgate_itself_that_nothing_clears_gives_no_capability():
    found = solve_saved(radial(50), ACROSS)
    assert not found.feasible[0, 0]
    assert (found.ttc_mw[0, 0], found.margin[0, 0], found.transfer_mw[0, 0]) == (0, -1, -10)
    assert found.limit(0, 0) == ("thermal", "1-2", None)


def test_a_flowgate_written_backward_cannot_make_a_broken_limit_look_secure():
    network = radial(0, 70, unit="2 120 0 0 0 1 100 1 120 0")
    found = solve_saved(network, ACROSS | {"branches": ["2-1"], "sink": {"buses": [3]}})
    assert found.transfer_mw[0, 0] < 0 < found.flow_mw[0, 0] < found.ttc_mw[0, 0]
    assert found.margin[0, 0] < 0


def test_a_flowgate_that_the_transfer_bypasses_cannot_make_a_broken_limit_look_secure():
    """Its TTC is its flow, and a margin of zero would be secure at the default gamma."""
    network = small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 1 200 0 0 0 2 1 0 1 1 1.1 0\n"
        "3 1 30 0 0 0 3 1 0 1 1 1.1 0",
        units="1 0 0 999 -999 1 100 1 9999 0",
        branches="1 2 0 0.2 0 150 0 0 0 0 1\n1 3 0 0.2 0 0 0 0 0 0 1",
    )
    found = solve_saved(network, ACROSS | {"branches": ["1-3"]})
    assert found.transfer_mw[0, 0] < 0
    assert found.margin[0, 0].round(6) < 0  # as a state table holds it


def test_a_low_voltage_that_the_transfer_raises_is_no_limit():
    network = small_case(
        buses="1 3 50 0 0 0 1 1 0 1 1 1.1 0\n2 1 200 0 0 0 2 1 0 1 1 1.1 0.95",
        units="1 0 0 999 -999 1 100 1 999 0\n2 10 0 0 0 1 100 1 30 0",
        branches="1 2 0 0.2 0 0 0 0 0 0 1",
    )
    flowgate = {"branches": ["2-1"], "source": {"buses": [2]}, "sink": {"buses": [1]}}
    found = solve_saved(network, flowgate)
    assert found.measurements[0, 1] < 0.95
    assert (found.transfer_mw[0, 0], found.limit(0, 0).kind) == (20, "active")


@pytest.mark.parametrize(("floor", "further_pu"), [(1.005, 0), (1.02, 0.01)])
def test_a_low_voltage_that_the_transfer_barely_moves_may_get_little_worse(floor, further_pu):
    network = small_case(
        buses=f"1 3 0 0 0 0 1 1 0 1 1 1.1 0\n2 1 100 0 0 0 2 1 0 1 1 1.1 {floor}",
        units="1 0 0 999 -999 1 100 1 9999 0",
        branches="1 2 0 0.02 0 0 0 0 0 0 1",
    )
    found = solve_saved(network, ACROSS)
    lowest_pu = found.measurements[0, 1] - further_pu
    assert found.ttc_mw[0, 0] == pytest.approx(10 * mw_at_voltage(lowest_pu), abs=0.1)
    assert found.limit(0, 0) == ("voltage", "bus 2", None)


@pytest.mark.parametrize("load", [10, 100, 137, 200])
def test_a_set_point_on_the_edge_of_the_band_is_no_limit_while_it_is_held(load):
    network = two_buses(load, floor=1, units="2 0 0 50 -50 1 100 1 0 0")
    assert_limit(solve_saved(network, ACROSS), 500 * np.sqrt(1 - 0.9**2), "voltage", "bus 2")
    unlimited = solve_saved(network, ACROSS, limits=["voltage"])
    assert unlimited.ttc_mw[0, 0] == pytest.approx(500, abs=0.05)


def two_plants(rating=0, rating_4=0):
    """Bus 3's unit gives 20 of 200 MW, and bus 4's gives 80 of 100. Each has a line of its own."""
    return small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 2 0\n2 1 100 0 0 0 2 1 0 1 1 2 0\n"
        "3 2 0 0 0 0 3 1 0 1 1 2 0\n4 2 0 0 0 0 3 1 0 1 1 2 0",
        units="1 0 0 999 -999 1 100 1 0 0\n3 20 0 99 -99 1 100 1 200 0\n"
        "4 80 0 99 -99 1 100 1 100 0",
        branches=f"1 2 0 1e-3 0 0 0 0 0 0 1\n3 1 0 1e-3 0 {rating} 0 0 0 0 1\n"
        f"4 1 0 1e-3 0 {rating_4} 0 0 0 0 1",
    )


PLANTS = ACROSS | {"source": {"areas": [3]}}


@pytest.mark.parametrize(
    ("shift", "share"), [("output", 0.2), ("capacity", 2 / 3), ("headroom", 0.9)]
)
def test_the_shift_rules(shift, share):
    found = solve_saved(two_plants(rating=50), PLANTS, limits=["thermal"], shift=shift)
    assert_limit(found, 100 + 30 / share, "thermal", "3-1")


@pytest.mark.parametrize(
    ("shift", "transfer_mw"), [("output", -62.5), ("capacity", -70), ("headroom", -70)]
)
def test_a_reverse_transfer_takes_no_unit_below_zero(shift, transfer_mw):
    """Bus 4's unit must fall by 50 MW. Bus 3's can fall by only 20 MW in the meantime."""
    network = two_plants(rating_4=30)
    found = solve_saved(network, PLANTS, limits=["thermal"], shift=shift)
    assert found.transfer_mw[0, 0] == pytest.approx(transfer_mw, abs=0.02)
    assert found.limit(0, 0) == ("thermal", "4-1", None)


@pytest.mark.parametrize("threshold", [0.05, 0.3, 0.7])
def test_a_full_unit_leaves_the_rest_to_the_others_whose_branches_then_count(threshold):
    found = solve_saved(two_plants(rating=50), PLANTS, min_sensitivity=threshold)
    assert_limit(found, 100 + 30 + 20, "thermal", "3-1")


def test_only_dispatchable_units_that_are_on_carry_the_transfer():
    network = two_plants()
    assert_limit(solve_saved(network, PLANTS), 300, "active", "source")
    only_bus_4 = simulator_of(network, PLANTS, dispatchable=network.units["bus"] == "4")
    assert_limit(only_bus_4.solve(network.as_saved(), balance=False), 120, "active", "source")
    points = network.as_saved()
    points.unit_on[0, network.units.index.get_loc("gen 4")] = False
    assert_limit(only_bus_4.solve(points, balance=False), 100, "active", "source")


def test_a_unit_at_zero_output_takes_over_when_the_others_are_full():
    network = two_plants()
    points = network.as_saved()
    points.unit_mw[0, network.units.index.get_loc("gen 3")] = 0
    found = simulator_of(network, PLANTS).solve(points, balance=False)
    assert_limit(found, 320, "active", "source")


def test_a_phase_shifter_that_pushes_flow_onto_the_limiting_branch_lowers_the_ttc():
    shifted = small_case(branches=BRANCHES.replace("1.02 0 1", "1.02 2 1"))
    plain, pushed = (solve_saved(n, EXPORT, limits=["thermal"]) for n in (small_case(), shifted))
    assert plain.limit(0, 0).element.startswith("20-30")
    assert pushed.ttc_mw[0, 0] < plain.ttc_mw[0, 0] - 5
