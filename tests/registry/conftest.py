import uuid

import pytest

from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from support.object_stores import BUCKET, aws_settings, free_port, moto_server, rclone_server


@pytest.fixture(scope="session")
def moto_port():
    with moto_server(port := free_port()):
        yield port


@pytest.fixture(scope="session")
def rclone_port(tmp_path_factory):
    with rclone_server(port := free_port(), tmp_path_factory.mktemp("rclone")):
        yield port


@pytest.fixture
def use_s3(monkeypatch):
    """Points the AWS settings at a port, and gives the URL of an empty store there."""

    def use(port):
        for name, value in aws_settings(port).items():
            monkeypatch.setenv(name, value)
        return f"s3://{BUCKET}/{uuid.uuid4().hex}"

    return use


@pytest.fixture(params=["folder", "moto"])
def store(request, tmp_path, use_s3):
    if request.param == "folder":
        return Store(tmp_path / "store")
    return Store(use_s3(request.getfixturevalue(f"{request.param}_port")))


@pytest.fixture
def registry(store):
    return Registry(store)
