"""One Ray and one Prefect server for the whole test session, each started when first needed."""

import atexit
import os
import shutil
import tempfile

import pytest

from gridmargin.infra.embedded import NO_TELEMETRY, ray_cluster, starting_prefect

# Test modules import Prefect while they are collected, before any fixture runs. No test may
# reach the developer's own server, cluster, store or webhook.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "GRIDMARGIN_"))]:
    del os.environ[name]
os.environ.update(NO_TELEMETRY, PREFECT_HOME=tempfile.mkdtemp(prefix="gridmargin-tests-"))
atexit.register(shutil.rmtree, os.environ["PREFECT_HOME"], ignore_errors=True)


@pytest.fixture(scope="session")
def shared_ray():
    with ray_cluster():
        yield


@pytest.fixture(scope="session")
def shared_prefect():
    with starting_prefect() as wait_until_ready:
        wait_until_ready()
        yield os.environ["PREFECT_API_URL"]
