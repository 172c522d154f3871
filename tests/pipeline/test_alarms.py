import pytest

from gridmargin.common.errors import GridmarginError
from gridmargin.flows.check_model import check_model
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from support.records import DAY, promoted
from support.webhooks import SECRET, webhook

STUDY = "new-england-39"
NEXT_DAY = DAY.replace(day=DAY.day + 1)

pytestmark = pytest.mark.usefixtures("shared_prefect")


def test_a_day_without_a_version_of_its_own_calls_the_webhook(tmp_path, monkeypatch):
    version = promoted(Registry(Store(tmp_path)), DAY, STUDY)
    with webhook() as (url, alarms):
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", url)
        assert check_model(STUDY, DAY, str(tmp_path)) == version
        assert alarms == []
        with pytest.raises(GridmarginError):
            check_model(STUDY, NEXT_DAY, str(tmp_path))
    [alarm] = alarms
    assert (alarm["event"], alarm["run"]) == ("no-model", f"{STUDY} {NEXT_DAY}")
    assert f"Version {version} will serve in its place" in alarm["text"]


def test_a_broken_webhook_hides_nothing_and_stays_secret(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("GRIDMARGIN_WEBHOOK_SECONDS", "0")
    with webhook(500) as (url, alarms):
        monkeypatch.setenv("GRIDMARGIN_WEBHOOK_URL", url)
        with pytest.raises(GridmarginError, match="has no model"):
            check_model(STUDY, DAY, str(tmp_path))
    assert len(alarms) == 1
    assert "not delivered: HTTPStatusError 500" in caplog.text
    assert SECRET not in caplog.text
