"""The equipment of a grid, as the plain tables that every file format is read into.

A `Grid` keeps the physical grid, including its switches, the steps of its tap changers and shunts,
and the equipment that is out of service. The solvers' arrays are not stored here. `compiling.py`
derives them, so that switches, taps and statuses can change after the file has been read.

Each dictionary below gives a table's columns and their default values. An element refers to a bus,
or to another element, by its row. Impedances and the shunt admittances of branches are in pu on
BASE_MVA.

An element's `id` stays the same from one file of a grid to the next, so that files can be matched.
Where a format has no IDs, the reader leaves it empty, and it is made from the element's buses and
its `local_id`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

BASE_MVA = 100.0

# A row is a bus, a busbar, a connectivity node between the switches of a station, or the star
# point of a three-winding transformer. Only buses and busbars have a name.
BUSES = {
    "name": "",
    "id": "",
    "named_as": "",  # the bus name to use for equipment connected here, if the file gives one
    "star": False,  # a point inside an element: a star point, or the source of an equivalent
    "voltage_level": "",
    "substation": "",
    "area": "",
    "zone": "",
    "base_kv": 0.0,
    "in_service": True,
    "vm_pu": np.nan,
    "va_degree": np.nan,
    "min_vm_pu": 0.0,
    "max_vm_pu": np.inf,
    "emergency_min_vm_pu": np.nan,  # the band after a contingency, where the file has one
    "emergency_max_vm_pu": np.nan,
    "power": 0j,  # MW + jMvar injected by equipment that no dispatch moves
    "held_vm_pu": 0.0,  # above 0, an equivalent holds this voltage with unlimited Mvar
}
# A switch has no impedance. The buses that closed switches join are one node to the solver.
SWITCHES = {
    "start": 0,
    "end": 0,
    "id": "",
    "name": "",
    "closed": True,
    "breaker": True,  # otherwise it is a disconnector
    "modelled": True,  # false if the configuration comes from a file that lacks this switch
}
# Seen from `start`, a branch is an ideal transformer of `ratio` to 1, and then a pi section. The
# values are those at the saved tap positions. A three-winding transformer is three branches with
# one ID, which end at its star point.
BRANCHES = {
    "start": 0,
    "end": 0,
    "impedance": 0j,
    "asymmetry": 0j,  # the impedance as seen from `end`, minus `impedance`
    "ratio": 1 + 0j,
    "start_shunt": 0j,
    "end_shunt": 0j,
    "in_service": True,
    "start_closed": True,  # a branch that is open at one end is still charged from the other
    "end_closed": True,
    "start_rating": np.inf,  # MVA, or for a current rating MVA at 1 pu
    "end_rating": np.inf,
    "start_emergency_rating": np.inf,
    "end_emergency_rating": np.inf,
    "start_by_current": False,
    "end_by_current": False,
    "transformer": False,
    "internal": False,  # it lies inside an equivalent, has no name, and counts as a load
    "circuit_id": "",  # what follows the # in FROM-TO#ID; by default its place among the circuits
    "name": "",
    "id": "",
    "other_name": "",
}
# The ratings that each of the file's named sets of limits gives a branch end, such as a season's.
LIMIT_SETS = {
    "name": "",
    "branch": 0,
    "side": "",  # "start" or "end"
    "rating": np.inf,
    "emergency_rating": np.inf,
    "by_current": False,
}
# A tap changer or a shunt that regulates moves to keep a quantity between `low` and `high`.
STEP_CONTROL = {
    "regulates": "",  # "voltage" in pu, "mw", or "current" in MVA at 1 pu; empty if it does not
    "regulated": -1,  # the bus of that voltage, or the one at which the flow enters the branch
    "low": -np.inf,
    "high": np.inf,
}
UNLESS_ASKED = " unless `transfer.controls` lets them regulate"  # ends a reader's warning
# `position` is the saved one, as the file counts it. `shifts_phase` marks a phase shifter.
TAP_CHANGERS = {"branch": 0, "position": 0.0, "shifts_phase": False, **STEP_CONTROL}
# One row for each position of each tap changer. A move from one position to another multiplies the
# branch's ratio, resistance, reactance, shunt conductance and shunt susceptance by the new row's
# value divided by the old row's. Only those quotients matter, and not the values themselves.
TAP_STEPS = {"changer": 0, "position": 0.0, "ratio": 1 + 0j, "r": 1.0, "x": 1.0, "g": 1.0, "b": 1.0}
UNITS = {
    "at": 0,
    "name": "",
    "id": "",
    "local_id": "",  # its ID among the units at its bus, as in PSS/E; by default its position there
    "kind": "",  # one of UNIT_KINDS, where the file says so
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "min_mw": 0.0,
    "max_mw": np.inf,
    "min_mvar": -np.inf,
    "max_mvar": np.inf,
    "ramp_mw_per_min": np.nan,
    "in_service": True,
    "slack": False,
    "participates": True,  # false if the file excludes it from the distributed slack
    "regulates": False,
    "vm_pu": 1.0,
    "regulated": -1,  # the bus whose voltage is held at `vm_pu`, or -1 for the unit's terminal bus
    "local_vm_pu": np.nan,  # the terminal set-point that met `vm_pu` in the saved state
    "mvar_share": 1.0,  # its weight among the units that regulate that bus
}
# Operators do not redispatch units of these kinds, so by default they take no part in transfers or
# balancing.
UNIT_KINDS = ("wind", "solar", "renewable", "hvdc", "compensator")
LOADS = {
    "at": 0,
    "name": "",
    "id": "",
    "local_id": "",
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "in_service": True,
}
SHUNTS = {
    "at": 0,
    "name": "",
    "id": "",
    "local_id": "",
    "admittance": 0j,  # MW consumed + jMvar injected at 1 pu, with the saved steps in service
    "step": np.nan,  # the number of steps that are in, where the file counts them
    "switched": False,
    "in_service": True,
    **STEP_CONTROL,
}
# The total admittance of a shunt for each number of steps in service. A shunt with no rows here has
# a single step, which is either in or out.
SHUNT_STEPS = {"shunt": 0, "step": 0.0, "admittance": 0j}
LINKS = {
    "start": 0,
    "end": 0,
    "id": "",
    "p_mw": 0.0,
    "loss_mw": 0.0,
    "loss_share": 0.0,
    "in_service": True,
    "set_at_from": False,  # see `Equipment.link_set_at_from`
    # With angle droop, a link sends zero_angle_mw + droop (angle at start - angle at end).
    "droop_mw_per_degree": 0.0,
    "zero_angle_mw": 0.0,
    "min_mw": -np.inf,
    "max_mw": np.inf,
}
for _side in ("from", "to"):  # a terminal with no set-point holds no voltage
    LINKS |= {f"{_side}_vm_pu": 0.0, f"{_side}_min_mvar": 0.0, f"{_side}_max_mvar": 0.0}
    # For a converter that regulates another bus, `vm_pu` is its terminal voltage.
    LINKS |= {f"{_side}_regulated": -1, f"{_side}_regulated_pu": 0.0}

TABLES: dict[str, dict[str, Any]] = {
    "buses": BUSES,
    "switches": SWITCHES,
    "branches": BRANCHES,
    "limit_sets": LIMIT_SETS,
    "tap_changers": TAP_CHANGERS,
    "tap_steps": TAP_STEPS,
    "units": UNITS,
    "loads": LOADS,
    "shunts": SHUNTS,
    "shunt_steps": SHUNT_STEPS,
    "links": LINKS,
}
# The columns that say at which bus an element is connected.
TERMINALS = (
    *(("branches", side) for side in ("start", "end")),
    *((name, "at") for name in ("units", "loads", "shunts")),
    *(("links", side) for side in ("start", "end")),
)
# The columns that say which bus an element regulates, or -1.
REGULATED_BUSES = (
    *((name, "regulated") for name in ("units", "shunts", "tap_changers")),
    *(("links", f"{side}_regulated") for side in ("from", "to")),
)
Columns = dict[str, dict[str, np.ndarray]]  # by table, and then by column


def element_table(columns: dict[str, Any], *parts: Any) -> pd.DataFrame:
    """Concatenates the parts into one table with these columns, using defaults for missing values.

    Args:
        columns: One of the dictionaries above.
        parts: Each is a list of rows, a dictionary of columns or a DataFrame.
    """
    frames = [pd.DataFrame(part) for part in parts]

    def column(frame: pd.DataFrame, key: str) -> np.ndarray:
        default = columns[key]
        kind = object if isinstance(default, str) else type(default)
        values = frame[key].to_numpy() if key in frame else np.full(len(frame), default, kind)
        return np.where(pd.isna(values), default, values).astype(kind)

    frames = frames or [pd.DataFrame()]
    return pd.DataFrame({key: np.concatenate([column(f, key) for f in frames]) for key in columns})


@dataclass(frozen=True, eq=False)
class Grid:
    """The equipment of one network file, and its saved state. Its tables are never changed.

    Attributes:
        solved: True if the file's bus voltages are a solution, and not only an initial guess.
        shared_slack: True if the format expects all units to share the imbalance.
        named_by_id: True if the format's users know a branch by its name or ID, and not as FROM-TO.
        properties: By voltage level, the properties that the file gives it or its substation.
        limit_set: The one of `limit_sets` that the branches' ratings were taken from, if any.
        time: The instant that the file describes, in ISO 8601, if the file says.
        notes: What the reader approximated or left out.
    """

    buses: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame
    loads: pd.DataFrame
    shunts: pd.DataFrame
    links: pd.DataFrame
    switches: pd.DataFrame = field(default_factory=lambda: element_table(SWITCHES))
    tap_changers: pd.DataFrame = field(default_factory=lambda: element_table(TAP_CHANGERS))
    tap_steps: pd.DataFrame = field(default_factory=lambda: element_table(TAP_STEPS))
    shunt_steps: pd.DataFrame = field(default_factory=lambda: element_table(SHUNT_STEPS))
    limit_sets: pd.DataFrame = field(default_factory=lambda: element_table(LIMIT_SETS))
    solved: bool = False
    shared_slack: bool = False
    named_by_id: bool = False
    properties: dict[str, dict[str, str]] = field(default_factory=dict)
    limit_set: str | None = None
    time: str | None = field(default=None, compare=False)
    notes: list[str] = field(default_factory=list, compare=False)

    @cached_property
    def columns(self) -> Columns:
        """The tables as arrays, which are much quicker to work with."""
        return {
            name: {column: getattr(self, name)[column].to_numpy() for column in columns}
            for name, columns in TABLES.items()
        }

    @cached_property
    def bus_rows(self) -> np.ndarray:
        """The rows of `buses` that can be a node's bus: those with a name, and star points.

        Arrays "by bus" follow these rows. Unlike a solver's nodes, they do not change when a
        switch is operated.
        """
        buses = self.columns["buses"]
        return np.flatnonzero((buses["name"] != "") | buses["star"])

    @cached_property
    def busbar_paths(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `buses`, the nearest busbar, and the next row on the way to it.

        The nearest busbar is the one that is reached by closing the fewest disconnectors, and then
        the fewest breakers. Both results are negative where no busbar can be reached.
        """
        switches, named = self.columns["switches"], self.columns["buses"]["name"] != ""
        # The costs only express that order: a closed switch is almost free.
        cost = np.where(switches["closed"], 1e-3, np.where(switches["breaker"], 1.0, 100.0))
        ends = np.sort([switches["start"], switches["end"]], axis=0)
        # the lowest cost among switches in parallel
        cheapest = pd.Series(cost).groupby(list(ends)).min()
        rows = tuple(cheapest.index.get_level_values(k).to_numpy(np.int32) for k in (0, 1))
        graph = sparse.csr_array((cheapest.to_numpy(), rows), shape=(len(named),) * 2)
        _, following, busbar = dijkstra(
            graph, False, np.flatnonzero(named), return_predecessors=True, min_only=True
        )
        return busbar, following

    @cached_property
    def named_row(self) -> np.ndarray:
        """For each row of `buses`, the row of the named bus after which its equipment is named.

        A connectivity node takes the name of its nearest busbar, unless the file states a name.
        """
        buses = self.columns["buses"]
        rows, named = np.arange(len(self.buses)), buses["name"] != ""
        if (stated := buses["named_as"] != "").any():
            by_name = dict(zip(buses["name"][::-1], rows[::-1].tolist(), strict=True))
            rows[stated] = [by_name[name] for name in buses["named_as"][stated]]
        if (named | buses["star"] | stated).all():
            return rows
        group, busbar = joined_buses(self.columns), self.busbar_paths[0]
        levels = buses["voltage_level"]
        first_in_level = pd.Series(rows[named]).groupby(levels[named]).first().reindex(levels)
        otherwise = np.where(first_in_level.isna() | (levels == ""), rows, first_in_level)
        first_in_group = np.full(len(rows), len(rows))
        np.minimum.at(first_in_group, group[named], rows[named])
        found = np.where(busbar >= 0, first_in_group[group[busbar.clip(0)]], otherwise)
        return np.where(named | buses["star"], rows, found).astype(int)


def islands(count: int, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Returns each vertex's connected component, in a graph with these edges and `count` vertices.

    Components are numbered in the order of their first vertex.
    """
    if not len(starts):
        return np.arange(count)
    graph = sparse.coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


def joined_buses(columns: Columns) -> np.ndarray:
    """For each row of `buses`, the number of the group that closed switches join it to."""
    switches, on = columns["switches"], columns["buses"]["in_service"]
    closed = switches["closed"] & on[switches["start"]] & on[switches["end"]]
    return islands(len(on), switches["start"][closed], switches["end"][closed])


def on_a_bus(grid: Grid, columns: Columns) -> np.ndarray:
    """Marks the rows of `buses` that are a bus, or that closed switches join to one."""
    group = joined_buses(columns)
    return np.isin(group, group[grid.bus_rows])
