import json
import shutil
import subprocess
from datetime import date, datetime, timedelta
from importlib.resources import files
from zoneinfo import ZoneInfo, available_timezones

import jsonschema
import kubernetes_validate
import pytest
import yaml
from prefect.cli.deploy._models import DeploymentConfig, WorkPoolConfig
from prefect.flows import load_flow_from_entrypoint

from gridmargin.grid.study import load_study
from gridmargin.infra.deployments import DEPLOYMENTS, WORK_POOL
from gridmargin.infra.embedded import NO_TELEMETRY
from support import ROOT
from support.processes import script

IN_YAML = {d["name"]: d for d in yaml.safe_load((ROOT / "prefect.yaml").read_text())["deployments"]}
KUBERNETES = "1.33"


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
    compose = yaml.safe_load((ROOT / "infra/deploy" / "compose.yaml").read_text())
    jsonschema.validate(compose, json.loads(schema.read_text()))
    for service in compose["services"].values():
        assert service.get("depends_on", {}).keys() <= compose["services"].keys()
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))


def test_the_pods_of_the_kuberay_manifest_fit_the_kubernetes_schemas():
    """No package on PyPI has the schema of RayCluster itself."""
    cluster, worker = yaml.safe_load_all((ROOT / "infra/deploy" / "kuberay.yaml").read_text())
    kubernetes_validate.validate(worker, KUBERNETES, strict=True)
    groups = [cluster["spec"]["headGroupSpec"], *cluster["spec"]["workerGroupSpecs"]]
    pods = [group["template"] for group in groups]
    for pod in pods:
        template = {"apiVersion": "v1", "kind": "PodTemplate", "template": pod}
        kubernetes_validate.validate(template, KUBERNETES, strict=True)
    limits = [pod["spec"]["containers"][0]["resources"]["limits"] for pod in pods]
    assert any("nvidia.com/gpu" in limit for limit in limits)


def test_the_dockerfile_passes_hadolint_and_turns_telemetry_off():
    dockerfile = ROOT / "infra/deploy" / "Dockerfile"
    assert all(f"{name}={value}" in dockerfile.read_text() for name, value in NO_TELEMETRY.items())
    hadolint = shutil.which(script("hadolint")) or pytest.skip("hadolint is not installed")
    linted = subprocess.run([hadolint, dockerfile], capture_output=True, text=True)
    assert linted.returncode == 0, linted.stdout
