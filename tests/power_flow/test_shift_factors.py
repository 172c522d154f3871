"""The DC model of a grid with a negative reactance, against figures worked out by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gridmargin.grid.power_flow.angle_droop import _radians_per_mw
from gridmargin.grid.power_flow.shift_factors import ShiftFactors
from support.nets import small_case


def compensated_line(capacitor_pu, degrees=0):
    """Line 1-2 and capacitor 2-3 lie in parallel with line 1-3. Each line has 0.03 pu."""
    return small_case(
        buses="1 3 0 0 0 0 1 1 0 1 1 2 0\n2 1 0 0 0 0 1 1 0 1 1 2 0\n3 1 9 0 0 0 1 1 0 1 1 2 0",
        units="1 0 0 99 -99 1 100 1 99 0",
        branches=f"1 2 0 0.03 0 0 0 0 1 {degrees} 1\n2 3 0 {capacitor_pu} 0 0 0 0 0 0 1\n"
        f"1 3 0 0.03 0 0 0 0 1 {degrees} 1",
    ).bus_branch


@pytest.mark.parametrize("degrees", [0, 150])  # A transformer's phase shift changes no sign.
@pytest.mark.parametrize(("capacitor_pu", "share"), [(-0.015, 2 / 3), (-0.03, 1), (0.015, 0.4)])
def test_a_series_capacitor_draws_flow_onto_its_line(capacitor_pu, share, degrees):
    factors = ShiftFactors(compensated_line(capacitor_pu, degrees))
    to_bus_3 = [-factors.of((branch,), ())[2] for branch in range(3)]
    assert to_bus_3 == pytest.approx([share, share, 1 - share], abs=1e-5)


def test_a_loop_whose_reactances_sum_to_zero_has_finite_shift_factors():
    # Such a grid has no AC power flow, so the capacitor is changed after the file is read.
    grid, scale = compensated_line(-0.015), np.array([1, 0.25, 1])
    factors = ShiftFactors(replace(grid, y_ff=grid.y_ff * scale, y_ft=grid.y_ft * scale))
    first, second = (-factors.of((branch,), ())[2] for branch in (0, 2))
    assert first + second == pytest.approx(1)


def test_a_series_capacitor_lowers_the_reactance_across_a_droop_link():
    link = SimpleNamespace(link=[0], nodes=np.array([[0], [2]]))
    # 0.015 pu in parallel with 0.03 pu is 0.01 pu, on a base of 100 MVA.
    assert _radians_per_mw(compensated_line(-0.015), link) == pytest.approx([1e-4], rel=1e-4)
