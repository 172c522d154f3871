"""GET /v1/outlook, and which version's outlook it gives."""

import json
from datetime import timedelta

import pytest

from gridmargin.infra.store.manifest import OUTLOOK_FILE
from support.serving import eventually, post, service_thread
from support.versions import BUILT_IN, DAY, outlook_file, publish, small_version

ONE_DAY = timedelta(days=1)


@pytest.fixture
def parts():
    fields, files = small_version(BUILT_IN, DAY)
    return fields, files | outlook_file(BUILT_IN, DAY)


@pytest.fixture
def set_tomorrow(monkeypatch):
    name = "gridmargin.scenarios.outlook.answer.tomorrow"
    return lambda day: monkeypatch.setattr(name, lambda _zone: day)


def test_it_answers_as_the_command_does(gridmargin, store, parts, set_tomorrow):
    version = publish(store, *parts)
    printed = json.loads(gridmargin("outlook", "--date", DAY, "--store", store, "--json").stdout)
    with service_thread(store) as client:
        assert client.get("/v1/outlook", params={"date": DAY, "study": BUILT_IN}).json() == printed
        assert (printed["version"], len(printed["intervals"])) == (version, 96)
        set_tomorrow(DAY)
        assert client.get("/v1/outlook").json() == printed
        set_tomorrow(DAY + ONE_DAY)
        today = client.get("/v1/outlook", params={"target": 0.5}).json()
        assert f"This is the one for today, {DAY}" in today["warnings"][0]
        assert 0 < today["hours_at_risk"]["all"] < printed["hours_at_risk"]["all"]

        later = client.get("/v1/outlook", params={"date": DAY + ONE_DAY})
        assert later.status_code == 404
        assert f"no version for {DAY + ONE_DAY}" in later.json()["detail"]
        for wrong in ({"date": "tomorrow"}, {"study": "other"}, {"target": 2}):
            assert client.get("/v1/outlook", params=wrong).status_code == 422


def test_a_rejected_versions_outlook_serves_but_not_a_rolled_back_ones(store, registry, parts):
    def answer_that(holds):
        eventually(lambda: holds(client.get("/v1/outlook", params={"date": DAY}).json()))

    rejected = registry.publish(*parts).version
    registry.reject(BUILT_IN, rejected, ["not calibrated"])
    with service_thread(store) as client:
        answer_that(lambda answer: f"{rejected} is not promoted" in answer["warnings"][0])
        older_release = publish(store, *small_version(BUILT_IN, DAY))
        answer_that(lambda answer: "published without an outlook" in answer.get("detail", ""))
        promoted = publish(store, *parts)
        answer_that(lambda answer: answer.get("version") == promoted)
        for version in (promoted, older_release):
            registry.rollback(BUILT_IN, version)
        answer_that(lambda answer: answer.get("version") == rejected)


def test_an_outlook_of_a_newer_format_is_refused_and_the_models_still_serve(store, parts, states):
    fields, files = parts
    publish(store, fields, files | {OUTLOOK_FILE: b'{"format_version": 99}'})
    with service_thread(store) as client:
        refusal = client.get("/v1/outlook", params={"date": DAY})
        assert (refusal.status_code, "upgrade gridmargin" in refusal.text) == (503, True)
        assert post(client, states[:8], "/v1/assess")[-1]["omega"]
