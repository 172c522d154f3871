"""Ray's own autoscaler, with the provider that starts its nodes as local processes."""

import json
import secrets
import subprocess
import sys
import uuid
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import pytest

from gridmargin.infra.embedded import EMBEDDED_RAY, OBJECT_STORE_BYTES, ray_home, short_temp_folder
from support.object_stores import free_port
from support.processes import PATIENCE_SECONDS, kill, marked, running, script

pytestmark = pytest.mark.slow

PROVIDER = "ray.autoscaler._private.fake_multi_node.node_provider"
COMMANDS = [
    "initialization",
    "setup",
    "head_setup",
    "worker_setup",
    "head_start_ray",
    "worker_start_ray",
]
RUN = """
import json, ray
from gridmargin.infra.autoscaling import requesting_gpus
from gridmargin.infra.embedded import ray_cluster
with ray_cluster():
    before = ray.cluster_resources().get("GPU", 0)
    with requesting_gpus(1000, {"west": "ab"}, None, None) as request:
        placed, warnings = request.wait(lambda _: None)
    ray.get(ray.remote(num_gpus=1)(lambda: None).remote(), timeout=120)  # it has been let go of
print(json.dumps([before, placed["west"].gpus, warnings]))
"""


def test_a_gpu_group_at_zero_is_started_and_used():
    """Ray's AutoscalingCluster is not used, since it stops every Ray on the machine."""
    from ray.autoscaler.v2.instance_manager.config import AutoscalingConfig

    head_id = import_module(PROVIDER).FAKE_HEAD_NODE_ID
    mark, port = uuid.uuid4().hex, free_port()
    gpu = {"CPU": 1, "GPU": 1, "object_store_memory": OBJECT_STORE_BYTES}
    config = {
        "cluster_name": "test",
        "max_workers": 1,
        "idle_timeout_minutes": 60,
        "provider": {
            "type": "external",  # as "fake_multinode" it needs a file that Ray's wheel lacks
            "module": f"{PROVIDER}.FakeMultiNodeProvider",
            "gcs_address": f"127.0.0.1:{port}",
            "head_node_id": head_id,
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 1}, "node_config": {}, "max_workers": 0},
            "gpu": {"resources": gpu, "node_config": {}, "min_workers": 0, "max_workers": 1},
        },
        "auth": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        **{f"{kind}_commands": [] for kind in COMMANDS},
    }
    AutoscalingConfig(deepcopy(config))  # with a wrong one, the autoscaler would end in silence
    with short_temp_folder() as folder:
        (file := Path(folder, "autoscaling.json")).write_text(json.dumps(config))
        settings = (
            marked(mark)
            | EMBEDDED_RAY
            | ray_home(Path(folder))
            | {
                "RAY_TMPDIR": folder,
                "RAY_AUTH_MODE": "token",
                "RAY_AUTH_TOKEN": secrets.token_hex(32),
                "GRIDMARGIN_RAY_ADDRESS": f"127.0.0.1:{port}",
                "GRIDMARGIN_GPU_WAIT_MINUTES": "4",
            }
        )
        fake = {
            "RAY_FAKE_CLUSTER": "1",
            "RAY_enable_autoscaler_v2": "1",
            "RAY_CLOUD_INSTANCE_ID": head_id,
            "RAY_OVERRIDE_NODE_ID_FOR_TESTING": head_id,
            "AUTOSCALER_UPDATE_INTERVAL_S": "1",
        }
        head = [script("ray"), "start", "--head", f"--port={port}", f"--autoscaling-config={file}"]
        head += ["--num-cpus=1", "--include-dashboard=false"]
        head += [f"--object-store-memory={OBJECT_STORE_BYTES}"]
        try:
            subprocess.run(head, env=settings | fake, check=True, timeout=PATIENCE_SECONDS)
            output = subprocess.check_output(
                [sys.executable, "-c", RUN], env=settings, text=True, timeout=PATIENCE_SECONDS
            )
        finally:
            while processes := running(mark):
                kill(processes)
    assert json.loads(output.splitlines()[-1]) == [0, 0.25, []]
