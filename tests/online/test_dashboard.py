"""Which state the operator's page shows."""

from dataclasses import replace
from datetime import datetime, timedelta
from threading import Event
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from gridmargin.online import Assessment
from gridmargin.online.service.dashboard import Dashboard, DashboardSettings
from support.processes import wait_for


def state(minutes_ahead):
    time = datetime.now(ZoneInfo("UTC")) + timedelta(minutes=minutes_ahead)
    return Assessment(time, time + timedelta(minutes=15), "study")


@pytest.mark.parametrize(
    ("first", "second", "shown"),
    [(-15, 0, 1), (0, -15, 0), (0, -600, 0), (20, 0, 1), (0, 20, 0), (-600, -615, 1)],
)
def test_only_a_later_live_state_displaces_a_live_one(first, second, shown):
    dashboard, sent = Dashboard(None, DashboardSettings()), [state(first), state(second)]
    for assessment in sent:
        dashboard.show([assessment])
    assert dashboard.feeds["study"].latest is sent[shown]


def test_a_low_omega_is_shown_before_its_advice_is_found(monkeypatch):
    monkeypatch.setattr("gridmargin.online.service.dashboard.ADVICE_SECONDS", 0.01)
    dashboard, found = (
        Dashboard(SimpleNamespace(loaded=lambda _: None), DashboardSettings()),
        Event(),
    )

    def advise(target):
        found.wait(60)
        return SimpleNamespace(reason=f"for {target}", moves=[])

    dashboard.show([replace(state(0), omega={"all": 0.2})], advise)
    view = dashboard.view(None)
    assert view["latest"]["omega"] == {"all": 0.2}
    assert "being worked out" in view["advice"]["reason"]
    found.set()
    wait_for(lambda: dashboard.view(None)["advice"]["reason"] == "for 0.95", "the advice")
