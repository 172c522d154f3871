"""The IEEE 30-bus grid in pypowsybl, with any of the controls that a transfer can use."""

import numpy as np
import pandas as pd
import pypowsybl

from .open_load_flow import solves

UNITS = ["B1-G", "B2-G", "B5-G", "B8-G", "B11-G", "B13-G"]


def controlled_grid(features):
    """Each control's target is what the grid has without it, so only a transfer makes it move."""
    grid = pypowsybl.network.create_ieee30()
    grid.update_generators(
        id=UNITS,
        target_p=[120.0, 60.0, 35.0, 30.0, 20.0, 25.0],
        min_p=[0.0] * 6,
        max_p=[900.0, 500.0, 100.0, 100.0, 80.0, 80.0],
    )
    mvar = [900.0, 120.0, 80.0, 80.0, 40.0, 40.0]
    grid.create_minmax_reactive_limits(id=UNITS, min_q=[-each for each in mvar], max_q=mvar)
    levels = grid.get_voltage_levels()
    grid.update_voltage_levels(
        id=list(levels.index),
        low_voltage_limit=list(0.9 * levels["nominal_v"]),
        high_voltage_limit=list(1.3 * levels["nominal_v"]),
    )
    assert solves(grid)
    kv, bus_of = grid.get_buses()["v_mag"], grid.get_loads()["bus_id"]
    transformers = grid.get_2_windings_transformers()
    if "remote" in features:
        for unit, load in (
            ("B11-G", "B10-L"),
            ("B13-G", "B12-L"),
            ("B5-G", "B7-L"),
            ("B8-G", "B7-L"),
        ):
            grid.update_generators(id=unit, regulated_element_id=load, target_v=kv[bus_of[load]])
    if "taps" in features:
        for name in ("T6-10-1", "T28-27-1"):
            target = kv[transformers.at[name, "bus2_id"]]
            changer = {"tap": 8, "low_tap": 0, "oltc": True, "regulating": True}
            changer |= {
                "target_v": target,
                "target_deadband": 0.015 * target,
                "regulated_side": "TWO",
            }
            steps = _steps(name, rho=1 + 0.01 * np.arange(-8, 9))
            grid.create_ratio_tap_changers(
                pd.DataFrame(changer, pd.Index([name], name="id")), steps
            )
    if "phase_shifters" in features:
        name = "T4-12-1"
        changer = {"tap": 15, "low_tap": 0, "regulation_mode": "ACTIVE_POWER_CONTROL"}
        changer |= {"target_deadband": 4.0, "regulated_side": "ONE"}
        steps = _steps(name, rho=1.0, alpha=np.arange(-15.0, 16))
        grid.create_phase_tap_changers(pd.DataFrame(changer, pd.Index([name], name="id")), steps)
        grid.update_phase_tap_changers(id=name, regulation_value=transformers.at[name, "p1"])
        grid.update_phase_tap_changers(id=name, regulating=True)
    for number in (19, 24) if "shunts" in features else ():
        load, index = grid.get_loads().loc[f"B{number}-L"], pd.Index([f"BANK{number}"], name="id")
        target = kv[load["bus_id"]]
        shunt = {"voltage_level_id": load["voltage_level_id"], "bus_id": f"B{number}"}
        shunt |= {"model_type": "LINEAR", "section_count": 0}
        shunt |= {"target_v": target, "target_deadband": 0.02 * target}
        sections = {"g_per_section": 0.0, "b_per_section": 3 / target**2, "max_section_count": 8}
        grid.create_shunt_compensators(pd.DataFrame(shunt, index), pd.DataFrame(sections, index))
        grid.update_shunt_compensators(id=index[0], voltage_regulation_on=True)
    if "droop" in features:
        _add_link(grid)
    return grid


def _steps(name, **values):
    steps = pd.DataFrame(dict.fromkeys("rxgb", 0.0) | values)
    return steps.set_axis(pd.Index([name] * len(steps), name="id"))


def _add_link(grid):
    """A stiff link from bus 2 to bus 15, which reaches its maximum in the larger transfers."""
    for number in (2, 15):
        level = grid.get_loads().at[f"B{number}-L", "voltage_level_id"]
        grid.create_vsc_converter_stations(
            id=f"VSC{number}",
            voltage_level_id=level,
            bus_id=f"B{number}",
            loss_factor=0.0,
            voltage_regulator_on=False,
            target_q=0.0,
        )
    grid.create_hvdc_lines(
        id="DC",
        converter_station1_id="VSC2",
        converter_station2_id="VSC15",
        r=0.0,
        nominal_v=320.0,
        max_p=55.0,
        target_p=0.0,
        converters_mode="SIDE_1_RECTIFIER_SIDE_2_INVERTER",
    )
    grid.create_extensions(
        "hvdcAngleDroopActivePowerControl", id="DC", droop=15.0, p0=2.0, enabled=True
    )


def rate(grid, branch, mva):
    for side in ("ONE", "TWO"):
        grid.create_operational_limits(
            element_id=branch,
            side=side,
            name="permanent",
            type="APPARENT_POWER",
            value=mva,
            acceptable_duration=-1,
        )
