"""Checks that the numbers in a study's tables are plausible for its network.

The thresholds are engineering judgements, and were not fitted to data.
"""

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...grid.transfer import Solutions
from ...tables.names import count, listing, quote
from .loads import needed_mw

# Values this many times too large or too small are in the wrong unit. A mix-up of kW and MW gives
# 1,000 times the loading, which may be as low as a tenth.
WRONG_UNIT = 100
WRONG_MVAR_UNIT = 20  # Mvar of this many times the loads' MVA are taken to be kvar.
# A unit may pass its limit by this much without a warning.
ROUNDING_SHARE, ROUNDING_MW = 0.005, 0.5
FAR_ABOVE_MAXIMUM = 1.5  # A schedule above this multiple of a unit's maximum is refused.
# An imbalance above these shares of the day's peak load is a warning and an error, respectively.
SUSPICIOUS_IMBALANCE, WRONG_IMBALANCE = 0.08, 0.25
# The expected range of the day's peak load, as a multiple of the network file's load.
USUAL_LOAD = (0.25, 2.0)
# A load that differs by this factor from the median of the surrounding hours is a warning.
SUDDEN_LOAD = 1.5


def _refuse_wrong_unit(found_mw: float, usual_mw: float, usual: str, name: str) -> None:
    if usual_mw <= 0 or not found_mw > 0 or 1 / WRONG_UNIT < found_mw / usual_mw < WRONG_UNIT:
        return
    unit, scale = ("kW", 0.001) if found_mw > usual_mw else ("GW", 1000)
    raise InputError(
        f"{name}: its values add up to {found_mw:,.6g} MW, but {usual} {usual_mw:,.0f} MW. "
        f"If they are in {unit}, set `scale: {scale}` for this table."
    )


def _high_total(frame: pd.DataFrame) -> float:
    """The 90th percentile of the total, which is near the peak but ignores a spike."""
    return float(frame.abs().sum(axis=1, min_count=1).quantile(0.9))


def check_load_unit(frame: pd.DataFrame, shares: np.ndarray, network: Network, name: str) -> None:
    saved_mw = network.loads["p_mw"].to_numpy()[shares.any(axis=0)]
    check_unit_of_loads(frame, saved_mw, "network file's", name)


def check_unit_of_loads(frame: pd.DataFrame, usual_mw: np.ndarray, whose: str, name: str) -> None:
    usual = f"the {whose} load there is"
    _refuse_wrong_unit(_high_total(frame), float(np.abs(usual_mw).sum()), usual, name)


def check_mvar_unit(frame: pd.DataFrame, load_mva: np.ndarray, name: str) -> None:
    """Raises if the table seems to be in kvar.

    `load_mva` is the apparent power that its loads would have without it, as (intervals, loads).
    """
    found, usual = _high_total(frame), load_mva.sum(axis=1).max()
    if found > WRONG_MVAR_UNIT * usual > 0:
        raise InputError(
            f"{name}: its values add up to {found:,.6g} Mvar, for loads of {usual:,.0f} MVA. If "
            "they are in kvar, set `scale: 0.001` for this table."
        )


def check_output_unit(frame: pd.DataFrame, network: Network, name: str) -> None:
    """Raises if the output is far too large. Small values pass, since a wind farm may be idle."""
    capacity_mw = network.equipment.unit_capacity[network.units.index.isin(frame.columns)].sum()
    if (found_mw := _high_total(frame)) > capacity_mw:
        _refuse_wrong_unit(found_mw, capacity_mw, "those units can give", name)


def check_link_unit(frame: pd.DataFrame, network: Network, name: str) -> None:
    """Raises if a DC link carries more than the network's whole load, which suggests kW."""
    load_mw = network.loads["p_mw"].abs().sum()
    if (found_mw := frame.abs().max(axis=None)) > load_mw:
        raise InputError(
            f"{name}: a link carries {found_mw:,.0f} MW, more than the network's whole load of "
            f"{load_mw:,.0f} MW. If it is in kW, set `scale: 0.001` for this table."
        )


def check_alike(
    forecast: pd.DataFrame, actual: pd.DataFrame, forecast_name: str, actual_name: str
) -> None:
    usual = f"those of its forecast, {forecast_name}, to"
    _refuse_wrong_unit(_high_total(actual), _high_total(forecast), usual, actual_name)


def check_load(
    frame: pd.DataFrame, shares: np.ndarray, network: Network, name: str, warnings: list[str]
) -> None:
    """Checks the day's total load: that it is positive, near the file's, and has no spikes."""
    total, saved_mw = frame.sum(axis=1), network.loads["p_mw"][shares.any(axis=0)].sum()
    if saved_mw <= 0:
        return
    if shares[:, network.loads["p_mw"] != 0].any(axis=0).all() and total.min() <= 0:
        raise InputError(
            f"{name}: the load is {total.min():,.0f} MW at {total.idxmin():%H:%M}. Leave a missing "
            "value empty, not 0; and if the table counts load as negative, set `scale: -1`."
        )
    if not USUAL_LOAD[0] <= total.max() / saved_mw <= USUAL_LOAD[1]:
        warnings.append(
            f"{name}: the load peaks at {total.max():,.0f} MW, against {saved_mw:,.0f} MW in the "
            "network file. `scale` fits a table to the network."
        )
    around = total.rolling(11, center=True, min_periods=1).median()
    if (sudden := (total > around * SUDDEN_LOAD) | (total < around / SUDDEN_LOAD)).any():
        at = sudden.idxmax()
        warnings.append(
            f"{name}: the load jumps to {total[at]:,.0f} MW at {at:%H:%M}, from about "
            f"{around[at]:,.0f} MW. Check the table at that time."
        )


def check_connected(output: pd.DataFrame, network: Network, name: str) -> None:
    """Raises if a unit that is disconnected in the network file is scheduled to produce."""
    cut_off = network.units.index[network.equipment.unit_node < 0]
    if stranded := [unit for unit in output if unit in cut_off and output[unit].any()]:
        raise InputError(
            f"{name}: {listing(stranded)} produce, but are cut off in {network.name}. Connect "
            "them in the network file or with `dispatch.settings`, or schedule them at 0 MW."
        )


def check_supply(
    points: OperatingPoints,
    network: Network,
    times: pd.DatetimeIndex,
    place: str,
    warnings: list[str],
) -> None:
    """Warns of loads and units that are scheduled while the planned switching has them cut off."""
    lost_load, lost_output = np.abs(points.load_mw), np.abs(points.unit_mw)
    for configuration, rows in points.by_configuration().items():
        equipment = (
            network.configured(configuration)[1] if configuration.changes else network.equipment
        )
        lost_load[rows] *= ~equipment.load_connected
        lost_output[rows] *= equipment.unit_node < 0
    for lost, noun, names in (
        (lost_load, "load", network.names.labels["load"]),
        (lost_output, "generation", list(network.units.index)),
    ):
        if (cut_off := lost > ROUNDING_MW).any():
            warnings.append(
                f"{place}: up to {lost.sum(axis=1).max():,.0f} MW of scheduled {noun} are cut off "
                f"from the grid, first at {times[cut_off.any(axis=1)][0]:%H:%M}, and are left "
                f"out: {listing([names[column] for column in np.flatnonzero(cut_off.any(axis=0))])}"
            )


def check_output(output: pd.DataFrame, network: Network, name: str, warnings: list[str]) -> None:
    """Checks the scheduled MW (intervals, units) against the units' limits."""
    units = network.units.loc[output.columns]
    peak, highest = output.max(), units["max_mw"]
    excess = peak - highest * (1 + ROUNDING_SHARE) - ROUNDING_MW
    if over := list(excess[excess > 0].sort_values(ascending=False).index):
        far = [unit for unit in over if 0 < highest[unit] * FAR_ABOVE_MAXIMUM < peak[unit]]
        unit = (far or over)[0]
        others = f"; so are {listing([u for u in over if u != unit])}" if len(over) > 1 else ""
        message = (
            f"{name}, column {quote(unit)}: {peak[unit]:,.1f} MW at {output[unit].idxmax():%H:%M} "
            f"is above the unit's maximum of {highest[unit]:,.1f} MW{others}"
        )
        if far:
            raise InputError(f"{message}. Correct the table, its `scale`, or the network's limit.")
        warnings.append(message)
    lowest = units["min_mw"].clip(upper=0) - ROUNDING_SHARE * peak.abs() - ROUNDING_MW
    if drawing := list(output.columns[output.min() < lowest]):
        warnings.append(
            f"{name}: {listing(drawing)} draw more power than the network file allows. Check "
            "their sign in the table, and their minimum in the network file."
        )


def check_balance(
    points: OperatingPoints,
    network: Network,
    times: pd.DatetimeIndex,
    name: str,
    is_stated: bool,
    warnings: list[str],
    cases: OperatingPoints | None = None,
) -> None:
    """Checks that scheduled generation is close to the load in every interval.

    A large imbalance is an error if the generation was given (`is_stated`), and otherwise a
    warning. If tables modify day-ahead `cases`, the cases' losses do not count as imbalance.
    """
    supply, demand = points.unit_mw.sum(axis=1), needed_mw(points.load_mw, network)
    if cases is not None:
        demand = points.load_mw.sum(axis=1) + cases.unit_mw.sum(axis=1) - cases.load_mw.sum(axis=1)
    imbalance = np.abs(supply - demand) / max(np.abs(demand).max(), 1e-9)
    if imbalance.max() <= SUSPICIOUS_IMBALANCE:
        return
    worst = imbalance.argmax()
    message = (
        f"{name}: generation is far from load in "
        f"{count((imbalance > SUSPICIOUS_IMBALANCE).sum(), 'interval')}: {supply[worst]:,.0f} MW "
        f"against {demand[worst]:,.0f} MW at {times[worst]:%H:%M}"
    )
    if not is_stated:
        warnings.append(f"{message}, with the set-points scaled as far as they go")
    elif imbalance.max() > WRONG_IMBALANCE:
        raise InputError(
            f"{message}. Check that the tables hold every unit and area, and their `scale` and "
            "`timezone`."
        )
    else:
        warnings.append(f"{message}. The dispatchable units make up the difference.")


def check_flows(flows: Solutions, flowgates: list[str], place: str, warnings: list[str]) -> None:
    """Warns of each flowgate whose flow is negative all day."""
    for flowgate, flow_mw in zip(flowgates, flows.flow_mw[flows.solved].T, strict=True):
        if len(flow_mw) and flow_mw.max() < 0:
            warnings.append(
                f"{place}, flowgates.{flowgate}: it runs against its flow all day "
                f"({flow_mw.min():,.0f} to {flow_mw.max():,.0f} MW). To watch the other direction, "
                "write its branches the other way round, and swap its source and sink."
            )
