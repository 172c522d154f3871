"""A Ray cluster of several nodes on loopback. The tests' own process never joins it."""

import json
import re
import subprocess
import sys
import uuid

from gridmargin.infra.embedded import OBJECT_STORE_BYTES, ray_home
from support.object_stores import free_port
from support.processes import MARK, PATIENCE_SECONDS, kill, marked, running

SCENARIO_WORKER = "ray::_simulate_shard"
TRAINER = "ray::RayTrainWorker"
CONTROLLER = "ray::TrainController"
KEEPER = f"""
import json, os, sys
from ray.cluster_utils import Cluster
cluster = Cluster(shutdown_at_exit=False)
for line in sys.stdin:
    os.environ["{MARK}"], options = json.loads(line)
    cluster.add_node(**options)
    print("added", flush=True)
"""
REPORT = """
import json, sys, ray
ray.init(sys.argv[1], logging_level="ERROR", log_to_driver=False)
print(json.dumps([ray.cluster_resources(), ray.available_resources()]))
"""


class RayNodes:
    """A node is known by the mark that its processes carry. The first is the head."""

    def __init__(self, folder):
        port = free_port()
        self.address, self.nodes = f"127.0.0.1:{port}", []
        self._head = {"gcs_server_port": port, "include_dashboard": False}
        self._keeper = subprocess.Popen(
            [sys.executable, "-c", KEEPER],
            env=marked("keeper") | ray_home(folder) | {"RAY_TMPDIR": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def add(self, cpus=1, gpus=0):
        options = {"num_cpus": cpus, "num_gpus": gpus, "object_store_memory": OBJECT_STORE_BYTES}
        options |= {} if self.nodes else self._head
        self.nodes.append(node := uuid.uuid4().hex)
        print(json.dumps([node, options]), file=self._keeper.stdin, flush=True)
        assert "added\n" in self._keeper.stdout, "the node did not start"
        return node

    def lose(self, node):
        """As if its power were cut."""
        self.nodes.remove(node)
        while processes := running(node):
            kill(processes)

    def processes(self, title):
        return [process for node in self.nodes for process in running(node, title)]

    def resources(self):
        """All that the cluster believes it has, and what of it is free."""
        command = [sys.executable, "-c", REPORT, self.address]
        output = subprocess.check_output(command, text=True, timeout=PATIENCE_SECONDS)
        # Ray prints its own news there too, such as the loss of a node.
        return json.loads(re.search(r'\[\{".*\}\]', output)[0])

    def taken(self):
        """The CPUs and GPUs that are in use."""
        total, free = self.resources()
        return sum(total.get(kind, 0) - free.get(kind, 0) for kind in ("CPU", "GPU"))

    def stop(self):
        with self._keeper:
            self._keeper.kill()
        for node in list(self.nodes):
            self.lose(node)
