import os
import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from gridmargin.common.errors import InputError
from gridmargin.infra.store import objects as store_module
from gridmargin.infra.store.layout import safe_name
from gridmargin.infra.store.objects import Store, StoreError
from gridmargin.infra.store.registry import Registry
from support.faulty_s3 import FaultyS3
from support.object_stores import free_port, moto_server
from support.records import DAY, promoted


def test_keys_are_written_listed_and_removed_by_whole_folder_names(store):
    for key in ("a/1", "a/deep/2", "ab/3"):
        store.write(key, key.encode())
    assert store.read("a/deep/2") == b"a/deep/2"
    assert store.list("a") == ["a/1", "a/deep/2"]
    assert store.folders() == ["a", "ab"]
    store.remove("a")
    store.remove("never/there")
    assert store.list() == ["ab/3"]
    assert store.exists("ab/3")
    assert not store.exists("a/1")
    assert store.list("a") == store.folders("a") == []
    with pytest.raises(FileNotFoundError):
        store.read("a/1")


def test_a_pickled_copy_and_the_original_see_each_others_writes(store):
    store.write("a/1", b"")
    assert store.list("a") == ["a/1"]
    pickled = pickle.dumps(store)
    pickle.loads(pickled).write("a/2", b"")
    assert store.list("a") == ["a/1", "a/2"]
    assert b"test-secret" not in pickled


def test_a_full_disk_leaves_the_old_content(tmp_path, monkeypatch):
    store = Store(tmp_path)
    store.write("key", b"old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(StoreError, match="No space left"):
        store.write("key", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"key": b"old"}


def test_a_write_waits_for_s3_to_come_back(use_s3, monkeypatch):
    failed, is_transient = Event(), store_module._is_transient
    monkeypatch.setattr(
        store_module, "_is_transient", lambda error: failed.set() or is_transient(error)
    )
    with moto_server(port := free_port()):
        store = Store(use_s3(port))
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(store.write, "key", b"late")
        assert failed.wait(120)
        with moto_server(port):
            writing.result()
            assert store.read("key") == b"late"


@pytest.mark.parametrize("call", ["read", "exists", "list", "folders", "remove"])
def test_an_outage_is_never_taken_for_an_absent_key(use_s3, call):
    with moto_server(port := free_port()):
        store = Store(use_s3(port), patience_seconds=0)
    with pytest.raises(StoreError, match="not available"):
        getattr(store, call)("key")


@pytest.mark.parametrize("call", ["read", "list", "folders", "remove", "write"])
def test_a_missing_bucket_is_the_users_fault_and_no_empty_store(use_s3, moto_port, call):
    use_s3(moto_port)
    with pytest.raises(InputError, match="s3://no-such-bucket/x: there is no such bucket"):
        getattr(Store("s3://no-such-bucket/x"), call)("key", *[b""] * (call == "write"))


@pytest.mark.parametrize("call", ["list", "folders"])
def test_a_folder_that_cannot_be_read_is_not_an_empty_one(tmp_path, monkeypatch, call):
    store = Store(tmp_path)
    store.write("a/b/1", b"")

    def stale(_):
        raise OSError(116, "Stale file handle")

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="Stale file handle"):
        patch.setattr(os, "scandir", stale)
        getattr(store, call)("a")


def test_a_listing_can_start_after_a_key(store):
    for key in ("a/1", "a/2", "a/3", "b/1"):
        store.write(key, b"")
    assert store.list("a", after="a/1") == ["a/2", "a/3"]


def test_a_listing_has_every_page(use_s3, moto_port, monkeypatch):
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "2")
    store, keys = Store(use_s3(moto_port)), [f"a/{n}" for n in range(6)]
    for key in keys:
        store.write(key, b"")
    assert store.list("a") == keys
    assert store.list("a", after="a/0") == keys[1:]


@pytest.fixture
def s3():
    yield (server := FaultyS3())
    server.stop()


def test_deletes_that_s3_refuses_fail_the_prune(s3, use_s3, gridmargin):
    store = Store(use_s3(s3.port))
    oldest, *_ = [promoted(Registry(store), DAY.replace(day=day)) for day in (1, 2, 3)]
    s3.refuses_deletes = True
    refused = gridmargin("models", "prune", "--keep", 0, "--store", store.url)
    assert (refused.exit_code, refused.stdout) == (1, "")
    assert "refused to delete" in refused.stderr
    s3.refuses_deletes = False
    assert oldest in gridmargin("models", "prune", "--keep", 0, "--store", store.url).stdout


@pytest.mark.parametrize("refusal", [(403, "InvalidAccessKeyId"), (400, "InvalidToken")])
def test_rotated_credentials_are_picked_up(s3, use_s3, monkeypatch, tmp_path, refusal):
    store, file = Store(use_s3(s3.port), 0), tmp_path / "credentials"
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(file))
    file.write_text("[default]\naws_access_key_id = first\naws_secret_access_key = x")
    store.write("key", b"kept")
    s3.revoked["first"] = refusal
    with pytest.raises(StoreError, match="not available"):
        store.read("key")
    file.write_text(file.read_text().replace("first", "second"))
    assert store.read("key") == b"kept"


def test_a_file_is_not_a_store(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="must be a folder"):
        Store(tmp_path / "file").write("key", b"")


@pytest.mark.parametrize(
    "url", ["s3://me:hunter2@bucket/x", "s3://bucket/x?key=hunter2", "ftp://me:hunter2@x", "s3://"]
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(InputError) as refusal:
        Store(url)
    assert "hunter2" not in str(refusal.value)


def test_the_default_is_the_setting_or_a_local_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("GRIDMARGIN_STORE", raising=False)
    assert Store().url == str(tmp_path / "gridmargin-store")
    monkeypatch.setenv("GRIDMARGIN_STORE", "s3://bucket/prefix/")
    assert Store().url == "s3://bucket/prefix"


@given(st.text(), st.text())
def test_safe_names_are_distinct_single_parts(one, other):
    assume(one != other)
    assert safe_name(one) != safe_name(other)
    assert "/" not in safe_name(one)
    assert safe_name(one)[0] != "."
