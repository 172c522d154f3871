"""What a backtest keeps of a day: every forecast beside its outcome, so that days pool exactly."""

from datetime import date, datetime
from typing import Any

from pydantic import BaseModel, ValidationError

from ...common.errors import GridmarginError
from ...infra.manifest import parse_record
from ...infra.store import Store, safe_name

FORMAT_VERSION = 1

BySpot = list[float]
BySpotAndGate = list[list[float]]


class Forecasts(BaseModel):
    levels: BySpotAndGate  # the forecast's CDF at the outcome
    crps: BySpotAndGate
    omega: BySpot


class SubmodelRecord(BaseModel):
    flowgates: list[str]
    thresholds: list[float]
    margins: BySpotAndGate
    secure: list[bool]
    secure_before: list[bool]  # when the forecast was made
    quantiles: list[BySpotAndGate]  # the model's, at FAN_LEVELS
    model: Forecasts
    persistence: Forecasts


FAN_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class DayRecord(BaseModel):
    format_version: int = FORMAT_VERSION
    study: str
    version: str
    date: date
    timezone: str
    actuals: list[str]  # which of wind, solar and load were real; the others were simulated
    times: list[datetime]  # that the forecasts were for
    submodels: dict[str, SubmodelRecord]
    scores: dict[str, Any] = {}
    warnings: list[str] = []

    @property
    def key(self) -> str:
        return f"{_folder(self.study)}/{self.version}/{self.date}"


def save_record(store: Store, record: DayRecord, plot: bytes) -> None:
    store.write(f"{record.key}.png", plot)
    store.write(f"{record.key}.json", record.model_dump_json().encode())


def load_records(store: Store, study: str, first: date, last: date) -> list[DayRecord]:
    """One for each backtested day of the range: that of the day's newest version."""
    keys = {}
    for key in sorted(store.list(_folder(study))):
        name = key.rpartition("/")[2]
        if f"{first}.json" <= name <= f"{last}.json" and name.endswith(".json"):
            keys[name] = key
    return [_read(store, keys[name]) for name in sorted(keys)]


def _read(store: Store, key: str) -> DayRecord:
    place = f"{store.url}/{key}"
    try:
        return DayRecord.model_validate(parse_record(store.read(key), place))
    except ValidationError as error:
        raise GridmarginError(f"{place} is damaged: {error.errors()[0]['msg']}") from error


def _folder(study: str) -> str:
    return f"{safe_name(study)}/backtests"
