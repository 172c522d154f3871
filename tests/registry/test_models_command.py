import json
from datetime import timedelta

import pytest

from gridmargin.evaluation.backtest.record import DayRecord, save_record
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from support.records import DAY, FILES, STUDY, fields, promoted


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path)


@pytest.fixture
def models(gridmargin, store):
    return lambda *words: gridmargin("models", *words, "--store", store.url)


def test_an_empty_store_says_what_to_type(models):
    assert "gridmargin retrain" in models("list").stdout
    assert json.loads(models("list", "--json").stdout) == {"versions": []}
    refusal = models("show")
    assert (refusal.exit_code, "gridmargin retrain" in refusal.stderr) == (2, True)


def test_rollback_and_promote_change_what_is_in_force_and_are_recorded(models, registry):
    first, second = promoted(registry), promoted(registry)

    def in_force():
        rows = json.loads(models("list", "--json").stdout)["versions"]
        return [row["version"] for row in rows if row["in_force"]]

    assert in_force() == [second]
    assert f"In force on {DAY}: {first}" in models("rollback", "--reason", "wrong file").stdout
    assert in_force() == [first]
    assert models("promote", second).exit_code == 0
    assert in_force() == [second]
    changes = json.loads(models("show", second, "--json").stdout)["changes"]
    assert [c["action"] for c in changes] == ["published", "promoted", "rolled-back", "promoted"]
    assert all(text in models("show").stdout for text in ("wrong file", "8.50", "east (0.7)"))


def test_show_gives_the_versions_backtests(models, registry):
    version = promoted(registry)
    scores = {"east": {"coverage_90": [0.875], "crps_to_persistence": 0.71}}
    record = DayRecord(
        study=STUDY,
        version=version,
        date=DAY,
        timezone="UTC",
        actuals=[],
        times=[],
        submodels={},
        scores=scores,
    )
    save_record(registry.store, record, plot=b"")
    assert json.loads(models("show", "--json").stdout)["backtests"] == {str(DAY): scores}
    assert f"{DAY} east 0.88 0.71" in " ".join(models("show").stdout.split())


def test_rollback_by_date_leaves_tomorrows_version(models, registry):
    first, _, tomorrows = (promoted(registry, day) for day in (DAY, DAY, DAY + timedelta(1)))
    models("rollback", "--date", DAY)
    assert registry.version_states(STUDY).promoted() == [first, tomorrows]


def test_the_last_version_is_withdrawn_only_by_force(models, registry):
    promoted(registry)
    assert models("rollback").exit_code == 2
    assert registry.in_force(STUDY, DAY)
    assert models("rollback", "--force").exit_code == 0
    assert registry.in_force(STUDY, DAY) is None


def test_a_rejected_version_is_promoted_only_by_force(models, registry):
    version = registry.publish(fields(), FILES).version
    registry.reject(STUDY, version, ["not calibrated"])
    refusal = models("promote", version)
    assert (refusal.exit_code, "not calibrated" in refusal.stderr) == (2, True)
    models("promote", version, "--force")
    assert registry.in_force(STUDY, DAY).version == version


def test_among_several_studies_a_version_or_the_option_picks_one(models, registry):
    promoted(registry)
    southern = promoted(registry, study="south")
    assert "--study" in models("show").stderr
    assert "of south" in models("show", southern).stdout
    assert southern in models("show", "--study", "south").stdout
    assert "no version ../x" in models("show", "../x", "--study", "south").stderr
    assert "no study called west" in models("list", "--study", "west").stderr


def test_a_dry_run_prunes_nothing(models, registry):
    oldest, *kept = (promoted(registry, DAY + timedelta(n)) for n in range(4))
    assert oldest in models("prune", "--keep", 3, "--dry-run").stdout
    assert registry.load(STUDY, oldest)
    models("prune", "--keep", 3)
    assert registry.version_states(STUDY).stored() == kept


def test_the_command_reads_s3_and_shows_no_secret(gridmargin, use_s3, moto_port):
    url = use_s3(moto_port)
    version = promoted(Registry(Store(url)))
    shown = gridmargin("models", "show", "--json", "--store", url)
    assert json.loads(shown.stdout)["version"] == version
    assert "test-secret" not in shown.output


def test_promote_by_date_takes_the_version_published_last_for_that_day(models, registry):
    withdrawn = promoted(registry)
    rejected = registry.publish(fields(), FILES).version
    registry.reject(STUDY, rejected, ["not calibrated"])
    registry.rollback(STUDY, withdrawn)  # the day's last change is not that of its last version
    promoted(registry, DAY + timedelta(1))
    assert "not calibrated" in models("promote", "--date", DAY).stderr
    assert registry.in_force(STUDY, DAY) is None
    models("promote", "--date", DAY, "--force")
    assert registry.in_force(STUDY, DAY).version == rejected
    assert "has no version for" in models("promote", "--date", DAY + timedelta(2)).stderr
    for words in ([], [withdrawn, "--date", DAY]):
        assert "either VERSION or --date" in models("promote", *words).stderr
