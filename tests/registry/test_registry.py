import json
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from itertools import count
from threading import Barrier

import pytest

from gridmargin.common.errors import InputError
from gridmargin.infra.store.layout import safe_name
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.pruning import plan_pruning, prune
from gridmargin.infra.store.records import UnusableVersionError
from gridmargin.infra.store.registry import Registry, version_folder
from support.records import DAY, FILES, STUDY, fields, promoted

ONE_DAY = timedelta(days=1)


class Hooked(Store):
    """Calls `before_write` ahead of each write."""

    def __init__(self, store, before_write):
        super().__init__(store.url)
        self.fs = store.fs  # a new S3 client is slow to make
        self.before_write = before_write

    def write(self, key, content):
        self.before_write()
        super().write(key, content)


def test_a_version_is_in_force_only_once_promoted(registry):
    manifest = registry.publish(fields(), FILES)
    assert registry.in_force(STUDY, DAY) is None
    registry.promote(STUDY, manifest.version)
    assert registry.in_force(STUDY, DAY) == manifest
    assert registry.load(STUDY, manifest.version) == (manifest, FILES)
    assert registry.studies() == [STUDY]


def test_a_version_serves_its_own_day_and_later_days_that_have_none(registry):
    tomorrows = promoted(registry, DAY + ONE_DAY)
    todays = promoted(registry, DAY)
    version_states = registry.version_states(STUDY)
    served = [version_states.in_force(DAY + n * ONE_DAY) for n in (-1, 0, 1, 9)]
    assert served == [None, todays, tomorrows, tomorrows]


def test_a_rejected_version_is_kept_with_its_reasons(registry):
    good = promoted(registry)
    bad = registry.publish(fields(), FILES).version
    registry.reject(STUDY, bad, ["not calibrated", "loses to persistence"])
    assert registry.in_force(STUDY, DAY).version == good
    assert registry.load(STUDY, bad)[1] == FILES
    assert registry.changes(STUDY, bad)[-1].reasons == ["not calibrated", "loses to persistence"]


def test_rollbacks_walk_back_through_the_promotions(registry):
    versions = [promoted(registry, day) for day in (DAY - ONE_DAY, DAY, DAY)]
    for withdrawn, next_in_force in ((2, 1), (1, 0)):
        registry.rollback(STUDY, versions[withdrawn])
        assert registry.in_force(STUDY, DAY).version == versions[next_in_force]
    with pytest.raises(InputError, match="nothing to roll back"):
        registry.rollback(STUDY, versions[2])
    registry.promote(STUDY, versions[2])
    assert registry.in_force(STUDY, DAY).version == versions[2]


def test_a_version_that_lacks_a_submodel_is_not_published(registry):
    with pytest.raises(ValueError, match="west lacks its weights"):
        registry.publish(fields(), {"east.safetensors": b"east"})
    assert registry.store.list() == []


@pytest.mark.parametrize("store", ["folder"], indirect=True)
@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("west.safetensors", lambda content: content + b"!", "does not match its hash"),
        ("west.safetensors", None, "is gone"),
        ("manifest.json", lambda content: content[:50], "damaged"),
        ("manifest.json", lambda content: content.replace(b"0.7", b"0.9"), "checksum"),
        ("manifest.json", lambda _: json.dumps({"format_version": 2}).encode(), "upgrade"),
    ],
)
def test_a_damaged_version_is_neither_loaded_nor_promoted(registry, name, damage, message):
    version = registry.publish(fields(), FILES).version
    key = f"{version_folder(STUDY, version)}/{name}"
    if damage:
        registry.store.write(key, damage(registry.store.read(key)))
    else:
        registry.store.remove(key)
    for use in (registry.load, registry.promote):
        with pytest.raises(UnusableVersionError, match=message):
            use(STUDY, version)
    assert registry.in_force(STUDY, DAY) is None


def test_a_publish_interrupted_at_each_write_leaves_readers_on_the_old_version(registry):
    old = promoted(registry)
    for allowed in count():
        writes = iter(range(allowed))
        try:
            new = promoted(Registry(Hooked(registry.store, writes.__next__)))
        except StopIteration:
            assert registry.in_force(STUDY, DAY).version == old
            for version in registry.version_states(STUDY).stored():
                assert registry.load(STUDY, version)[1] == FILES
        else:
            break
    assert allowed == len(FILES) + 3  # the manifest, "published" and "promoted"
    assert registry.in_force(STUDY, DAY).version == new


def test_rclone_does_ignore_conditional_writes(use_s3, rclone_port):
    store = Store(use_s3(rclone_port))
    store.write("key", b"first")
    store.fs.pipe_file(store.path("key"), b"second", mode="create")
    assert store.read("key") == b"second"


@pytest.mark.parametrize("store", ["folder", "moto", "rclone"], indirect=True)
@pytest.mark.parametrize("days_apart", [0, 1])
def test_two_publishers_in_lockstep_lose_nothing(registry, days_apart):
    # Both have read the record before either writes: the worst order for a lost update.
    together = Barrier(2, timeout=120)
    publishers = [Registry(Hooked(registry.store, together.wait)) for _ in range(2)]
    days = [DAY, DAY + days_apart * ONE_DAY]
    with ThreadPoolExecutor(2) as pool:
        versions = list(pool.map(promoted, publishers, days))
    assert registry.version_states(STUDY).states == dict.fromkeys(versions, "promoted")
    assert [registry.load(STUDY, version)[1] for version in versions] == [FILES, FILES]
    assert len(registry.changes(STUDY)) == 4
    winners = {reader.in_force(STUDY, days[1]).version for reader in (registry, *publishers)}
    assert len(winners) == 1
    registry.rollback(STUDY, *winners)
    assert {registry.in_force(STUDY, days[1]).version} == set(versions) - winners


def test_pruning_spares_what_is_in_force_its_fallback_and_the_future(registry):
    days = [DAY + n * ONE_DAY for n in (-30, -20, -10, 1)]
    versions = [promoted(registry, day) for day in days]
    root = safe_name(STUDY)
    for day in days:
        for kind in ("datasets", "checkpoints", "inputs", "reports"):
            registry.store.write(f"{root}/{kind}/{day}/key/file", b"")
    registry.store.write(f"{root}/versions/{days[0]}.unfinished/east.safetensors", b"")
    before = registry.store.list()
    assert plan_pruning(registry, STUDY, keep_days=4, now=DAY).folders == []

    prune(registry, STUDY, plan_pruning(registry, STUDY, keep_days=0, now=DAY))

    gone = set(before) - set(registry.store.list())
    assert gone == {key for key in before if f"/{days[0]}" in key}
    assert registry.version_states(STUDY).stored() == versions[1:]
    assert registry.changes(STUDY)[-1].action == "pruned"
    with pytest.raises(InputError, match="pruned"):
        registry.promote(STUDY, versions[0])
