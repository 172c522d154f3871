"""Matches a state table's columns to the grid's meters and settings, and screens their values."""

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
LIVE_VOLTAGE = (0.5, 1.5)  # A voltage outside this range, in pu, is impossible on a live bus.
DEAD_VOLTAGE = 0.1  # An open bay or a spare busbar reads less than this, in pu.
# Nine in ten changes between two readings exceed this multiple of the noise's standard deviation:
# √2 × 0.126, where 0.126 is the 10% quantile of a standard normal variable's size.
LEAST_STEP = 0.18
# A tap position is rounded if it is this close to a whole number, since it may come through an
# analogue transducer.
POSITION_TOLERANCE = 0.1


@dataclass(frozen=True)
class ScreenedReadings:
    """The meters' values and what is wrong with them. Each array is (rows, meters)."""

    values: np.ndarray  # NaN where the value is missing, frozen, impossible or dead.
    missing: np.ndarray
    frozen: np.ndarray
    impossible: np.ndarray
    # A voltage of 0 in a bay or at one of a station's busbars. That is not a meter fault.
    dead: np.ndarray
    age: np.ndarray  # the seconds since the value was reported

    def __getitem__(self, rows: np.ndarray | int) -> "ScreenedReadings":
        return ScreenedReadings(*(part[rows] for part in vars(self).values()))


@dataclass(frozen=True)
class ReportedTopology:
    """Each row's topology: the plan, overridden by whatever the table reports."""

    configurations: np.ndarray
    branch_on: np.ndarray  # (rows, branches)
    # (rows, branches): whether the table gives the branch's status, or that of one of its breakers.
    has_status: np.ndarray
    switches: list[frozenset[int]]  # The switches whose position the table gives.
    reported_taps: list[frozenset[int]]
    notices: list[list[Notice]]


class TableColumns:
    """One table's columns, matched to one day's grid.

    Attributes:
        meters: The table's meters, including any that it should have and lacks.
        features: For each measurement of the training data that the table has, its position in
            `meters`.
        known: The table's columns that are meters of the grid.
        estimator_for: Returns the state estimator for those meters in a given configuration.
    """

    def __init__(
        self, model: DayModel, columns: tuple[str, ...], tags: tuple[Tag, ...] | None
    ) -> None:
        self._model, self._columns = model, columns
        self._settings: dict[int, Setting] = {}
        self._unknown: dict[int, str] = {}  # By column, why a setting cannot be applied.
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
        # With a tag list, only the listed meters are expected. Without one, all those of the
        # training data are.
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
        """Returns the meters' values, with those that are missing, frozen, impossible or dead
        marked.

        Args:
            cells: Some of the table's rows, as (rows, columns).
            age: The seconds since each cell was reported, or None if all are current.
            before: For each row, itself and the rows before it, as `rows_before` gives them.
        """
        estimator, places = self.estimator_for(self._model.schedule.configurations[0]), self._places
        values = np.where(places >= 0, cells[:, places], np.float64("nan"))
        # Some meters give a current the sign of its MW.
        values = np.where(self._kinds == CURRENT, np.abs(values), values)
        missing, errors = ~(np.abs(values) < LARGEST_VALUE), estimator.errors
        # A unit at its limit has a constant output, so units' meters are not tested singly.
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
        """Returns each row's configuration and branch statuses. An empty cell keeps the plan's."""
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
        """Returns those of the columns `places` in which one row's setting differs from the
        plan."""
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
        """Returns the settings that one row reports, and a warning for each that cannot be
        applied."""
        values, notices, empty = dict[Setting, float](), list(self._notices), list[Setting]()
        unfollowed: dict[tuple[bool, str], list[str]] = {}
        for place, cause in self._unknown.items():
            column, value = self._columns[place], cells[place]
            # The column matters if it reports an unknown branch as out of service, or reports as in
            # service a branch that cannot be put back.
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
            else:
                # If two columns give the same switch or rating, the open position or the lower
                # value is used.
                other = values.get(setting, value)
                values[setting] = min(value, other)
                if other != value and setting.prefix not in (STATUS, RATING, EMERGENCY_RATING):
                    text = f"{setting.column} is reported as both {other:g} and {value:g}"
                    notices.append(Notice("topology", f"{text}, and the lower is used."))
        empty = [setting for setting in empty if setting not in values]
        # The meters would reveal a wrong tap or switch position, but not a wrong rating.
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
        # An outage needs no new configuration, since `branch_on` can take the branch out.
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
    """Whether a column may refer to an element of the grid, even if it misspells the name.

    It does not if its name is a plain word that resembles no element's name, as in status:rtu.
    """
    name = name_key(column.partition(":")[2])
    if not re.fullmatch(r"[^\W\d]+(?:[ .-][^\W\d]+)*\d?", name):
        return True
    known = [*names.circuits, *(each for rows in names.rows.values() for each in rows)]
    return bool(suggest(name, known))


def find_frozen(
    least_step: np.ndarray, kinds: np.ndarray, values: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """Marks the values that repeat exactly, where neither chance nor rounding can explain it.

    Zero is not marked on its own. An idle unit and an open line read zero, and estimating the value
    from other measurements would hide a trip.

    Args:
        least_step: (meters,) a change that nine in ten real changes exceed, or 0 for a value that
            may be constant.
        kinds: (meters,) each meter's prefix. Meters of one kind are taken to be rounded alike.
        values: (rows, meters), which is also the shape of the result.
        before: The rows before each row, from `rows_before`.
    """
    earlier = before[:, 1 : HELD_STEPS + 1]
    same = (values[earlier] == values[:, None]) & (earlier != ABSENT)[..., None]
    frozen = np.zeros(values.shape, bool)
    for row in same[:, 0].any(1).nonzero()[0].tolist():
        if (same[row, 0] | np.isnan(values[row])).all():
            # Every value repeats, so the feed has stopped. One repeat is enough to show that.
            frozen[row] = True
        elif (held := same[row].all(0) & (values[row] != 0) & (least_step > 0)).any():
            frozen[row, held] = _finely_resolved(least_step, kinds, values[row], held)
    return frozen


def _finely_resolved(
    least_step: np.ndarray, kinds: np.ndarray, state: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Whether each `asked` meter is written with enough digits to show its usual changes.

    This is judged from the other meters of its kind in the same state.
    """
    digits, fine = 10 ** np.floor(np.log10(least_step[asked])), np.zeros(asked.sum(), bool)
    for kind, digit in set(zip(kinds[asked].tolist(), digits.tolist(), strict=True)):
        peers = state[(kinds == kind) & (np.abs(state) > 0)]
        with np.errstate(invalid="ignore"):
            # The tolerance treats a single-precision number as the decimal that it stands for.
            finer = np.abs(peers - digit * np.round(peers / digit)) > 1e-7 * np.abs(peers)
        fine[(kinds[asked] == kind) & (digits == digit)] = finer.sum() > len(peers) / 2
    return fine
