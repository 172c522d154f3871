"""Which state the operator's page shows."""

from datetime import UTC, datetime, timedelta

import pytest

from gridmargin.online import Assessment
from gridmargin.online.dashboard import Dashboard, DashboardSettings


def state(minutes_ahead):
    time = datetime.now(UTC) + timedelta(minutes=minutes_ahead)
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
