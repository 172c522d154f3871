"""The day's operating points, from whichever of its tables the study gives."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...tables.gathering import TimeTable
from ...tables.names import listing, quote
from .. import Dispatch, Table, Uncertainty
from . import plausibility
from .columns import Targets, link_directions, load_targets, unit_targets
from .files import StudyTables
from .history import PLANTS
from .loads import load_met_by, load_points, scaled_setpoints, share_load
from .outages import OutagePlan

RUNNING_MW = 1e-3  # optimisers write 1e-9 for nothing


def has_schedule(dispatch: Dispatch | None, uncertainty: Uncertainty) -> bool:
    load = uncertainty.load
    return bool((dispatch and (dispatch.generation or dispatch.load)) or (load and load.forecast))


def read_schedule(
    dispatch: Dispatch,
    network: Network,
    tables: StudyTables,
    forecasts: Mapping[str, TimeTable],
    outages: OutagePlan,
    place: str,
) -> OperatingPoints:
    """`forecasts` stand in, by kind, for what the dispatch leaves out."""
    units = network.units
    load_mw = _load(dispatch.load, forecasts.get("load"), network, tables)
    output = _generation(dispatch.generation, network, tables)
    for kind in PLANTS:
        if kind in forecasts and (absent := set(forecasts[kind].columns) - set(output)):
            output[sorted(absent)] = tables.the_day(forecasts[kind])[sorted(absent)]
    given = units.index.isin(output.columns)
    unit_mw = output.reindex(columns=units.index, fill_value=0.0).to_numpy(float, copy=True)
    unit_on = _unit_on(unit_mw, given, dispatch.commitment, network, tables)

    name = tables.name(dispatch.generation) if dispatch.generation else place
    if (lost := outages.unit_out & (np.abs(unit_mw) > RUNNING_MW)).any():
        tables.warnings.append(
            f"{name}: has {listing(list(units.index[lost.any(axis=0)]))} producing during a "
            f"planned outage, first at {tables.times[lost.any(axis=1)][0]:%H:%M}; taken as off"
        )
    unit_on, unit_mw = unit_on & ~outages.unit_out, np.where(outages.unit_out, 0.0, unit_mw)
    if load_mw is None:
        unit_mw += units["p_mw"].to_numpy(float) * (unit_on & ~given)
        load_mw = load_met_by(unit_mw, network)
        tables.warnings.append(f"{name}: with no `dispatch.load`, the loads are scaled to meet it")
        fate = "hold all day"
    else:
        unit_mw += scaled_setpoints(unit_mw, unit_on & ~given, load_mw, network)
        fate = "are scaled to meet the rest of the load"
    left = list(units.index[~given & unit_on.any(axis=0) & (units["max_mw"] > 0)])
    if left and dispatch.generation:
        tables.warnings.append(
            f"{name}: has nothing for {listing(left)}, whose set-points in the network file {fate}"
        )
    link_mw = _links(dispatch.links, network, tables)
    branch_on = ~outages.branch_out if outages.branch_out.any() else None
    points = OperatingPoints(unit_mw, unit_on, load_mw, link_mw, branch_on=branch_on)
    plausibility.check_balance(
        points, network, output.index, name, bool(dispatch.generation), tables.warnings
    )
    return points


def _load(
    table: Table | None, forecast: TimeTable | None, network: Network, tables: StudyTables
) -> np.ndarray | None:
    areas = sorted(set(network.loads["area"]) - {""})
    read = tables.read("dispatch.load", table, load_targets(network), areas) if table else forecast
    if read is None:
        return None
    frame, shares = share_load(tables.the_day(read), network, read.name, tables.warnings)
    plausibility.check_load_unit(frame, shares, network, read.name)
    plausibility.check_load(frame, shares, network, read.name, tables.warnings)
    return load_points(frame, shares, network, read.name, tables.warnings)


def _generation(table: Table | None, network: Network, tables: StudyTables) -> pd.DataFrame:
    if table is None:
        return pd.DataFrame(index=tables.times)
    units = network.units
    producing = units.index[units["in_service"] & (units["p_mw"] != 0)]
    read = tables.read("dispatch.generation", table, unit_targets(network), list(producing))
    output = tables.the_day(read)
    plausibility.check_output_unit(output, network, read.name)
    plausibility.check_output(output, network, read.name, tables.warnings)
    return output


def _unit_on(
    unit_mw: np.ndarray,
    given: np.ndarray,
    table: Table | None,
    network: Network,
    tables: StudyTables,
) -> np.ndarray:
    """As committed, else while it produces. A condenser or a slack needs no output to be on."""
    units, running = network.units, np.abs(unit_mw) > RUNNING_MW
    in_service, slack = units["in_service"].to_numpy(bool), units["slack"].to_numpy(bool)
    on = running | (in_service & (~given | (units["max_mw"] <= 0).to_numpy()))
    if table is not None:
        read = tables.read("dispatch.commitment", table, unit_targets(network), switches=True)
        _refuse_other_than_0_and_1(read)
        committed = tables.the_day(read, hold=True)
        columns = units.index.get_indexer(committed.columns)
        on[:, columns] = committed.to_numpy() > 0
        if (contrary := running & ~on).any():
            tables.warnings.append(
                f"{read.name}: has {listing(list(units.index[contrary.any(axis=0)]))} off while "
                f"producing, first at {tables.times[contrary.any(axis=1)][0]:%H:%M}; taken as on"
            )
    return np.asarray(on | running | slack)


def _refuse_other_than_0_and_1(table: TimeTable) -> None:
    odd = np.minimum(np.abs(table.values), np.abs(table.values - 1)) > 0.01
    if odd.any():
        row, column = np.unravel_index(odd.argmax(), odd.shape)
        raise InputError(
            f"{table.name}, near row {table.row_numbers[row]}, column "
            f"{quote(table.columns[column])}: a commitment is 0 or 1, "
            f"not {table.values[row, column]:g}"
        )


def _links(table: Table | None, network: Network, tables: StudyTables) -> np.ndarray:
    link_mw = np.tile(network.links["p_mw"].to_numpy(float), (len(tables.times), 1))
    if table is None:
        return link_mw
    directions = link_directions(network)
    read = tables.read("dispatch.links", table, Targets("DC link", directions))
    flows, written = tables.the_day(read), dict[int, str]()
    for name in flows:
        column, sign = directions[name]
        if written.setdefault(column, name) != name:
            raise InputError(
                f"{read.name}: {quote(written[column])} and {quote(name)} are one link"
            )
        link_mw[:, column] = sign * flows[name]
    plausibility.check_link_unit(flows, network, read.name)
    if left := [name for column, name in enumerate(network.links.index) if column not in written]:
        tables.warnings.append(f"{read.name}: has nothing for {listing(left)}, which stay as saved")
    return link_mw
