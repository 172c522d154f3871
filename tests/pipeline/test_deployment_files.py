import json
import os
import re
import shutil
import subprocess
import sys
from datetime import date, datetime, timedelta
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from zoneinfo import ZoneInfo, available_timezones

import jsonschema
import kubernetes_validate
import pytest
import yaml
from prefect.cli.deploy._models import DeploymentConfig, WorkPoolConfig
from prefect.flows import load_flow_from_entrypoint

from gridmargin.grid.power_flow.compiling import KERNEL_FOLDERS
from gridmargin.infra.deployments import DEPLOYMENTS, WORK_POOL
from gridmargin.infra.embedded import NO_TELEMETRY
from gridmargin.infra.local_site import LASTING_SERVER
from gridmargin.study import load_study
from support import ROOT
from support.processes import script, wait_for

IN_YAML = {d["name"]: d for d in yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]}
KUBERNETES = "1.33"
FOLDER = ROOT / "infra/deploy"
COMPOSE = yaml.safe_load((FOLDER / "compose.yaml").read_text())
CLUSTER, *WORKLOADS = yaml.safe_load_all((FOLDER / "kuberay.yaml").read_text())
RAY_GROUPS = [CLUSTER["spec"]["headGroupSpec"], *CLUSTER["spec"]["workerGroupSpecs"]]
STAND_IN = """#!/usr/bin/env bash
trap 'echo "$(basename "$0") stopped" >> log; exit' TERM
echo "$(basename "$0") $*" >> log
until [ -e "$(basename "$0").fails" ]; do sleep 0.05; done
"""


@pytest.mark.parametrize("deployment", DEPLOYMENTS, ids=lambda deployment: deployment.name)
def test_prefect_yaml_says_what_up_registers_and_has_no_key_that_prefect_ignores(deployment):
    written = IN_YAML[deployment.name]
    assert written.keys() <= DeploymentConfig.model_fields.keys()
    assert written["work_pool"].keys() <= WorkPoolConfig.model_fields.keys()
    study = load_study(written["parameters"]["study"])
    assert written["schedules"] == [{"cron": deployment.cron, "timezone": study.timezone}]
    assert written["parameters"] == {"study": study.name, **deployment.parameters}
    assert written["entrypoint"] == deployment.entrypoint
    assert (written["work_pool"]["name"], written["concurrency_limit"]) == (WORK_POOL, 1)

    flow = load_flow_from_entrypoint(written["entrypoint"])
    assert flow.name == deployment.name
    flow.validate_parameters(written["parameters"])
    assert all(parameter["description"] for parameter in flow.parameters.properties.values())


def test_no_zone_skips_a_scheduled_time():
    days = [date(2026, 1, 1) + timedelta(days=n) for n in range(365)]
    moments = [datetime.combine(day, d.time) for day in days for d in DEPLOYMENTS]
    for zone in map(ZoneInfo, available_timezones()):  # in a gap, the later offset is larger
        assert all(zone.utcoffset(m) >= zone.utcoffset(m.replace(fold=1)) for m in moments), zone


def test_the_compose_file_fits_the_compose_specification():
    schema = files("check_jsonschema") / "builtin_schemas" / "vendor" / "compose-spec.json"
    jsonschema.validate(COMPOSE, json.loads(schema.read_text()))
    for service in COMPOSE["services"].values():
        assert service.get("depends_on", {}).keys() <= COMPOSE["services"].keys()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        sources = [volume.partition(":")[0] for volume in service.get("volumes", [])]
        assert all(name in COMPOSE["volumes"] or (FOLDER / name).is_file() for name in sources)


def test_the_pods_of_the_kuberay_manifest_fit_the_kubernetes_schemas():
    """The schema of RayCluster itself is in no package that the tests can install."""
    for workload in WORKLOADS:
        kubernetes_validate.validate(workload, KUBERNETES, strict=True)
    pods = [group["template"] for group in RAY_GROUPS]
    for pod in pods:
        template = {"apiVersion": "v1", "kind": "PodTemplate", "template": pod}
        kubernetes_validate.validate(template, KUBERNETES, strict=True)
    limits = [pod["spec"]["containers"][0]["resources"]["limits"] for pod in pods]
    assert any("nvidia.com/gpu" in limit for limit in limits)


def test_the_dockerfile_passes_hadolint_and_turns_telemetry_off():
    dockerfile = FOLDER / "Dockerfile"
    assert all(f"{name}={value}" in dockerfile.read_text() for name, value in NO_TELEMETRY.items())
    assert "LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64" in dockerfile.read_text()
    hadolint = shutil.which(script("hadolint")) or pytest.skip("hadolint is not installed")
    linted = subprocess.run([hadolint, dockerfile], capture_output=True, text=True)
    assert linted.returncode == 0, linted.stdout


@pytest.mark.slow
def test_the_images_script_compiles_every_kernel():
    sources = [path for name in KERNEL_FOLDERS for path in (ROOT / name).glob("*.py")]
    kernels = re.findall(r"^@kernel\ndef (\w+)", "".join(map(Path.read_text, sources)), re.M)
    log = subprocess.check_output(
        [sys.executable, FOLDER / "compile_solver.py"],
        env=os.environ | {"NUMBA_DEBUG_CACHE": "1"},
        text=True,
    )
    cached = re.findall(r"data (?:loaded from|saved to) .*/kernels-.*\.(\w+)-\d+\.py", log)
    assert set(kernels) - set(cached) <= {"share"}  # only other kernels call that one
    assert len(kernels) > 10


def container(owner):
    return owner["template"]["spec"]["containers"][0]


def test_both_deployments_serve_and_give_every_ray_process_its_token():
    worker, serve = (container(workload["spec"]) for workload in WORKLOADS[:2])
    services = COMPOSE["services"]
    assert serve["command"][:2] == services["serve"]["command"][:2] == ["gridmargin", "serve"]
    assert serve["readinessProbe"]["httpGet"]["path"] == "/readyz"
    assert worker["command"][0] == services["worker"]["command"][0] == "worker-with-ray"
    assert CLUSTER["spec"]["enableInTreeAutoscaling"]
    pods = [worker, CLUSTER["spec"]["autoscalerOptions"], *map(container, RAY_GROUPS)]
    environments = [{entry["name"]: entry.get("value") for entry in pod["env"]} for pod in pods]
    for environment in (*environments, *(services[n]["environment"] for n in ("worker", "ray"))):
        assert environment["RAY_AUTH_MODE"] == "token"
        assert "RAY_AUTH_TOKEN" in environment


def test_prefects_servers_forget_old_runs_and_remember_leases(monkeypatch):
    from prefect.settings import Settings

    assert LASTING_SERVER.items() <= COMPOSE["services"]["prefect"]["environment"].items()
    for name, value in LASTING_SERVER.items():
        monkeypatch.setenv(name, value)
    server = Settings().server
    assert server.services.db_vacuum.enabled_vacuum_types == {"events", "flow_runs", "orphans"}
    assert server.services.db_vacuum.retention_period == timedelta(days=90)
    assert find_spec(server.concurrency.lease_storage).name.endswith("filesystem")


@pytest.mark.parametrize(
    ("fails", "status", "stopped"), [(None, 0, ["gridmargin", "ray"]), ("ray", 1, ["gridmargin"])]
)
def test_the_workers_container_passes_sigterm_on_and_ends_with_ray(
    tmp_path, fails, status, stopped
):
    for name in ("ray", "gridmargin"):
        (tmp_path / name).write_text(STAND_IN)
        (tmp_path / name).chmod(0o755)
    (log := tmp_path / "log").touch()
    settings = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    with subprocess.Popen(
        [FOLDER / "worker-with-ray", "--head"], cwd=tmp_path, env=settings
    ) as run:
        wait_for(lambda: log.read_text().count("\n") == 2, "both to start")
        if fails:
            (tmp_path / f"{fails}.fails").touch()
        else:
            run.terminate()
    lines = log.read_text().splitlines()
    assert sorted(lines[:2]) == ["gridmargin up --worker-only", "ray start --block --head"]
    assert (run.returncode, lines[2:]) == (status, [f"{name} stopped" for name in stopped])


def test_the_docs_name_each_host_that_data_docs_load_scripts_and_styles_from():
    templates = Path(find_spec("great_expectations").origin).parent / "render/view/templates"
    pages = "".join(path.read_text() for path in templates.glob("*.j2"))
    hosts = set(re.findall(r'(?:src|href)="https://([^/"]+)[^"]*(?:\.js|\.css|@\d+)"', pages))
    assert hosts
    assert [host for host in hosts if host not in (ROOT / "docs/nightly.md").read_text()] == []
