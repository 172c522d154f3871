"""What the service tells a probe and Prometheus, before any request has come."""

import math
import shutil
from datetime import date, timedelta

import pytest

from gridmargin.infra.store.registry import version_folder
from support import ROOT
from support.serving import eventually, metrics, service_thread

STUDY, LAST_DAY = "five-bus", date(2026, 3, 3)  # the fixture has versions of this day and its eve


@pytest.fixture
def store(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/format-1/store", tmp_path / "store")


@pytest.fixture
def days_later(monkeypatch):
    def move_to(days):
        monkeypatch.setattr("gridmargin.online.catalog.today", lambda _: LAST_DAY + timedelta(days))

    move_to(0)
    return move_to


def probes(client):
    health = client.get("/healthz").raise_for_status().json()["status"]
    age = metrics(client).get(("gridmargin_version_age_days", STUDY))
    return health, client.get("/readyz").status_code, age


def damage(registry, versions):
    for version in versions:
        registry.store.write(f"{version_folder(STUDY, version)}/weights-0.safetensors", b"rot")


@pytest.mark.parametrize(
    ("days", "expected"),
    [
        (-2, ("degraded", 200, -1)),
        (-1, ("ok", 200, 0)),
        (0, ("ok", 200, 0)),
        (1, ("degraded", 200, 1)),
        (7, ("degraded", 200, 7)),
        (8, ("degraded", 503, 8)),
        (270, ("degraded", 503, 270)),
    ],
)
def test_the_probes_follow_the_age_of_the_version(store, days_later, days, expected):
    days_later(days)
    with service_thread(store) as client:
        assert probes(client) == expected


def test_a_version_grows_old_while_the_service_runs(store, days_later):
    with service_thread(store, max_age_days=1) as client:
        assert probes(client) == ("ok", 200, 0)
        days_later(2)
        assert probes(client) == ("degraded", 503, 2)


@pytest.mark.parametrize(
    ("damaged", "expected"), [(1, ("degraded", 200, 1)), (2, ("degraded", 503, math.inf))]
)
def test_a_damaged_version_does_not_count(store, registry, days_later, damaged, expected):
    damage(registry, registry.version_states(STUDY).promoted()[-damaged:])
    with service_thread(store) as client:
        assert probes(client) == expected


def test_with_the_store_away_the_service_is_degraded_but_ready(store, days_later):
    with service_thread(store) as client:
        assert probes(client) == ("ok", 200, 0)
        store.rename(store.with_name("away"))
        eventually(lambda: probes(client) == ("degraded", 200, 0))


def test_an_empty_store_is_not_ready(tmp_path):
    with service_thread(tmp_path) as client:
        assert probes(client) == ("degraded", 503, None)


def test_the_metrics_are_there_from_the_start(store, registry, days_later):
    with service_thread(store) as client:
        seen = metrics(client)
    assert seen["gridmargin_trusted", STUDY] == seen["gridmargin_states_total", "withheld"] == 0
    assert seen["gridmargin_version_info", STUDY, registry.in_force(STUDY, LAST_DAY).version] == 1
    assert seen["gridmargin_data_age_seconds", STUDY] > 0
