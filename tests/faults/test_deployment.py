import json
import subprocess

import pytest

from gridmargin.infra.deployments import DEPLOYMENTS
from support import ROOT
from support.browser import open_chromium
from support.processes import marked, script, wait_for
from support.published import DAY, in_force
from support.small_study import NAME, write_small_study
from support.webhooks import SECRET

pytestmark = pytest.mark.slow


def test_the_deployment_publishes_to_s3_and_assess_uses_that_version(
    undisturbed, gridmargin, tmp_path
):
    _, store = undisturbed
    states = tmp_path / "states.csv"
    gridmargin("replay", write_small_study(tmp_path), "--date", DAY, "--out", states)
    answer = gridmargin("assess", states, "--store", store.url, "--json")
    assessments = json.loads(answer.stdout)["assessments"]
    assert {row["version"] for row in assessments} == {in_force(store).version}
    assert set(assessments[40]["omega"]) == {"west", "east"}


def test_the_run_shows_its_stages_and_report(undisturbed):
    run, store = undisturbed
    assert run.read()["name"] == f"{NAME} {DAY}"
    wait_for(lambda: len(run.tasks()) == 7, "the server to record the tasks")
    stages = {task["name"].split("-")[0] for task in run.tasks()}
    trainings = {"train west", "train east"}
    assert stages == {"dispatch", "scenarios", "validate", "outlook", *trainings, "publish"}
    artifacts = {a["key"].removeprefix(f"{NAME}-"): a for a in run.artifacts()}
    assert in_force(store).version in artifacts["outcome"]["data"]
    assert "expectations met" in artifacts["validation"]["data"]
    assert "Usual limits" in artifacts["outlook"]["data"]
    for picture in ("omega", "outlook-plot", "loss-west", "reliability-east"):
        assert artifacts[picture]["data"].startswith("data:image/png")
    for bar in ("scenarios", "train-west", "train-east"):
        assert artifacts[f"{bar}-progress"]["data"] == 100
    assert any(key.endswith("data-docs/index.html") for key in store.list())


def test_the_ui_draws_the_report(undisturbed):
    run, store = undisturbed
    pictures = "return [...document.images].filter(i => i.naturalWidth > 300).length"
    with open_chromium() as browser:
        browser.get(f"{run.site.url}/v2/runs/flow-run/{run.id}?tab=Artifacts")
        wait_for(lambda: in_force(store).version in browser.page_source, "the outcome", 300)
        assert f"{NAME} {DAY}" in browser.page_source
        omega = next(a for a in run.artifacts() if a["key"].endswith("omega"))
        browser.get(f"{run.site.url}/v2/artifacts/artifact/{omega['id']}")
        assert wait_for(lambda: browser.execute_script(pictures), "the picture", 300) == 1


def test_no_credential_is_recorded(undisturbed, world):
    run, store = undisturbed
    assert run.logs()
    deployments = world.site.post("/deployments/filter")
    records = json.dumps([run.read(), run.logs(), run.artifacts(), deployments]).encode()
    records += world.site.log.read_bytes() + b"".join(map(store.read, store.list()))
    for secret in ("test-secret", "test-key", SECRET):
        assert secret.encode() not in records


def test_prefect_yaml_deploys_and_its_check_raises_the_alarm(world, store):
    world.site.prefect("deploy", "--all", cwd=ROOT)
    deployments = {d["name"]: d for d in world.site.post("/deployments/filter")}
    assert set(deployments) == {deployment.name for deployment in DEPLOYMENTS}
    nightly = deployments["retrain"]
    assert nightly["global_concurrency_limit"]["limit"] == 1
    assert nightly["schedules"][0]["schedule"]["timezone"] == "America/New_York"
    assert all(p["description"] for p in nightly["parameter_openapi_schema"]["properties"].values())

    run = world.site.start("check-model", date=str(DAY), store=store.url)
    assert f"no model for {DAY}" in run.ends_as("FAILED")
    assert world.events_of(run) == ["no-model"]


def test_a_worker_alone_joins_a_server_and_stops_on_sigterm(world):
    settings = marked(world.site.mark) | {"PREFECT_API_URL": f"{world.site.url}/api"}
    command = [script("gridmargin"), "up", "--worker-only"]
    with subprocess.Popen(command, env=settings) as worker:
        try:
            wait_for(
                lambda: len(world.site.post("/work_pools/gridmargin/workers/filter")) == 2, "it"
            )
        finally:
            worker.terminate()
    assert worker.returncode == 0
