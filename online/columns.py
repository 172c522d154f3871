"""A state table's columns against a grid: its meters, its settings, and what is of no use."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..common.columns import (
    CURRENT,
    EMERGENCY_RATING,
    LOAD,
    MARGIN,
    RATING,
    REACTIVE_LOAD,
    REACTIVE_UNIT,
    SETTING_PREFIXES,
    SHUNT,
    STATUS,
    SWITCH,
    TAP,
    TTC,
    UNIT,
)
from ..common.errors import InputError
from ..common.wording import listed
from ..estimation.estimator import estimators
from ..estimation.measurements.tags import Tag
from ..estimation.meters import find_meters
from ..estimation.switchgear import switched_by
from ..grid.day_model import DayModel
from ..grid.model.configuration import AS_SAVED, Configuration, group_rows
from ..grid.model.names import Names, UnknownNameError
from ..grid.model.settings import (
    Setting,
    apply_settings,
    find_setting,
    switched_branches,
    value_problem,
)
from ..tables.names import name_key, suggest
from .answer import Notice
from .day_rows import ABSENT
from .version import HELD_STEPS

LARGEST_VALUE = 1e9  # above it, a number is a meter's code for "no reading"
LIVE_VOLTAGE = (0.5, 1.5)  # per unit
DEAD_VOLTAGE = 0.1  # per unit: an open bay or a spare busbar reads less
LEAST_STEP = 0.18  # of white noise's SD: nine in ten changes between readings are larger
POSITION_TOLERANCE = 0.1  # a tap position may come through an analogue transducer


@dataclass(frozen=True)
class ScreenedReadings:
    """Arrays of (rows, meters)."""

    values: np.ndarray  # NaN where any of the next four is set
    missing: np.ndarray
    frozen: np.ndarray
    impossible: np.ndarray
    dead: np.ndarray  # a voltage of 0 in a bay or at one of a station's busbars, which is no fault
    age: np.ndarray  # the seconds since the value was reported

    def __getitem__(self, rows: np.ndarray | int) -> "ScreenedReadings":
        return ScreenedReadings(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class ReportedTopology:
    """The plan, with what the table reports in its place. Each field has an entry for each row."""

    configurations: np.ndarray
    branch_on: np.ndarray  # (rows, branches)
    has_status: np.ndarray  # (rows, branches): its status, or that of a breaker of it, is given
    switches: list[frozenset[int]]  # those that are reported
    reported_taps: list[frozenset[int]]
    notices: list[list[Notice]]


class TableColumns:
    """One table's columns, against one day's grid.

    Attributes:
        meters: The table's meters, with those that it should have and lacks.
        features: For each measurement of the training data that it has, the place of that meter.
        known: Its columns that are meters of the grid.
        estimator_for: Gives the estimator of those meters for a configuration.
    """

    def __init__(
        self, model: DayModel, columns: tuple[str, ...], tags: tuple[Tag, ...] | None
    ) -> None:
        self._model, self._columns = model, columns
        self._settings: dict[int, Setting] = {}
        self._unknown: dict[int, str] = {}  # why each other setting's column cannot be followed
        places: list[int] = []
        unused: dict[str, list[str]] = {}
        meters = find_meters(model, tags or columns)
        for place, column in enumerate(columns):
            if column.startswith(SETTING_PREFIXES):
                try:
                    self._settings[place] = self._find_setting(column)
                except UnknownNameError as error:
                    self._unknown[place] = str(error)
            elif meters[place]:
                places.append(place)
            elif not column.startswith((MARGIN, TTC)):
                unused.setdefault(self._why_unused(column), []).append(column)
        statuses = [place for place in self._unknown if columns[place].startswith(STATUS)]
        self._no_branches = {k for k in statuses if not may_name_equipment(model.names, columns[k])}
        self._is_planned = lru_cache(4 * len(self._settings))(self._leaves_unchanged)
        self._notices = [
            Notice("unused_column", f"These columns are not used, since {cause}: {listed(names)}.")
            for cause, names in unused.items()
        ]
        given = sorted(((m, k) for k in places if (m := meters[k])), key=lambda each: each[0].name)
        first = {meter.quantity: (meter, place) for meter, place in reversed(given)}
        # A site's tag list says what it meters. With none, all that training had is expected.
        features = zip(
            model.simulator.features, find_meters(model, model.simulator.features), strict=True
        )
        trained = {name: first.get(m.quantity, (m, -1)) for name, m in features if m}
        expected = [each for each in trained.values() if tags is None or each[1] >= 0]
        order = {each: k for k, each in enumerate(dict.fromkeys([*expected, *given]))}
        self.meters = [meter for meter, _ in order]
        self.features = {name: order[each] for name, each in trained.items() if each[1] >= 0}
        self.known = [columns[place] for place in places]
        self.estimator_for = estimators(model, self.meters)
        self._places = np.array([place for _, place in order], int)
        self._kinds = np.array([meter.prefix for meter in self.meters])
        self._in_a_bay = np.array([meter.kind != "bus" for meter in self.meters], bool)

    def readings(
        self, cells: np.ndarray, age: np.ndarray | None, before: np.ndarray
    ) -> ScreenedReadings:
        """The meters' values, without those that are missing, frozen, impossible or dead.

        Args:
            cells: Some of the table's rows.
            age: The seconds since each cell was reported, if any repeats an earlier report.
            before: For each row, itself and the rows before it, as `rows_before` gives them.
        """
        estimator, places = self.estimator_for(self._model.schedule.configurations[0]), self._places
        values = np.where(places >= 0, cells[:, places], np.float64("nan"))
        values = np.where(self._kinds == CURRENT, np.abs(values), values)  # some have the MW's sign
        missing, errors = ~(np.abs(values) < LARGEST_VALUE), estimator.errors
        # A unit at its limit stands still.
        least_step = LEAST_STEP * errors.noise * ~np.isin(self._kinds, (UNIT, REACTIVE_UNIT))
        dead = errors.is_voltage & self._in_a_bay & (np.abs(values) < DEAD_VOLTAGE)
        age = np.zeros(values.shape) if age is None else age[:, places] * ~missing
        frozen = find_frozen(least_step, self._kinds, values, before) & ~(
            missing | dead | (age > 0)
        )
        impossible = np.where(
            errors.is_voltage,
            (values < LIVE_VOLTAGE[0]) | (values > LIVE_VOLTAGE[1]),
            np.abs(values) > estimator.largest_reading,
        )
        impossible &= ~(missing | frozen | dead)
        values[missing | frozen | impossible | dead] = np.nan
        return ScreenedReadings(values, missing, frozen, impossible, dead, age)

    def topology(self, cells: np.ndarray, intervals: np.ndarray) -> ReportedTopology:
        """Each row's configuration and branch statuses. Where a cell is empty, the plan holds."""
        model, places = self._model, [*self._settings, *self._unknown]
        planned, branch_on = (
            model.schedule.configurations[intervals],
            model.planned_branch_on[intervals],
        )
        nothing: list[frozenset[int]] = [frozenset()] * len(cells)
        found = ReportedTopology(
            planned.copy(),
            branch_on,
            np.zeros_like(branch_on),
            nothing,
            [*nothing],
            [[]] * len(cells),
        )
        keys = zip(planned, (row.tobytes() for row in cells[:, places]), strict=True)
        for (configuration, _), rows in group_rows(keys).items():
            values, notices = self._values(cells[rows[0]])
            closed, opened = switched_branches(values, 1), switched_branches(values, 0)
            configuration = self._configuration(configuration, values, notices)
            connected = model.simulator.configured(configuration).bus_branch.connected
            found.configurations[rows] = configuration
            found.branch_on[rows[:, None], closed] = True
            found.branch_on[rows[:, None], opened] = ~connected[opened]
            found.has_status[rows[:, None], closed + opened] = True
            switches, taps = (
                frozenset(row for each in values if each.prefix == prefix for row in each.rows)
                for prefix in (SWITCH, TAP)
            )
            if switches and model.network:
                found.has_status[rows] |= switched_by(model.network.grid, switches)
            for row in rows:
                found.switches[row], found.reported_taps[row] = switches, taps
                found.notices[row] = notices
        return found

    def unplanned(self, cells: np.ndarray, places: np.ndarray, interval: int) -> list[int]:
        """Those of `places` at which one row's `cells` give a setting that the plan does not."""
        model, found = self._model, []
        planned = model.schedule.configurations[interval]
        branch_on = model.planned_branch_on[interval]
        branch_on = branch_on & model.simulator.configured(planned).bus_branch.connected
        for place in places.tolist():
            if setting := self._settings.get(place):
                value = float(cells[place])
                if setting.prefix == STATUS:
                    is_planned = (branch_on[list(setting.rows_for(value))] == value).all()
                else:
                    is_planned = self._is_planned(planned, setting, value)
                found += [] if is_planned else [place]
            elif place in self._unknown:
                found.append(place)
        return found

    def _leaves_unchanged(self, planned: Configuration, setting: Setting, value: float) -> bool:
        assert self._model.network is not None
        grid = self._model.network.grid
        if value_problem(grid, setting, value):
            return False
        return apply_settings(grid, planned, {setting: value}) == planned

    def _why_unused(self, column: str) -> str:
        prefix, colon, element = column.partition(":")
        if prefix + colon == CURRENT and self._model.names.spelling("branch", element):
            return "the version has no base voltage for a current"
        if prefix + colon in (LOAD, REACTIVE_LOAD) and not self._model.network:
            return "a version of format 2 has no names for its loads"
        return "the network has no such element"

    def _find_setting(self, column: str) -> Setting:
        if network := self._model.network:
            return find_setting(network, column)
        if not column.startswith(STATUS):
            raise UnknownNameError(
                "a version of format 2 has no switches, taps, shunts or ratings. Retrain the day"
            )
        name = column.removeprefix(STATUS)
        if not (branches := self._model.names.branch(name).branches):
            raise UnknownNameError(
                "the network file has it out, and this version cannot change that"
            )
        return Setting(STATUS, name, branches)

    def _values(self, cells: np.ndarray) -> tuple[dict[Setting, float], list[Notice]]:
        """The settings that one row reports, and a notice of each that cannot be followed."""
        values, notices, empty = dict[Setting, float](), list(self._notices), list[Setting]()
        unfollowed: dict[tuple[bool, str], list[str]] = {}
        for place, cause in self._unknown.items():
            column, value = self._columns[place], cells[place]
            # A branch that the network lacks matters if it is out, and one that it has out if not.
            is_known = self._model.names.spelling("branch", column.removeprefix(STATUS)) is not None
            matters = value == is_known if column.startswith(STATUS) else np.isfinite(value)
            matters &= place not in self._no_branches
            unfollowed.setdefault((bool(matters), cause), []).append(column)
        for (matters, cause), names in unfollowed.items():
            text = f"{listed(names)} cannot be followed: {cause}" + "." * (cause[-1] != "?")
            notices.append(Notice("topology" if matters else "unused_column", text))
        network = self._model.network
        for place, setting in self._settings.items():
            value = float(cells[place])
            if not abs(value) < LARGEST_VALUE:
                empty.append(setting)
                continue
            if setting.prefix in (TAP, SHUNT) and abs(value - round(value)) < POSITION_TOLERANCE:
                value = float(round(value))
            if network and (problem := value_problem(network.grid, setting, value)):
                notices.append(Notice("topology", f"{problem}, so the planned value is used."))
            else:  # of two columns for one switch or rating, the open or the lower one holds
                other = values.get(setting, value)
                values[setting] = min(value, other)
                if other != value and setting.prefix not in (STATUS, RATING, EMERGENCY_RATING):
                    text = f"{setting.column} is reported as both {other:g} and {value:g}"
                    notices.append(Notice("topology", f"{text}, and the lower is used."))
        empty = [setting for setting in empty if setting not in values]
        # The meters would show a wrong tap or switch, but nothing shows a wrong rating.
        for cause, prefixes in (
            ("missing_rating", (RATING, EMERGENCY_RATING)),
            ("missing", (TAP, SHUNT, SWITCH)),
        ):
            if names := [setting.column for setting in empty if setting.prefix in prefixes]:
                text = f"There is no value for {listed(names)}, so the planned one is used."
                notices.append(Notice(cause, text))
        return values, notices

    def _configuration(
        self, planned: Configuration, values: dict[Setting, float], notices: list[Notice]
    ) -> Configuration:
        if (network := self._model.network) is None:
            return AS_SAVED
        # A branch's outage needs no configuration of its own, since `branch_on` can take it out.
        connected = self._model.simulator.configured(planned).bus_branch.connected
        values = {
            setting: value
            for setting, value in values.items()
            if setting.prefix != STATUS
            or (value == 1 and not connected[list(setting.rows_for(value))].all())
        }
        notes: list[str] = []
        configuration = apply_settings(network.grid, planned, values, notes)
        try:
            self._model.simulator.configured(configuration)
        except InputError as error:
            notices.append(Notice("unexplained", f"No Ω, with the switches as reported: {error}."))
            return planned
        notices += [Notice("topology", f"{note}.") for note in notes]
        return configuration


def may_name_equipment(names: Names, column: str) -> bool:
    """Whether a column may be about an element of the grid, even one that it spells wrongly.

    It is not if its name is a plain word that is like no element's name, as in status:rtu.
    """
    name = name_key(column.partition(":")[2])
    if not re.fullmatch(r"[^\W\d]+(?:[ .-][^\W\d]+)*\d?", name):
        return True
    known = [*names.circuits, *(each for rows in names.rows.values() for each in rows)]
    return bool(suggest(name, known))


def find_frozen(
    least_step: np.ndarray, kinds: np.ndarray, values: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """Marks (n, F) the values that repeat exactly, where chance or rounding cannot explain it.

    `least_step` (F,) is smaller than nine in ten of a value's changes, and 0 where it may stand
    still. `kinds` tells which are alike. Zero is never frozen: it is what an idle unit and an open
    line read, and estimating it from the other measurements would hide a trip.
    """
    earlier = before[:, 1 : HELD_STEPS + 1]
    same = (values[earlier] == values[:, None]) & (earlier != ABSENT)[..., None]
    frozen = np.zeros(values.shape, bool)
    for row in same[:, 0].any(1).nonzero()[0].tolist():
        if (same[row, 0] | np.isnan(values[row])).all():
            frozen[row] = True  # the whole feed has stopped, which one repeat is enough to show
        elif (held := same[row].all(0) & (values[row] != 0) & (least_step > 0)).any():
            frozen[row, held] = _finely_resolved(least_step, kinds, values[row], held)
    return frozen


def _finely_resolved(
    least_step: np.ndarray, kinds: np.ndarray, state: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Whether the table has digits below each one's usual step, going by others of its kind."""
    digits, fine = 10 ** np.floor(np.log10(least_step[asked])), np.zeros(asked.sum(), bool)
    for kind, digit in set(zip(kinds[asked].tolist(), digits.tolist(), strict=True)):
        peers = state[(kinds == kind) & (np.abs(state) > 0)]
        with np.errstate(invalid="ignore"):
            # The bound lets single precision pass as the decimal number that it stands for.
            finer = np.abs(peers - digit * np.round(peers / digit)) > 1e-7 * np.abs(peers)
        fine[(kinds[asked] == kind) & (digits == digit)] = finer.sum() > len(peers) / 2
    return fine
