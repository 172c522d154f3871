"""What common importers get wrong, against MATPOWER's equations written out in full."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import fsolve

from support.nets import BRANCHES, BUSES, UNITS, measure, small_case


def table(text):
    return np.array([row.split() for row in text.strip().splitlines()], float)


def textbook(buses=BUSES, units=UNITS, branches=BRANCHES):
    """Voltage magnitudes and losses from the branch model in MATPOWER's manual."""
    bus, unit = table(buses), table(units)
    at = {number: row for row, number in enumerate(bus[:, 0])}
    series = np.zeros((len(bus), len(bus)), complex)
    for start, end, r, x, b, *_, ratio, angle, status in table(branches):
        y, tap = 1 / (r + 1j * x), (ratio or 1) * np.exp(1j * np.radians(angle))
        block = [[(y + 0.5j * b) / abs(tap) ** 2, -y / tap.conjugate()], [-y / tap, y + 0.5j * b]]
        series[np.ix_([at[start], at[end]], [at[start], at[end]])] += 100 * status * np.array(block)
    admittance = series + np.diag(bus[:, 4] + 1j * bus[:, 5])
    power, setpoint = -bus[:, 2] - 1j * bus[:, 3], np.zeros(len(bus))
    for number, p, q, _, _, voltage, *_ in unit[unit[:, 7] > 0]:
        power[at[number]] += p + 1j * q
        setpoint[at[number]] = voltage * (bus[at[number], 1] != 1)

    def residuals(unknowns):
        magnitude, angle = unknowns.reshape(2, -1)
        v = magnitude * np.exp(1j * angle)
        error = v * (admittance @ v).conj() - power
        active = np.where(bus[:, 1] == 3, angle, error.real)
        return np.concatenate([active, np.where(setpoint, magnitude - setpoint, error.imag)])

    magnitude, angle = fsolve(residuals, np.repeat([1.0, 0.0], len(bus)), xtol=1e-11).reshape(2, -1)
    v = magnitude * np.exp(1j * angle)
    voltages = {f"vm:{number:.0f}": magnitude[row] for number, row in at.items()}
    return voltages | {"losses": (v * (series @ v).conj()).real.sum()}


def assert_same(measured, expected):
    assert {name: measured[name] for name in expected} == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    "tables",
    [
        pytest.param({}, id="a tap on the low-voltage side, and bus numbers with gaps"),
        pytest.param(
            {"branches": BRANCHES.replace("1.02 0 1", "1.02 0 0")}, id="transformer out of service"
        ),
        pytest.param({"buses": BUSES.replace("230", "0").replace("138", "0")}, id="base kV of 0"),
        pytest.param({"branches": BRANCHES.replace("1.02 0 1", "1.02 -7 1")}, id="phase shifter"),
        pytest.param({"branches": BRANCHES.replace("0.12 0 ", "0.12 0.3 ")}, id="tap and charging"),
        pytest.param({"branches": BRANCHES.replace("0.01 0.06", "0 -0.02")}, id="series capacitor"),
        pytest.param({"buses": BUSES.replace("20 0 5", "20 7 5")}, id="a shunt's MW are no loss"),
        pytest.param({"units": UNITS + "30 25 12 50 -50 1.05 100 1 40 0"}, id="unit on a PQ bus"),
        pytest.param({"units": UNITS.replace("100 1 80", "100 0 80")}, id="PV bus, unit off"),
        pytest.param({"units": UNITS + "20 10 0 9 -9 1.04 100 1 40 0"}, id="last set-point wins"),
        pytest.param(
            {"units": UNITS + "10 50 0 9 -9 1.02 100 1 90 0"}, id="two units at the slack"
        ),
        pytest.param({"buses": "\n".join(BUSES.split("\n")[::-1])}, id="buses out of order"),
    ],
)
def test_the_power_flow_is_matpowers(tables):
    assert_same(measure(small_case(**tables)), textbook(**tables))


@pytest.mark.parametrize("bus_type", [4, 1])
def test_an_isolated_bus_is_left_out_with_a_warning(bus_type):
    network = small_case(
        buses=f"\n7 {bus_type} 33 5 0 0 2 1 0 230 1 1.1 0.9{BUSES}",
        units=UNITS + "7 20 0 9 -9 1 100 1 40 0",
        branches=BRANCHES + f"7 30 0.01 0.1 0 0 0 0 0 0 {int(bus_type == 4)}",
    )
    measured = measure(network)
    assert_same(measured, textbook())
    assert "vm:7" not in measured
    assert network.loads.query("bus == '7'")[["in_service", "p_mw"]].values.tolist() == [[False, 0]]
    assert not network.units.loc["gen 7", "in_service"]
    assert network.warnings == ["small.m: isolated buses are left out, with 33.0 MW of load: 7"]


def test_a_dc_line_moves_power_less_its_losses_and_holds_its_voltage():
    network = small_case(rest="mpc.dcline = [20 30 1 50 0 0 0 1 1.01 0 99 -99 99 -99 99 1 0.02];")
    assert network.links["p_mw"].to_dict() == {"20-30": 50}
    held = BUSES.replace("30 1 120", "30 2 120")

    def terminals(sent, received):
        return UNITS + f"20 {sent} 0 0 0 1.02 100 1 0 0\n30 {received} 0 0 0 1.01 100 1 0 0"

    assert_same(measure(network), textbook(held, terminals(-50, 48)))
    # In reverse too, MATPOWER keeps Pf at the from-bus, and takes Pt = Pf - (1 + 0.02 Pf).
    backward = replace(network.as_saved(), link_mw=np.array([[-20.0]]))
    assert_same(measure(network, backward), textbook(held, terminals(20, -20.6)))


def test_a_dc_line_out_of_service_does_nothing():
    network = small_case(rest="mpc.dcline = [20 30 0 50 0 0 0 1 1.01 0 99 -99 99 -99 99 1 0.02];")
    assert network.links["p_mw"].tolist() == [0]
    assert_same(measure(network), textbook())


def switched(network, unit, on, mw):
    points = network.as_saved()
    column = network.units.index.get_loc(unit)
    points.unit_on[0, column], points.unit_mw[0, column] = on, mw
    return points


def test_a_unit_that_goes_off_gives_neither_mw_nor_voltage_support():
    network = small_case()
    expected = textbook(units=UNITS.replace("100 1 80", "100 0 80"))
    assert_same(measure(network, switched(network, "gen 45", False, 30)), expected)


def test_a_unit_saved_as_out_of_service_regulates_once_it_is_on():
    network = small_case(units=UNITS.replace("100 1 80", "100 0 80"))
    assert_same(measure(network, switched(network, "gen 45", True, 30)), textbook())


def test_a_farm_saved_as_out_of_service_with_no_mvar_range_only_injects():
    farm = UNITS.replace("40 -40 1.0 100 1", "0 0 1.0 100 0")
    network = small_case(units=farm)
    expected = textbook(buses=BUSES.replace("45 2 60", "45 2 30"), units=farm)
    assert_same(measure(network, switched(network, "gen 45", True, 30)), expected)


def test_units_are_named_by_bus_in_the_files_order():
    network = small_case(units=UNITS + "20 10 0 0 0 1 100 0 40 0\n20 11 0 9 -9 1.02 100 1 40 0")
    outputs = network.units["p_mw"].drop("gen 10").to_dict()
    assert outputs == {"gen 20": 100, "gen 45": 30, "gen 20#2": 10, "gen 20#3": 11}
