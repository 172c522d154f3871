"""What the service tells Prometheus."""

import math
from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ..answer import Assessment
from ..catalog import Catalog
from . import status as statuses
from .alarms import ENDINGS
from .board import StatusBoard

# The bounds of the histogram of response times, in seconds. The values are judgements.
BUCKETS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics(Collector):
    def __init__(
        self,
        catalog: Catalog,
        board: StatusBoard,
        source_errors: Callable[[], dict[str, str | None]],
    ) -> None:
        self._catalog, self._board, self._source_errors = catalog, board, source_errors
        self.registry = registry = CollectorRegistry()
        self.requests = Histogram(
            "gridmargin_request_seconds",
            "Requests that bring states, by status.",
            ["status"],
            buckets=BUCKETS,
            registry=registry,
        )
        self._states = Counter(
            "gridmargin_states", "States assessed, by outcome.", ["outcome"], registry=registry
        )
        self._warnings = Counter(
            "gridmargin_warnings", "Warnings given, by code.", ["code"], registry=registry
        )
        # A series that first appears with its first event hides that event from `rate()`.
        for status in (200, 422, 503):
            self.requests.labels(status)
        for outcome in ("answered", "withheld"):
            self._states.labels(outcome)
        self._started = statuses.clock()
        ProcessCollector(registry=registry)
        registry.register(self)

    def count(self, assessments: list[Assessment]) -> None:
        for assessment in assessments:
            self._states.labels("answered" if assessment.omega else "withheld").inc()
            for code in assessment.warning_codes:
                self._warnings.labels(code).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Builds the gauges anew at each scrape, so that a stale or withheld Ω is not reported."""
        omega = GaugeMetricFamily("gridmargin_omega", "The latest Ω.", labels=["study", "submodel"])
        ahead = GaugeMetricFamily(
            "gridmargin_horizon_omega",
            "The latest Ω, by minutes ahead.",
            labels=["study", "submodel", "minutes"],
        )
        trusted = GaugeMetricFamily(
            "gridmargin_trusted", "1 while the latest Ω is trusted and live.", labels=["study"]
        )
        silence = GaugeMetricFamily(
            "gridmargin_data_age_seconds", "Since a new state last arrived.", labels=["study"]
        )
        version = GaugeMetricFamily(
            "gridmargin_version_info", "The version last used.", labels=["study", "version"]
        )
        age = GaugeMetricFamily(
            "gridmargin_version_age_days",
            "Days since the operating day of the version that serves today; +Inf with none.",
            labels=["study"],
        )
        alarms = GaugeMetricFamily(
            "gridmargin_alarm", "1 while an alarm is open.", labels=["study", "kind"]
        )
        now, stale_after = statuses.clock(), self._board.settings.stale_after
        for study, coverage in self._catalog.coverage.items():
            age.add_metric([study], coverage.age_days() if coverage else math.inf)
            status, raised = self._board.read(study)
            shown, kinds = status.shown(now, stale_after), [alarm.kind for alarm in raised.open]
            for kind in ENDINGS:
                alarms.add_metric([study, kind], kind in kinds)
            trusted.add_metric([study], status.is_trusted(now, stale_after))
            silence.add_metric([study], silent := now - (shown.arrived if shown else self._started))
            if name := shown.answer["version"] if shown else coverage and coverage.versions[0]:
                version.add_metric([study, name], 1)
            if shown and silent <= stale_after:
                for submodel, value in shown.answer["omega"].items():
                    omega.add_metric([study, submodel], value)
                for horizon in shown.answer["horizons"]:
                    for submodel, value in horizon["omega"].items():
                        ahead.add_metric([study, submodel, str(horizon["minutes"])], value)
        sources = GaugeMetricFamily(
            "gridmargin_source_up", "1 while a source of states can be read.", labels=["source"]
        )
        for source, error in self._source_errors().items():
            sources.add_metric([source], error is None)
        up = self._catalog.store_error is None
        yield GaugeMetricFamily("gridmargin_store_up", "1 while the store answers.", value=up)
        up = self._board.shared.database.error is None
        yield GaugeMetricFamily("gridmargin_database_up", "1 while it is written to.", value=up)
        yield from (omega, ahead, trusted, silence, version, age, alarms, sources)
