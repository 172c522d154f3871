"""What an outlook holds, its JSON, and the file in which a version carries it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import groupby
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import BaseModel, ConfigDict, ValidationError

from ...common.clock import STEP_SECONDS, tomorrow
from ...common.errors import MissingInputError
from ...infra.store.changes import VersionStates, day_of
from ...infra.store.manifest import OUTLOOK_FILE
from ...infra.store.records import OUTLOOK_FORMAT, UnusableVersionError, parse_record
from ...infra.store.registry import Registry

TARGET = 0.95  # an interval with a lower Ω is at risk, unless another target is given
INTERVAL_HOURS = STEP_SECONDS / 3600
MOST_CACHED = 32


class NamedLimit(BaseModel):
    """What limits a flowgate's transfer, as `ttc` names it."""

    model_config = ConfigDict(frozen=True)

    kind: str
    element: str | None
    contingency: str | None


class MarginOutlook(BaseModel):
    """One flowgate in one interval, over all the simulated days."""

    q05: float
    q50: float
    q95: float
    threshold: float
    p_secure: float
    scheduled: float  # the margin if the day goes exactly as scheduled
    limit: NamedLimit  # the most frequent one
    limit_when_insecure: NamedLimit | None  # the most frequent one among the insecure days


class Interval(BaseModel):
    time: datetime  # its start
    omega: dict[str, float]  # by sub-model: the share of the days on which it is secure
    sampling_error: dict[str, float]  # the standard error of that share
    unsolved: float  # the share of the days with no power flow solution
    margins: dict[str, MarginOutlook]


class Outlook(BaseModel):
    format_version: int = OUTLOOK_FORMAT
    study: str
    date: date
    timezone: str
    version: str | None = None  # that it was read from; None if it was computed on request
    days: int  # how many were simulated
    seed: int
    redispatch: bool  # the simulated days have the redispatch that the study's history shows
    basis: str  # a hash of the simulated days, the thresholds and the sub-models
    submodels: dict[str, list[str]]  # the flowgates of each
    intervals: list[Interval]
    warnings: list[str] = []

    def to_bytes(self) -> bytes:
        return self.model_dump_json().encode()

    def to_json(self, target: float = TARGET) -> dict[str, Any]:
        """The answer of the command and of the service. An Ω below `target` is at risk."""
        document = self.model_dump(mode="json", exclude={"format_version", "basis", "intervals"})
        return document | {"target": target} | self.day_json(target)

    def day_json(self, target: float) -> dict[str, Any]:
        """The intervals, and what sums them up."""
        return {
            "hours_at_risk": {
                name: INTERVAL_HOURS * sum(each.omega[name] < target for each in self.intervals)
                for name in self.submodels
            },
            "at_risk": {name: list(self._at_risk(name, target)) for name in self.submodels},
            "usual_limits": {name: self._usual_limits(name) for name in self.intervals[0].margins},
            "intervals": [
                each.model_dump(mode="json") | {"time": each.time.isoformat()}
                for each in self.intervals
            ],
        }

    def span_json(self, intervals: Sequence[Interval]) -> dict[str, str]:
        """The start and the end of consecutive intervals."""
        end = intervals[-1].time.timestamp() + STEP_SECONDS
        return {
            "from": intervals[0].time.isoformat(),
            "to": datetime.fromtimestamp(end, ZoneInfo(self.timezone)).isoformat(),
        }

    def schedule_is_secure(self, submodel: str, interval: Interval) -> bool:
        margins = (interval.margins[flowgate] for flowgate in self.submodels[submodel])
        return all(margin.scheduled >= margin.threshold for margin in margins)

    def with_warning(self, warning: str) -> "Outlook":
        return self.model_copy(update={"warnings": [warning, *self.warnings]})

    def _at_risk(self, submodel: str, target: float) -> Iterator[dict[str, Any]]:
        """Each unbroken period below the target, with its cause where Ω is lowest."""
        for is_at_risk, run in groupby(self.intervals, lambda each: each.omega[submodel] < target):
            if not is_at_risk:
                continue
            period = list(run)
            worst = min(period, key=lambda each: each.omega[submodel])
            flowgate = min(self.submodels[submodel], key=lambda name: worst.margins[name].p_secure)
            margin = worst.margins[flowgate]
            yield self.span_json(period) | {
                "lowest_omega": worst.omega[submodel],
                "lowest_at": worst.time.isoformat(),
                "flowgate": flowgate,
                "limit": (margin.limit_when_insecure or margin.limit).model_dump(),
            }

    def _usual_limits(self, flowgate: str) -> list[dict[str, Any]]:
        counts = Counter(each.margins[flowgate].limit for each in self.intervals)
        return [
            limit.model_dump() | {"hours": INTERVAL_HOURS * count}
            for limit, count in counts.most_common()
        ]


class NoOutlookError(MissingInputError):
    """No version holds an outlook for the day."""


class StoredOutlooks:
    """Reads the versions' outlooks, and keeps recent ones. Safe to share between threads."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._manifest = lru_cache(MOST_CACHED)(registry.manifest)
        self.of_version = lru_cache(MOST_CACHED)(self._read)

    def of_day(self, study: str, states: VersionStates, day: date) -> Outlook:
        """The outlook of the version that is promoted for the day.

        An outlook uses no trained model. So where no version is promoted, the newest one serves,
        even if it failed the promotion checks. One that was rolled back never does, and neither
        does that of another day.

        Raises:
            NoOutlookError: The day has no such version, or that version holds no outlook.
        """
        instead = f"`gridmargin outlook STUDY --date {day}` computes one."
        usable = [version for version in _usable_versions(states) if day_of(version) == day]
        if not usable:
            raise NoOutlookError(f"{study} has no version for {day}, and so no outlook. {instead}")
        version = usable[-1]
        outlook = self.of_version(study, version)
        if outlook is None:
            raise NoOutlookError(
                f"Version {version} of {study} was published without an outlook. {instead}"
            )
        if states.states[version] == "promoted":
            return outlook
        return outlook.with_warning(
            f"Version {version} is not promoted. Its outlook uses none of its trained models."
        )

    def upcoming(self, study: str, states: VersionStates) -> Outlook:
        """Tomorrow's outlook or, until there is a version for tomorrow, that of the latest day."""
        if not (usable := _usable_versions(states)):
            raise NoOutlookError(f"All versions of {study} are rolled back or pruned.")
        wanted = tomorrow(self._manifest(study, usable[-1]).timezone)
        days = {day_of(version) for version in usable}
        day = max((day for day in days if day <= wanted), default=min(days))
        outlook = self.of_day(study, states, day)
        if day == wanted:
            return outlook
        named = f"today, {day}" if day == wanted - timedelta(days=1) else day
        return outlook.with_warning(f"Tomorrow has no outlook yet. This is the one for {named}.")

    def _read(self, study: str, version: str) -> Outlook | None:
        manifest = self._manifest(study, version)
        if OUTLOOK_FILE not in manifest.files:
            return None
        place = f"The outlook of version {version}"
        record = parse_record(self._registry.file(manifest, OUTLOOK_FILE), place, OUTLOOK_FORMAT)
        try:
            return Outlook.model_validate(record | {"version": version})
        except ValidationError as error:
            raise UnusableVersionError(f"{place} is damaged: {error.errors()[0]['msg']}") from error


def _usable_versions(states: VersionStates) -> list[str]:
    """The versions whose outlook may be given. Of those for one day, the last is preferred."""
    others = [name for name, state in states.states.items() if state in ("published", "rejected")]
    return [*others, *states.promoted()]
