"""The stored result of one day's backtest.

Every forecast is kept with its outcome, so that scores over several days can be computed exactly.
"""

from collections import defaultdict
from datetime import date, datetime
from pathlib import PurePosixPath
from typing import Any

from pydantic import BaseModel, ValidationError

from ...common.errors import GridmarginError
from ...infra.store.changes import day_of
from ...infra.store.layout import study_folder
from ...infra.store.objects import Store
from ...infra.store.records import BACKTEST_FORMAT, parse_record
from ...infra.store.registry import Registry

FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)

ByInterval = list[float]
ByIntervalAndFlowgate = list[list[float]]


class Forecasts(BaseModel):
    levels: ByIntervalAndFlowgate  # the forecast's CDF at the outcome
    crps: ByIntervalAndFlowgate
    omega: ByInterval


class SubmodelRecord(BaseModel):
    flowgates: list[str]
    thresholds: list[float]
    margins: ByIntervalAndFlowgate
    secure: list[bool]
    secure_before: list[bool]  # when the forecast was made
    quantiles: list[ByIntervalAndFlowgate]  # the model's, at FAN_LEVELS
    model: Forecasts
    persistence: Forecasts


class HorizonRecord(BaseModel):
    minutes: int
    times: list[datetime]  # the times that were forecast
    submodels: dict[str, SubmodelRecord]


class OutlookRecord(BaseModel):
    """One sub-model's outlook for each interval whose outcome is known."""

    times: list[datetime]
    omega: ByInterval
    schedule_secure: list[bool]
    secure: list[bool]


class StandingResidual(BaseModel):
    meter: str
    # The day's median of (reading - estimate) / the meter's stated standard deviation.
    median_sds: float


class DayRecord(BaseModel):
    format_version: int = BACKTEST_FORMAT
    study: str
    version: str
    date: date
    timezone: str
    actuals: list[str]  # which of wind, solar and load were real; the others were simulated
    times: list[datetime]  # the times that were forecast
    submodels: dict[str, SubmodelRecord]
    # `times` and `submodels` are for 15 minutes ahead. These are the longer horizons.
    later: list[HorizonRecord] = []
    recorded: bool = False  # the states were measured, and the outcomes are their estimates
    states: int = 0  # the number of states that had any measurement
    trusted: int = 0
    standing_residuals: list[StandingResidual] = []
    # What recalibration had learnt by the end of the day, by flowgate and minutes ahead.
    lasting_factors: dict[str, dict[int, float]] = {}
    recalibration_basis: str = ""  # copied from the version's recalibration
    outlook: dict[str, OutlookRecord] = {}  # by sub-model, if the version has one for this day
    scores: dict[str, Any] = {}
    warnings: list[str] = []

    def at(self, minutes: int) -> "DayRecord | None":
        """This record with a later horizon's forecasts in place of the 15-minute ones."""
        found = [horizon for horizon in self.later if horizon.minutes == minutes]
        return self.model_copy(update=dict(found[0])) if found else None

    @property
    def key(self) -> str:
        return study_folder(self.study, "backtests", self.version, self.date)


def save_record(store: Store, record: DayRecord, plot: bytes) -> None:
    store.write(f"{record.key}.png", plot)
    store.write(f"{record.key}.json", record.model_dump_json().encode())


def load_records(store: Store, study: str, first: date, last: date) -> list[DayRecord]:
    """Loads one record for each backtested day from `first` to `last`.

    If several versions were scored on a day, the one that was in force is preferred.
    """
    version_states = Registry(store).version_states(study)
    keys_by_day: dict[str, dict[str, str]] = defaultdict(dict)
    for key in store.list(study_folder(study, "backtests")):
        path = PurePosixPath(key)
        if path.suffix == ".json" and str(first) <= path.stem <= str(last):
            keys_by_day[path.stem][path.parent.name] = key
    records = []
    for day, keys in sorted(keys_by_day.items()):
        # A version's name is random, so only the registry can tell which came later.
        preferred = [
            *version_states.serving_order(day_of(day)),
            *reversed(version_states.states),
            *keys,
        ]
        records.append(_read(store, next(keys[name] for name in preferred if name in keys)))
    return records


def _read(store: Store, key: str) -> DayRecord:
    place = f"{store.url}/{key}"
    try:
        return DayRecord.model_validate(parse_record(store.read(key), place, BACKTEST_FORMAT))
    except ValidationError as error:
        raise GridmarginError(f"{place} is damaged: {error.errors()[0]['msg']}") from error
