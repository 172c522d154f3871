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
from support.object_stores import free_port, moto_server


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
    failed, may_pass = Event(), store_module._may_pass
    monkeypatch.setattr(store_module, "_may_pass", lambda error: failed.set() or may_pass(error))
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


def test_a_missing_bucket_is_the_users_fault(use_s3, moto_port):
    use_s3(moto_port)
    with pytest.raises(InputError, match="s3://no-such-bucket/x"):
        Store("s3://no-such-bucket/x").write("key", b"")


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
