"""Nights on five separate hosts, laid out as infra/deploy/compose.yaml lays out its containers."""

import secrets
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from gridmargin.infra.deployments import WORK_POOL
from gridmargin.infra.embedded import EMBEDDED_RAY, OBJECT_STORE_BYTES, environment
from gridmargin.infra.local_site import LASTING_SERVER, WORKER
from gridmargin.infra.store.objects import Store
from support import ROOT
from support.faulty_s3 import FaultyS3
from support.hosts import Host, separate_hosts
from support.object_stores import BUCKET, aws_settings
from support.postgresql import postgresql
from support.prefect_site import Prefect
from support.processes import PATIENCE_SECONDS, script
from support.published import DAY, in_force, scenario_data, trainings
from support.ray_nodes import SCENARIO_WORKER, TRAINER
from support.small_study import write_small_study

pytestmark = pytest.mark.slow

RAY_ADDRESS = "head:6379"
# By default, Ray waits five minutes before it checks the connection to a task that is silent.
KEEPALIVE = {"RAY_grpc_client_keepalive_time_ms": "20000"}
# This is what `ray start --address` does. That command refuses to run with the setting by which
# .ci/loopback-only keeps Ray from looking for a route to the internet.
JOIN_RAY = f"""
import sys
from ray._private.node import Node
from ray._private.parameter import RayParams
options = RayParams(
    gcs_address="{RAY_ADDRESS}",
    node_ip_address=sys.argv[1],
    num_cpus=1,
    object_store_memory={OBJECT_STORE_BYTES},
)
Node(options, head=False, shutdown_at_exit=False, spawn_reaper=False)
"""


@dataclass(frozen=True)
class Cluster:
    prefect: Prefect
    s3: FaultyS3
    store_host: Host
    head: Host
    nodes: list[Host]

    def retrain(self, store, *options):
        """Each node has one CPU and the head none, so the two trainers are on separate hosts."""
        study = self.head.temp / "study/study.yaml"  # no other host has this file
        return self.prefect.run_deployment(
            *options, study=study, date=DAY, store=store.url, workers=2, gate="false"
        )


def start_ray(host, *command):
    """On a busy machine it may take several tries, as Ray gives its agents 15 seconds to start."""
    for _ in range(3):
        if host.start(*command).wait(PATIENCE_SECONDS) == 0:
            return
        host.power_off()
        host.power_on()
    pytest.fail(host.log.read_text())


def join_ray(node):
    start_ray(node, sys.executable, "-c", JOIN_RAY, node.address)


@pytest.fixture(scope="module")
def cluster():
    with ExitStack() as stack:
        hosts = stack.enter_context(separate_hosts("prefect", "s3", "head", "node1", "node2"))
        server, store_host, head, *nodes = hosts
        s3 = FaultyS3(stack.enter_context(store_host.listen(9000)))
        stack.callback(s3.stop)
        stack.callback(s3.release_all)
        secured = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        stack.enter_context(environment(aws_settings(s3.port, s3.address)))
        stack.enter_context(environment(EMBEDDED_RAY | KEEPALIVE | secured))

        database = stack.enter_context(postgresql(server)).url.replace("://", "+asyncpg://")
        server.start(
            *(script("prefect"), "server", "start", "--host=0.0.0.0", "--no-ui"),
            PREFECT_SERVER_DATABASE_CONNECTION_URL=database,
            PREFECT_SERVER_SERVICES_SCHEDULER_ENABLED="false",  # so the time of day does not matter
            **LASTING_SERVER,
        )
        start_ray(
            *(head, script("ray"), "start", "--head", f"--node-ip-address={head.address}"),
            *("--num-cpus=0", "--include-dashboard=false"),
            f"--object-store-memory={OBJECT_STORE_BYTES}",
        )
        for node in nodes:
            join_ray(node)

        prefect = Prefect(f"http://{server.address}:4200", head.log)
        stack.callback(prefect.api.close)
        prefect.get("/health")
        prefect.prefect("work-pool", "create", WORK_POOL, "--type=process")
        head.start(
            *(script("gridmargin"), "up", "--worker-only"),
            PREFECT_API_URL="http://prefect:4200/api",
            GRIDMARGIN_RAY_ADDRESS=RAY_ADDRESS,
            **WORKER,
        )
        prefect.prefect("deploy", "--name=retrain", cwd=ROOT)
        write_small_study(head.folder / "study")
        yield Cluster(prefect, s3, store_host, head, nodes)


@pytest.fixture(scope="module")
def quiet_night(cluster):
    """A night with no fault. It waits a moment for GPUs, which never come."""
    store = Store(f"s3://{BUCKET}/quiet-night")
    run = cluster.retrain(store, '--job-variable=env={"GRIDMARGIN_GPU_WAIT_MINUTES": "0.01"}')
    run.ends_as("COMPLETED")
    return run, store


def test_each_host_has_its_own_name_and_folder_and_no_route_out(cluster):
    look = 'getent hosts "$(hostname)"; ip route show | cut -d" " -f1; ls -d "$0"/study || true'
    for host in (cluster.head, *cluster.nodes):
        seen = subprocess.check_output(host.command("sh", "-c", look, host.temp), text=True)
        study = [f"{host.temp}/study"] if host is cluster.head else []
        assert seen.split() == ["127.0.1.1", host.name, "192.0.2.0/24", *study]


def test_a_night_trains_across_two_hosts_on_cpus_when_no_gpu_comes(quiet_night):
    run, store = quiet_night
    assert [training["workers"] for training in trainings(store)] == [2]
    assert in_force(store).submodels.keys() == {"west"}
    assert run.has_warned("trained on CPUs")


def test_a_night_survives_two_lost_nodes_and_a_minute_without_its_store(cluster, quiet_night):
    s3, (first, second), store = cluster.s3, cluster.nodes, Store(f"s3://{BUCKET}/faults")
    # Each fault strikes while the store holds a write back, and so at the same point every time.
    shards = s3.hold(r"\.parquet", after=5)
    second_epoch = s3.hold(r"checkpoint\.safetensors", after=1)
    fourth_epoch = s3.hold(r"checkpoint\.safetensors", after=3)
    run = cluster.retrain(store)

    # A node loses power during the scenarios, and is started again.
    run.reaches(lambda: len(shards.held) == 2, "a shard on each node")
    assert first.processes(SCENARIO_WORKER)
    first.power_off()
    first.power_on()
    join_ray(first)
    shards.release()

    run.reaches(lambda: second_epoch.held, "the second epoch")
    with cluster.store_host.unplugged():
        second_epoch.release()
        time.sleep(60)

    # The other node loses power during training, and stays off.
    run.reaches(lambda: fourth_epoch.held, "the fourth epoch")
    assert [len(node.processes(TRAINER)) for node in cluster.nodes] == [1, 1]
    second.power_off()
    fourth_epoch.release()

    run.ends_as("COMPLETED")
    assert len(scenario_data(store)) == 20
    assert scenario_data(store) == scenario_data(quiet_night[1])
    assert [(t["workers"], t["resumed"]) for t in trainings(store)] == [(1, True)]
    disturbed, quiet = (in_force(s).submodels["west"].scores for s in (store, quiet_night[1]))
    assert disturbed["log_likelihood"] == pytest.approx(quiet["log_likelihood"], abs=0.1)
