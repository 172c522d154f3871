"""What the service tells Prometheus."""

import math
import time
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Histogram, ProcessCollector
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ..answer import Assessment
from ..catalog import Catalog
from .dashboard import Dashboard

BUCKETS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Metrics(Collector):
    def __init__(self, catalog: Catalog, dashboard: Dashboard) -> None:
        self._catalog, self._dashboard = catalog, dashboard
        self.registry = registry = CollectorRegistry()
        self.requests = Histogram(
            "gridmargin_request_seconds",
            "Requests to /v1/assess, by status.",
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
        self._started = time.monotonic()
        ProcessCollector(registry=registry)
        registry.register(self)

    def count(self, assessments: list[Assessment]) -> None:
        for assessment in assessments:
            self._states.labels("answered" if assessment.omega else "withheld").inc()
            for code in assessment.warning_codes:
                self._warnings.labels(code).inc()

    def collect(self) -> Iterator[GaugeMetricFamily]:
        """Read at each scrape, so that an Ω which is stale or withheld leaves no series behind."""
        omega = GaugeMetricFamily("gridmargin_omega", "The latest Ω.", labels=["study", "submodel"])
        ahead = GaugeMetricFamily(
            "gridmargin_horizon_omega",
            "The latest Ω, by minutes ahead.",
            labels=["study", "submodel", "minutes"],
        )
        trusted = GaugeMetricFamily(
            "gridmargin_trusted", "1 while the latest Ω is trusted and fresh.", labels=["study"]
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
        feeds = self._dashboard.feeds
        for study, coverage in self._catalog.coverage.items():
            age.add_metric([study], coverage.age_days() if coverage else math.inf)
            if study not in feeds:
                silence.add_metric([study], time.monotonic() - self._started)
                trusted.add_metric([study], 0)
                if coverage:
                    version.add_metric([study, coverage.versions[0]], 1)
        for study, feed in feeds.items():
            silence.add_metric([study], feed.silent_seconds())
            if feed.latest.version:
                version.add_metric([study, feed.latest.version], 1)
            fresh = feed.silent_seconds() <= self._dashboard.settings.stale_after
            trusted.add_metric([study], fresh and feed.latest.trusted)
            if fresh:
                for submodel, value in feed.latest.omega.items():
                    omega.add_metric([study, submodel], value)
                for horizon in feed.latest.horizons:
                    for submodel, value in horizon.omega.items():
                        ahead.add_metric([study, submodel, str(horizon.minutes)], value)
        up = self._catalog.store_error is None
        yield GaugeMetricFamily("gridmargin_store_up", "1 while the store answers.", value=up)
        yield from (omega, ahead, trusted, silence, version, age)
