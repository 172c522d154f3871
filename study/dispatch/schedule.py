"""The operating point of each interval, from the study's day-ahead cases and tables.

Where a study has both, a table takes precedence for the elements that it has columns for.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...tables.gathering import TimeTable
from ...tables.names import listing, quote
from .. import Dispatch, Table, Uncertainty
from . import plausibility
from .cases import RUNNING_MW
from .columns import Targets, link_directions, load_targets, unit_targets
from .files import StudyTables
from .history import PLANTS
from .loads import (
    assign_columns,
    fitted_to_columns,
    load_met_by,
    load_points,
    mvar_following,
    scaled_setpoints,
    share_load,
)
from .outages import OutagePlan, warn_of_islands
from .settings import PlannedSetting, with_settings, with_voltages


def has_schedule(dispatch: Dispatch | None, uncertainty: Uncertainty) -> bool:
    given = dispatch and (dispatch.cases or dispatch.generation or dispatch.load)
    return bool(given or (uncertainty.load and uncertainty.load.forecast))


def read_schedule(
    dispatch: Dispatch,
    network: Network,
    tables: StudyTables,
    cases: OperatingPoints | None,
    forecasts: Mapping[str, TimeTable],
    outages: OutagePlan,
    place: str,
) -> tuple[OperatingPoints, list[PlannedSetting]]:
    """The day's operating points, and the settings that `dispatch.settings` plans.

    Args:
        dispatch: The study's section.
        network: The study's network.
        tables: The operating day, and where warnings go.
        cases: What the day-ahead cases give for each interval, if the study has any.
        forecasts: By kind, the forecasts that stand in for what the dispatch leaves out.
        outages: The planned outages, which are applied.
        place: What messages call the study.
    """
    if cases is None:
        points = _from_tables(dispatch, network, tables, forecasts, outages, place)
    else:
        points = _from_cases(cases, dispatch, network, tables, outages, place)
    points = replace(
        points,
        link_mw=_links(dispatch.links, points.link_mw, network, tables),
        load_mvar=_load_mvar(dispatch.load_mvar, points.load_mw, cases, network, tables),
        branch_on=~outages.branch_out if outages.branch_out.any() else None,
    )
    settings: list[PlannedSetting] = []
    if dispatch.voltages:
        points = with_voltages(points, dispatch.voltages, network, tables)
    if dispatch.settings:
        points, settings = with_settings(points, dispatch.settings, network, tables)
    if dispatch.outages:
        warn_of_islands(points, network, tables.name(dispatch.outages), tables)
    plausibility.check_supply(points, network, tables.times, place, tables.warnings)
    return points, settings


def _from_tables(
    dispatch: Dispatch,
    network: Network,
    tables: StudyTables,
    forecasts: Mapping[str, TimeTable],
    outages: OutagePlan,
    place: str,
) -> OperatingPoints:
    units = network.units
    load_mw = _load(dispatch.load, forecasts.get("load"), network, tables)
    output = _generation(dispatch, network, tables)
    for kind in PLANTS:
        if kind in forecasts and (absent := set(forecasts[kind].columns) - set(output)):
            output[sorted(absent)] = tables.the_day(forecasts[kind])[sorted(absent)]
    given = units.index.isin(output.columns)
    unit_mw = output.reindex(columns=units.index, fill_value=0.0).to_numpy(float, copy=True)
    # A synchronous condenser is online with no output, and so is a unit that has no column.
    on_when_idle = units["in_service"].to_numpy(bool) & (~given | (units["max_mw"] <= 0).to_numpy())
    unit_on = _unit_on(unit_mw, on_when_idle, dispatch.commitment, network, tables)
    unit_on |= units["slack"].to_numpy(bool)

    name = tables.name(dispatch.generation) if dispatch.generation else place
    unit_mw, unit_on = _after_outages(unit_mw, unit_on, outages, network, name, tables)
    if load_mw is None:
        unit_mw += units["p_mw"].to_numpy(float) * (unit_on & ~given)
        load_mw = load_met_by(unit_mw, network)
        tables.warnings.append(f"{name}: with no `dispatch.load`, the loads are scaled to meet it")
        outcome = "hold all day"
    else:
        unit_mw += scaled_setpoints(unit_mw, unit_on & ~given, load_mw, network)
        outcome = "are scaled to meet the rest of the load"
    left = list(units.index[~given & unit_on.any(axis=0) & (units["max_mw"] > 0)])
    if left and dispatch.generation:
        tables.warnings.append(
            f"{name}: has nothing for {listing(left)}, whose set-points in the network file "
            f"{outcome}"
        )
    link_mw = np.tile(network.links["p_mw"].to_numpy(float), (len(tables.times), 1))
    points = OperatingPoints(unit_mw, unit_on, load_mw, link_mw)
    plausibility.check_balance(
        points, network, output.index, name, bool(dispatch.generation), tables.warnings
    )
    return points


def _from_cases(
    cases: OperatingPoints,
    dispatch: Dispatch,
    network: Network,
    tables: StudyTables,
    outages: OutagePlan,
    place: str,
) -> OperatingPoints:
    """Applies the tables on top of the day-ahead cases.

    Only the tables are checked for plausibility, since the cases are the operator's solved plan.
    """
    units, load_mw, name = network.units, cases.load_mw, place
    if dispatch.load:
        read = tables.read("dispatch.load", dispatch.load, load_targets(network))
        usual_mw, name = np.abs(load_mw).mean(axis=0), read.name
        frame, members = assign_columns(
            tables.the_day(read), usual_mw, network, name, tables.warnings
        )
        plausibility.check_unit_of_loads(frame, usual_mw[members.any(axis=0)], "cases'", name)
        load_mw = fitted_to_columns(load_mw, frame, members)
    output = _generation(dispatch, network, tables)
    given = units.index.isin(output.columns)
    stated_mw = output.reindex(columns=units.index, fill_value=0.0).to_numpy(float)
    # A unit that the table has at 0 MW stays online only if the cases have it online at 0 MW too.
    on_when_idle = cases.unit_on & (~given | (np.abs(cases.unit_mw) <= RUNNING_MW))
    unit_on = _unit_on(stated_mw, on_when_idle, dispatch.commitment, network, tables)
    for configuration, rows in cases.by_configuration().items():
        unit_on[rows] |= configuration.columns(network.grid)["units"]["slack"] & cases.unit_on[rows]
    unit_mw = np.where(given, stated_mw, cases.unit_mw * unit_on)
    name = tables.name(dispatch.generation) if dispatch.generation else name
    unit_mw, unit_on = _after_outages(unit_mw, unit_on, outages, network, name, tables)
    points = replace(cases, unit_mw=unit_mw, unit_on=unit_on, load_mw=load_mw)
    if dispatch.generation or dispatch.load:
        plausibility.check_balance(
            points, network, tables.times, name, True, tables.warnings, cases
        )
    return points


def _after_outages(
    unit_mw: np.ndarray,
    unit_on: np.ndarray,
    outages: OutagePlan,
    network: Network,
    name: str,
    tables: StudyTables,
) -> tuple[np.ndarray, np.ndarray]:
    if (lost := outages.unit_out & (np.abs(unit_mw) > RUNNING_MW)).any():
        tables.warnings.append(
            f"{name}: has {listing(list(network.units.index[lost.any(axis=0)]))} producing during "
            f"a planned outage, first at {tables.times[lost.any(axis=1)][0]:%H:%M}; taken as off. "
            "If that is wrong, correct `dispatch.outages`."
        )
    return np.where(outages.unit_out, 0.0, unit_mw), unit_on & ~outages.unit_out


def _load(
    table: Table | None, forecast: TimeTable | None, network: Network, tables: StudyTables
) -> np.ndarray | None:
    areas = sorted(set(network.loads["area"][network.loads["in_service"]]) - {""})
    read = tables.read("dispatch.load", table, load_targets(network), areas) if table else forecast
    if read is None:
        return None
    frame, shares = share_load(tables.the_day(read), network, read.name, tables.warnings)
    plausibility.check_load_unit(frame, shares, network, read.name)
    plausibility.check_load(frame, shares, network, read.name, tables.warnings)
    return load_points(frame, shares, network, read.name, tables.warnings)


def _load_mvar(
    table: Table | None,
    load_mw: np.ndarray,
    cases: OperatingPoints | None,
    network: Network,
    tables: StudyTables,
) -> np.ndarray | None:
    """Each load's Mvar by interval, or None if they all keep the network file's power factor."""
    if cases is None or cases.load_mvar is None:
        source = "the network file"
        usual_mw, usual_mvar = (
            network.loads[key].to_numpy(float)[None] for key in ("p_mw", "q_mvar")
        )
    else:
        source, usual_mw, usual_mvar = "the cases", cases.load_mw, cases.load_mvar
    mvar, keeps_mvar = mvar_following(load_mw, usual_mw, usual_mvar)
    labels = np.array(network.names.labels["load"], object)
    if table is not None:
        read = tables.read("dispatch.load_mvar", table, load_targets(network), quantity="Mvar")
        size = np.abs(mvar).mean(axis=0)
        frame, members = assign_columns(
            tables.the_day(read), size, network, read.name, tables.warnings
        )
        covered = members.any(axis=0)
        plausibility.check_mvar_unit(frame, np.hypot(load_mw, mvar)[:, covered], read.name)
        mvar, keeps_mvar = fitted_to_columns(mvar, frame, members), keeps_mvar & ~covered
        if cases is None and (left := ~covered & ~keeps_mvar & (size > 0)).any():
            tables.warnings.append(
                f"{read.name}: has nothing for {listing(list(labels[left]))}, which keep the "
                "power factor that they have in the network file"
            )
    if keeps_mvar.any():
        tables.warnings.append(
            f"{network.name}: these loads keep their Mvar, and not their power factor, since they "
            f"have more Mvar than MW in {source} and are scheduled far from those MW: "
            f"{listing(list(labels[keeps_mvar]))}. `dispatch.load_mvar` can give a schedule."
        )
    return None if cases is None and table is None and not keeps_mvar.any() else mvar


def _generation(dispatch: Dispatch, network: Network, tables: StudyTables) -> pd.DataFrame:
    if dispatch.generation is None:
        return pd.DataFrame(index=tables.times)
    units = network.units
    expected = (
        [] if dispatch.cases else list(units.index[units["in_service"] & (units["p_mw"] != 0)])
    )
    read = tables.read("dispatch.generation", dispatch.generation, unit_targets(network), expected)
    output = tables.the_day(read)
    plausibility.check_output_unit(output, network, read.name)
    # Cases and settings can connect a unit that the network file has disconnected.
    if not (dispatch.cases or dispatch.settings):
        plausibility.check_connected(output, network, read.name)
    plausibility.check_output(output, network, read.name, tables.warnings)
    return output


def _unit_on(
    unit_mw: np.ndarray,
    on_when_idle: np.ndarray,
    table: Table | None,
    network: Network,
    tables: StudyTables,
) -> np.ndarray:
    """Returns which units are online, as (intervals, units).

    A unit that produces is online. Otherwise the commitment table decides or, for a unit that it
    lacks, `on_when_idle`.
    """
    units, running = network.units, np.abs(unit_mw) > RUNNING_MW
    on = running | on_when_idle
    if table is not None:
        read = tables.read(
            "dispatch.commitment", table, unit_targets(network), quantity="on or off"
        )
        _refuse_other_than_0_and_1(read)
        committed = tables.the_day(read, hold=True)
        columns = units.index.get_indexer(committed.columns)
        on[:, columns] = committed.to_numpy() > 0
        if (contrary := running & ~on).any():
            tables.warnings.append(
                f"{read.name}: has {listing(list(units.index[contrary.any(axis=0)]))} off while "
                f"producing, first at {tables.times[contrary.any(axis=1)][0]:%H:%M}; taken as on. "
                "If that is wrong, schedule them at 0 MW."
            )
    return np.asarray(on | running)


def _refuse_other_than_0_and_1(table: TimeTable) -> None:
    odd = np.minimum(np.abs(table.values), np.abs(table.values - 1)) > 0.01
    if odd.any():
        row, column = np.unravel_index(odd.argmax(), odd.shape)
        raise InputError(
            f"{table.name}, near row {table.row_numbers[row]}, column "
            f"{quote(table.columns[column])}: a commitment is 0 or 1, "
            f"not {table.values[row, column]:g}"
        )


def _links(
    table: Table | None, planned_mw: np.ndarray, network: Network, tables: StudyTables
) -> np.ndarray:
    if table is None:
        return planned_mw
    link_mw = planned_mw.copy()
    directions = link_directions(network)
    read = tables.read("dispatch.links", table, Targets("DC link", directions))
    flows, written = tables.the_day(read), dict[int, str]()
    for name in flows:
        column, sign = directions[name]
        if written.setdefault(column, name) != name:
            raise InputError(
                f"{read.name}: {quote(written[column])} and {quote(name)} are one link. Remove "
                "one of the columns."
            )
        link_mw[:, column] = sign * flows[name]
    plausibility.check_link_unit(flows, network, read.name)
    if left := [name for column, name in enumerate(network.links.index) if column not in written]:
        tables.warnings.append(f"{read.name}: has nothing for {listing(left)}, which stay as saved")
    return link_mw
