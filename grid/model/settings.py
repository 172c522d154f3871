"""Applies settings: switch and branch statuses, tap positions, shunt steps and ratings.

A plan's table, a state table and a what-if all name a setting by a column name, such as
`tap:26-40`. This module finds the equipment that a column refers to, and computes the resulting
configuration.
"""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np

from ...common.columns import (
    ANGLE,
    EMERGENCY_RATING,
    RATING,
    RATIO,
    SETTING_PREFIXES,
    SHUNT,
    STATUS,
    SWITCH,
    TAP,
)
from ...common.errors import InputError
from ...common.wording import listed, named_numbers
from ...tables.names import suggest
from .configuration import Configuration, put
from .grid import TERMINALS, Columns, Grid, islands, on_a_bus
from .names import UnknownNameError
from .network import Network

# The accepted ranges of a ratio in pu and an angle in degrees. They are wide judgements, meant only
# to catch a wrong unit.
PLAUSIBLE = {RATIO: (0.5, 1.5), ANGLE: (-180.0, 180.0)}
# Appended to a transformer's name, this selects its ratio tap changer over its phase shifter.
RATIO_CHANGER = "#ratio"
SIDES = ("start", "end")
STEP_FACTORS = ("ratio", "r", "x", "g", "b")  # the columns of the Grid's `tap_steps`


class Setting(NamedTuple):
    """One settable quantity of one element, such as a transformer's tap position."""

    prefix: str  # the prefix of its column, such as "tap:"
    element: str  # the element's name, spelled as in the network file
    rows: tuple[int, ...]  # rows of the tap changers, shunts or switches, or else of the branches
    # the branches that a status of 1 closes; None means all of `rows`
    closing: tuple[int, ...] | None = None

    def rows_for(self, value: float) -> tuple[int, ...]:
        return self.closing if value == 1 and self.closing else self.rows

    @property
    def column(self) -> str:
        return self.prefix + self.element


def find_setting(network: Network, column: str, place: str = "") -> Setting:
    """Returns the setting that a column such as `switch:coupler 6` refers to.

    Raises:
        UnknownNameError: The grid has no such element, or the element has no such setting. `place`
            starts the message.
    """
    kind, _, text = column.partition(":")
    prefix, names, start = f"{kind.strip().lower()}:", network.names, f"{place}: " if place else ""
    text = text.strip()
    if prefix not in SETTING_PREFIXES:
        raise UnknownNameError(
            f"{start}{column} is not a setting. Begin it with one of: {' '.join(SETTING_PREFIXES)}"
        )
    if prefix == SWITCH:
        row = names.row("switch", text, place)
        return Setting(prefix, names.labels["switch"][row], (row,))
    if prefix == SHUNT:
        row = names.row("shunt", text, place)
        return Setting(prefix, names.labels["shunt"][row], (row,))
    wants_ratio = prefix == TAP and text.lower().endswith(RATIO_CHANGER)
    text = text[: -len(RATIO_CHANGER)] if wants_ratio else text
    circuits, element = names.branch(text, place), str(names.spelling("branch", text))
    rows = np.array(circuits.branches)
    if prefix == STATUS:
        return Setting(prefix, element, circuits.branches, _to_close(network, rows))
    metered = np.array(circuits.ends) % network.bus_branch.branch_count
    if prefix != TAP:
        return Setting(prefix, element, tuple(metered.tolist()))

    changers = network.grid.columns["tap_changers"]
    found = np.isin(changers["branch"], metered)
    found = found if found.any() else np.isin(changers["branch"], rows)
    shifters = found & changers["shifts_phase"]
    found = found & ~shifters if wants_ratio or not shifters.any() else shifters
    if not found.any():
        raise UnknownNameError(
            f"{start}{element} has no tap changer with positions in {network.name}. For a "
            f"transformer, give {RATIO}{element} or {ANGLE}{element}"
        )
    element += RATIO_CHANGER * wants_ratio
    return Setting(prefix, element, tuple(np.flatnonzero(found).tolist()))


def _to_close(network: Network, rows: np.ndarray) -> tuple[int, ...]:
    """Returns the parallel circuits that closing their common name should close.

    These are the ones that the file has in service, or all of them if it has none in service.
    """
    connected = network.bus_branch.connected[rows]
    return tuple((rows[connected] if connected.any() else rows).tolist())


def parse_equipment_settings(taps: Iterable[str], settings: Iterable[str]) -> dict[str, float]:
    """Parses a what-if's TRANSFORMER=POSITION and COLUMN=VALUE options into values by column."""
    positions = named_numbers(taps, "A tap is given as TRANSFORMER=POSITION, such as 26-40=3")
    others = named_numbers(settings, "A setting is given as COLUMN=VALUE, such as rating:2-3=450")
    return {TAP + name: position for name, position in positions} | dict(others)


def find_operations(
    network: Network, opened: Iterable[str], closed: Iterable[str], settings: Mapping[str, float]
) -> dict[Setting, float]:
    """The settings of a what-if, with their values.

    Args:
        network: The grid.
        opened, closed: The names of branches and switches.
        settings: Values by column.

    Raises:
        InputError: It lists every name that is unknown, and every value that is impossible.
    """
    names, wanted, problems = network.names, list(settings.items()), []
    for verb, value, texts in (("open", 0, opened), ("close", 1, closed)):
        for text in texts:
            if names.spelling("branch", text) or text in names.shared["branch"]:
                wanted.append((STATUS + text, value))
            elif names.spelling("switch", text) or text in names.shared["switch"]:
                wanted.append((SWITCH + text, value))
            else:
                hint = suggest(text, [*names.circuits, *names.rows["switch"]])
                problems.append(
                    f"There is no branch {text} to {verb}, and no such switch{hint}. "
                    "`gridmargin names` lists them."
                )
    values: dict[Setting, float] = {}
    for column, number in wanted:
        try:
            setting = find_setting(network, column)
        except UnknownNameError as error:
            problems.append(str(error))
            continue
        if not isinstance(number, Real):
            problems.append(f"{setting.column} must be a number, not {number}.")
        elif problem := value_problem(network.grid, setting, number):
            problems.append(f"{problem}.")
        elif (
            values.setdefault(setting._replace(element=_first_name(values, setting)), number)
            != number
        ):
            problems.append(f"{setting.column} is given two different values. Give only one.")
    if problems:
        raise InputError("\n".join(problems))
    return values


def _first_name(values: Iterable[Setting], setting: Setting) -> str:
    """Returns the name under which the same setting is already in `values`, or else its name."""
    same = (s for s in values if (s.prefix, s.rows) == (setting.prefix, setting.rows))
    return next(same, setting).element


def switched_branches(values: Mapping[Setting, float], status: int) -> list[int]:
    """The branches that these settings give this status."""
    chosen = (s for s, value in values.items() if s.prefix == STATUS and value == status)
    return [row for setting in chosen for row in setting.rows_for(status)]


def describe_setting(setting: Setting, value: float) -> str:
    if setting.prefix in (STATUS, SWITCH):
        return f"{setting.element} is {'closed' if value else 'opened'}"
    return f"{setting.column} is {value:g}"


def positions_of(grid: Grid, setting: Setting) -> np.ndarray | None:
    """The values that a setting can take, or None if it can take any within a range."""
    if setting.prefix in (STATUS, SWITCH):
        return np.array([0.0, 1.0])
    if setting.prefix == TAP:
        steps = grid.columns["tap_steps"]
        each = [set(steps["position"][steps["changer"] == row]) for row in setting.rows]
        return np.array(sorted(set.intersection(*each)))
    if setting.prefix == SHUNT:
        return np.sort(shunt_steps(grid, setting.rows[0])[0])
    return None


def value_problem(grid: Grid, setting: Setting, value: float) -> str | None:
    """Returns the reason why a setting cannot take this value, or None if it can."""
    if (positions := positions_of(grid, setting)) is not None:
        if value in positions:
            return None
        known = f"a whole number from {positions.min():g} to {positions.max():g}"
        if len(positions) < 3 or (np.diff(positions) != 1).any():
            known = " or ".join(f"{position:g}" for position in positions)
    elif setting.prefix in PLAUSIBLE:
        low, high = PLAUSIBLE[setting.prefix]
        if low <= value <= high:
            return None
        known = f"from {low:g} to {high:g}"
    elif 0 < value < np.inf:
        return None
    else:
        known = "above 0"
    return f"{setting.column} is {value:g}, but must be {known}"


def apply_settings(
    grid: Grid,
    configuration: Configuration,
    values: Mapping[Setting, float],
    notes: list[str] | None = None,
) -> Configuration:
    """Returns the configuration that results from applying these settings.

    Args:
        grid: The equipment.
        configuration: The configuration before.
        values: The new value of each setting. Each must have passed `value_problem`.
        notes: A list that receives a sentence for each assumption that had to be made.
    """
    if not values:
        return configuration
    columns, notes = configuration.columns(grid), [] if notes is None else notes

    def given(prefix: str) -> tuple[np.ndarray, np.ndarray]:
        cells = {row: v for s, v in values.items() if s.prefix == prefix for row in s.rows_for(v)}
        return np.array(list(cells), int), np.array(list(cells.values()), float)

    switches, closed = given(SWITCH)
    _restore_switches(grid, columns, switches, notes)
    put(columns, "switches", "closed", switches, closed == 1)
    rows, status = given(STATUS)
    put(columns, "branches", "in_service", rows[status == 0], False)
    _connect(grid, columns, rows[status == 1], switches, notes)

    _move_taps(grid, columns, *given(TAP))
    rows, magnitude = given(RATIO)
    ratio = columns["branches"]["ratio"][rows]
    put(columns, "branches", "ratio", rows, magnitude * ratio / np.abs(ratio))
    rows, degrees = given(ANGLE)
    ratio = columns["branches"]["ratio"][rows]
    put(columns, "branches", "ratio", rows, np.abs(ratio) * np.exp(1j * np.radians(degrees)))
    for row, step in zip(*given(SHUNT), strict=True):
        _step_shunt(grid, columns, row, step)
    _rate(columns, "rating", *given(RATING))
    _rate(columns, "emergency_rating", *given(EMERGENCY_RATING))
    return Configuration.of(grid, columns)


def _restore_switches(grid: Grid, columns: Columns, operated: np.ndarray, notes: list[str]) -> None:
    """Restores the network file's switches in the stations where a switch is to be operated.

    This is needed if the configuration came from a bus-branch case, which has no switches.
    """
    saved, absent = grid.columns["switches"], ~columns["switches"]["modelled"]
    if not len(operated := operated[absent[operated]]):
        return
    station = islands(len(grid.buses), saved["start"], saved["end"])
    inside = np.isin(station, station[saved["start"][operated]])
    for table, column in TERMINALS:
        rows = inside[grid.columns[table][column]]
        put(columns, table, column, rows, grid.columns[table][column][rows])
    rows = inside[saved["start"]]
    for column in ("closed", "modelled"):
        put(columns, "switches", column, rows, saved[column][rows])
    rows[operated] = False
    if rows.any():
        levels = grid.columns["buses"]["voltage_level"][saved["start"][rows]]
        notes.append(
            f"The case has no switches in {listed(dict.fromkeys(levels)) or 'that station'}, so "
            "those that are not given are taken as the network file has them"
        )


def _connect(
    grid: Grid, columns: Columns, rows: np.ndarray, operated: np.ndarray, notes: list[str]
) -> None:
    """Puts branches in service and closes their bays' switches, except the `operated` ones."""
    for column in ("in_service", "start_closed", "end_closed"):
        put(columns, "branches", column, rows, True)
    if not (len(rows) and len(grid.switches)):
        return
    switches, is_on_a_bus = columns["switches"], on_a_bus(grid, columns)
    for branch in rows:
        for bus in (columns["branches"][side][branch] for side in SIDES):
            while not is_on_a_bus[bus] and (following := grid.busbar_paths[1][bus]) >= 0:
                pair = bus, following
                between = np.isin(switches["start"], pair) & np.isin(switches["end"], pair)
                if not switches["closed"][between].any():
                    if (switch := between.argmax()) in operated:
                        break
                    put(columns, "switches", "closed", switch, True)
                    if not switches["breaker"][switch]:
                        notes.append(
                            f"To put {columns['branches']['id'][branch]} in service, "
                            f"disconnector {switches['id'][switch]} is taken as closed"
                        )
                bus = following


def _move_taps(grid: Grid, columns: Columns, changers: np.ndarray, positions: np.ndarray) -> None:
    """Recomputes each moved transformer from the file's values and all of its tap positions."""
    saved = grid.columns["tap_changers"]
    put(columns, "tap_changers", "position", changers, positions)
    rows = np.unique(saved["branch"][changers])
    factors = np.ones((len(STEP_FACTORS), len(rows)), complex)
    for changer in np.flatnonzero(np.isin(saved["branch"], rows)).tolist():
        old, new = saved["position"][changer], columns["tap_changers"]["position"][changer]
        if old != new:
            place = rows.searchsorted(saved["branch"][changer])
            factors[:, place] *= _step_factors(grid.columns, changer, old, np.array([new]))[:, 0]
    for column, values in _scaled(grid.columns["branches"], rows, factors).items():
        put(columns, "branches", column, rows, values)


def stepped_columns(columns: Columns, changer: int, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Returns the parameters of a tap changer's branch, with one row for each position."""
    changers, branches = columns["tap_changers"], columns["branches"]
    rows = np.full(len(positions), changers["branch"][changer])
    factors = _step_factors(columns, changer, changers["position"][changer], positions)
    return {"asymmetry": branches["asymmetry"][rows]} | _scaled(branches, rows, factors)


def _step_factors(columns: Columns, changer: int, old: float, new: np.ndarray) -> np.ndarray:
    """Returns (STEP_FACTORS, positions), the factors for moving a tap from `old` to each `new`."""
    steps = columns["tap_steps"]
    table = np.flatnonzero(steps["changer"] == changer)
    table = table[np.argsort(steps["position"][table])]
    positions = steps["position"][table]
    values = np.array([np.interp([old, *new], positions, steps[k][table]) for k in STEP_FACTORS])
    before, after = values[:, :1], values[:, 1:]
    return np.divide(after, before, out=np.ones_like(after), where=before != 0)


def _scaled(
    branches: dict[str, np.ndarray], rows: np.ndarray, factors: np.ndarray
) -> dict[str, np.ndarray]:
    r, x, g, b = factors[1:].real
    scaled = {"ratio": branches["ratio"][rows] * factors[0]}
    for column, real, imaginary in (
        ("impedance", r, x),
        ("start_shunt", g, b),
        ("end_shunt", g, b),
    ):
        value = branches[column][rows]
        scaled[column] = value.real * real + 1j * (value.imag * imaginary)
    return scaled


def shunt_steps(grid: Grid, shunt: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns a shunt's possible numbers of steps in service, and its admittance for each."""
    steps = grid.columns["shunt_steps"]
    if (rows := steps["shunt"] == shunt).any():
        return steps["step"][rows], steps["admittance"][rows]
    return np.array([0.0, 1.0]), np.array([0, grid.columns["shunts"]["admittance"][shunt]])


def _step_shunt(grid: Grid, columns: Columns, shunt: int, step: float) -> None:
    steps, admittances = shunt_steps(grid, shunt)
    put(columns, "shunts", "admittance", shunt, admittances[steps == step][0])
    put(columns, "shunts", "step", shunt, step)
    if not step:
        return
    put(columns, "shunts", "in_service", shunt, True)
    # Its breaker is open, so it is connected directly to its busbar.
    if not on_a_bus(grid, columns)[row := columns["shunts"]["at"][shunt]]:
        put(columns, "shunts", "at", shunt, grid.named_row[row])


def _rate(columns: Columns, column: str, rows: np.ndarray, mva: np.ndarray) -> None:
    """Sets new ratings in MVA. The lower-rated end takes the value, and the other is scaled alike.

    A new normal rating also scales the emergency rating by the same factor. For example, a new
    rating of 300 MVA turns ends of 400 and 500 MVA into 300 and 375, and an emergency rating of 480
    into 360.
    """
    old = np.array([columns["branches"][f"{side}_{column}"][rows] for side in SIDES])
    lowest = old.min(axis=0)
    rated = np.isfinite(lowest)
    factor = mva / np.where(rated, lowest, 1.0)
    for name in dict.fromkeys([column, "emergency_rating"]):
        for side in SIDES:
            values = columns["branches"][f"{side}_{name}"][rows]
            unrated = np.where(np.isfinite(values), values, mva)
            put(
                columns,
                "branches",
                f"{side}_{name}",
                rows,
                np.where(rated, values * factor, unrated),
            )
