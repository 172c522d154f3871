"""One Prefect server and worker, two Ray nodes and an S3 server, all on loopback."""

import secrets
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import pytest

from gridmargin.infra.embedded import EMBEDDED_RAY, environment, short_temp_folder
from gridmargin.infra.store.objects import Store
from support.faulty_s3 import FaultyS3
from support.object_stores import BUCKET, aws_settings
from support.prefect_site import Site
from support.processes import wait_for
from support.published import DAY
from support.ray_nodes import RayNodes
from support.small_study import TWO_SUBMODELS, write_small_study
from support.webhooks import webhook


@dataclass(frozen=True)
class World:
    s3: FaultyS3
    ray: RayNodes
    site: Site
    alarms: list[dict]

    def events_of(self, run):
        told = wait_for(lambda: [a for a in self.alarms if a["run_id"] == run.id], "the alarm")
        return [alarm["event"] for alarm in told]

    def retrain(self, study, store, **parameters):
        """Models this small would not pass the promotion checks, which are tested separately."""
        return self.site.start(
            study=study, date=str(DAY), store=store.url, gate=False, **parameters
        )


@pytest.fixture(scope="package")
def world(tmp_path_factory):
    with ExitStack() as stack:
        s3 = FaultyS3()
        stack.callback(s3.stop)
        secured = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
        stack.enter_context(environment(aws_settings(s3.port) | EMBEDDED_RAY | secured))
        url, alarms = stack.enter_context(webhook())
        ray = RayNodes(Path(stack.enter_context(short_temp_folder())))
        stack.callback(ray.stop)
        settings = {"GRIDMARGIN_RAY_ADDRESS": ray.address, "GRIDMARGIN_WEBHOOK_URL": url}
        site = stack.enter_context(Site(tmp_path_factory.mktemp("site"), **settings))
        ray.add()
        ray.add()
        site.wait_until_ready()
        yield World(s3, ray, site, alarms)


@pytest.fixture
def store(world):
    yield Store(f"s3://{BUCKET}/{uuid.uuid4().hex}")
    world.s3.release_all()
    world.site.cancel_all()  # or a failed test's run would fail the next test too


@pytest.fixture(scope="package")
def undisturbed(world, tmp_path_factory):
    """A run with no fault, started by Prefect's own command, and its store."""
    study = write_small_study(tmp_path_factory.mktemp("study"), submodels=TWO_SUBMODELS)
    store = Store(f"s3://{BUCKET}/undisturbed")
    run = world.site.run_deployment(study=study, date=DAY, store=store.url, gate="false")
    run.ends_as("COMPLETED")
    return run, store
