import json
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import count
from threading import Barrier

import pytest

from gridmargin.common.errors import GridmarginError, InputError
from gridmargin.infra.store.changes import OVERLAP, ChangeLog
from gridmargin.infra.store.layout import safe_name
from gridmargin.infra.store.objects import Store, StoreError
from gridmargin.infra.store.pruning import plan_pruning, prune
from gridmargin.infra.store.records import UnusableVersionError
from gridmargin.infra.store.registry import Registry, version_folder
from support.records import DAY, FILES, STUDY, fields, promoted

ONE_DAY = timedelta(days=1)


class Hooked(Store):
    """Calls `before_write` ahead of each write."""

    def __init__(self, store, before_write):
        super().__init__(store.url)
        self.backend = store.backend  # a new S3 client is slow to make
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


@pytest.mark.parametrize("store", ["folder"], indirect=True)
def test_a_days_own_version_must_have_come_in_time(registry):
    before, version = datetime.now(UTC), promoted(registry)
    assert registry.version_made_for(STUDY, DAY, by=datetime.now(UTC)) == version
    with pytest.raises(GridmarginError, match=f"had no model for {DAY} until"):
        registry.version_made_for(STUDY, DAY, by=before)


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
        ("manifest.json", lambda _: json.dumps({"format_version": 99}).encode(), "upgrade"),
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


def test_a_change_is_never_written_on_the_strength_of_an_empty_listing(registry, monkeypatch):
    version = promoted(registry)
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="vanished"):
        patch.setattr(registry.store, "list", lambda *_: [])
        ChangeLog(registry.store, STUDY).append("rolled-back", version)
    assert len(registry.changes(STUDY)) == 2


@pytest.mark.parametrize("store", ["folder"], indirect=True)
@pytest.mark.parametrize("overtaken_by", [1, OVERLAP - 1, OVERLAP, 3 * OVERLAP])
def test_a_follower_sees_the_change_of_a_slow_writer(registry, overtaken_by):
    first, *_ = [promoted(registry) for _ in range(OVERLAP)]
    follower, others = ChangeLog(registry.store, STUDY), list(range(overtaken_by))

    def overtake():
        while others:
            registry.publish(fields(DAY + others.pop() * ONE_DAY), FILES)
        follower.version_states()

    Registry(Hooked(registry.store, overtake)).rollback(STUDY, first)
    assert follower.version_states().states[first] == "rolled-back"
    assert follower.version_states() == registry.version_states(STUDY)


@pytest.mark.parametrize("store", ["folder"], indirect=True)
def test_a_follower_goes_back_with_a_store_that_was_restored(registry):
    versions = [promoted(registry) for _ in range(2 * OVERLAP)]
    follower = ChangeLog(registry.store, STUDY)
    assert follower.version_states().promoted() == versions
    for key in registry.store.list(f"{safe_name(STUDY)}/changes")[4:]:
        registry.store.remove(key)
    assert follower.version_states().promoted() == versions[:2]


def test_following_lists_only_the_end_of_the_record(registry, monkeypatch):
    version, folder = promoted(registry), f"{safe_name(STUDY)}/changes"
    writer, follower = ChangeLog(registry.store, STUDY), ChangeLog(registry.store, STUDY)
    for _ in range(2 * OVERLAP):
        writer.append("promoted", version)
    if registry.store.is_local:
        os.utime(registry.store.path(folder), (0, 0))
    follower.version_states()
    listings, whole = [], registry.store.list
    with monkeypatch.context() as patch:
        patch.setattr(registry.store, "list", lambda *a: listings.append(whole(*a)) or listings[-1])
        follower.version_states()
    assert [len(keys) for keys in listings] == ([] if registry.store.is_local else [OVERLAP])
    registry.rollback(STUDY, version)
    assert follower.version_states().promoted() == []


@pytest.mark.parametrize("store", ["folder"], indirect=True)
def test_history_goes_once_it_has_been_kept_so_long_after_the_pruning(registry):
    now = datetime.now(UTC).date()
    *old, fallback, serving = [promoted(registry, DAY + n * ONE_DAY) for n in range(5)]
    backtests = f"{safe_name(STUDY)}/backtests"
    recent = f"{backtests}/{serving}/{now + 50 * ONE_DAY}.json"
    for key in (f"{backtests}/{old[0]}/{DAY}.json", f"{backtests}/{serving}/{DAY}.png", recent):
        registry.store.write(key, b"")

    def prune_in(days):
        prune(registry, STUDY, plan_pruning(registry, STUDY, 0, now + days * ONE_DAY, 90))
        return set(registry.version_states(STUDY).states)

    assert prune_in(0) == prune_in(89) == {*old, fallback, serving}
    assert prune_in(92) == {old[-1], fallback, serving}  # the newest change always stays
    assert registry.store.list(backtests) == [recent]
    assert registry.store.folders(backtests) == [serving]
    assert registry.version_states(STUDY).serving_order(now) == [serving, fallback]
