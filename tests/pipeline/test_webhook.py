import uuid
from unittest.mock import Mock

import pytest
from prefect.client.schemas import FlowRun

from gridmargin.infra.runs.webhook import send_alarm
from gridmargin.infra.webhook import CA_SETTINGS
from support.webhooks import SECRET, webhook, write_certificate


@pytest.fixture
def pauses(monkeypatch):
    """The retries' pauses, which take no time."""
    pauses = []
    monkeypatch.setattr("tenacity.nap.time", Mock(sleep=pauses.append))
    monkeypatch.setattr("tenacity.time", Mock(monotonic=lambda: sum(pauses)))
    return pauses


@pytest.fixture
def alarm(monkeypatch, pauses):
    """Sends one, and gives what that logged."""

    def send(url):
        log = Mock()
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", url)
        monkeypatch.setattr("gridmargin.infra.runs.webhook.flow_run_logger", lambda _: log)
        send_alarm("failed", "retrain", FlowRun(flow_id=uuid.uuid4()), "why")
        return "".join(call.args[0] % call.args[1:] for call in log.error.call_args_list)

    return send


def test_a_broken_webhook_is_tried_for_five_minutes_and_stays_secret(alarm, pauses):
    with webhook(500) as (url, _):
        logged = alarm(url)
    assert sum(pauses) == 300
    assert "not delivered: HTTPStatusError 500" in logged
    assert SECRET not in logged


@pytest.mark.parametrize(("asked", "pause"), [("45", 45), ("9999", 300), ("soon", 0.5)])
def test_retry_after_is_heeded(alarm, pauses, asked, pause):
    with webhook(429, 200, headers=[("Retry-After", asked)]) as (url, bodies):
        assert alarm(url) == ""
    assert (pauses, len(bodies)) == ([pause], 2)


def test_a_refusal_is_not_tried_again(alarm, pauses):
    with webhook(404) as (url, _):
        assert "404" in alarm(url)
    assert pauses == []


@pytest.mark.parametrize("setting", CA_SETTINGS)
def test_a_private_authority_is_trusted_once_it_is_named(alarm, monkeypatch, tmp_path, setting):
    certificate = write_certificate(tmp_path / "ca.pem")
    with webhook(certificate=certificate) as (url, bodies):
        assert "REQUESTS_CA_BUNDLE" in alarm(url)
        monkeypatch.setenv(setting, str(certificate))
        assert alarm(url) == ""
    assert len(bodies) == 1
