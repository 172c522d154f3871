"""Every release must pass these with tests/fixtures/ unchanged. A new format adds a folder."""

import json

import pandas as pd
import pytest

from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.online import Assessor
from support import ROOT

pytestmark = pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests" / "fixtures").glob("format-*")), ids=lambda path: path.name
)


def test_stored_versions_give_the_answers_that_they_always_gave(folder):
    expected = json.loads((folder / "answers.json").read_text(encoding="utf-8"))["assessments"]
    answers = Assessor(folder / "store").assess(folder / "states.csv")
    assert len({row["version"] for row in expected if row["omega"]}) > 1
    for answer, then in zip(answers, expected, strict=True):
        now = answer.to_dict()
        for field in ("time", "for_time", "version", "most_at_risk", "warning_codes"):
            assert now[field] == then[field]
        for flowgate, present in then.get("now", {}).items():
            assert now["now"][flowgate]["margin"] == pytest.approx(present["margin"], abs=1e-4)
        assert now["outages"] == then.get("outages", [])
        # A TTC is found to 0.02 MW, and where in that it ends may depend on the processor.
        close = 2e-3 if then.get("now") else 1e-6
        assert now["omega"] == pytest.approx(then["omega"], abs=close)
        for own, earlier in zip(now["horizons"], then.get("horizons", []), strict=False):
            assert own["omega"] == pytest.approx(earlier["omega"], abs=close)
        for flowgate, figures in then["margins"].items():
            assert {key: now["margins"][flowgate][key] for key in figures} == pytest.approx(
                figures, abs=max(close, 1e-4)
            )


def test_the_record_of_changes_still_reads(folder):
    registry = Registry(Store(folder / "store"))
    [study] = registry.studies()
    assert [change.action for change in registry.changes(study)] == ["published", "promoted"] * 2


def test_the_study_still_gives_the_measurements_that_its_versions_read(
    gridmargin, folder, tmp_path
):
    then = pd.read_csv(folder / "states.csv")
    day, out = then["time"][0][:10], tmp_path / "states.csv"
    assert gridmargin("replay", folder / "study.yaml", "--date", day, "--out", out).exit_code == 0
    reported_too = ("status:", "unit:", "switch:", "shunt:", "rating:")
    assert list(pd.read_csv(out)) == [name for name in then if not name.startswith(reported_too)]
