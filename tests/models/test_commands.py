"""`gridmargin compare` and `gridmargin tune`, with as little work as will run."""

import json
import re

import pytest
import yaml

from gridmargin.common.errors import InputError
from gridmargin.common.model_settings import ModelSettings
from gridmargin.evaluation.compare import run
from gridmargin.evaluation.compare.run import list_entries
from gridmargin.evaluation.tune import GRID, Budget, choose_candidates
from gridmargin.models.networks.base import Shape

SHAPE = Shape(features=100, flowgates=3, intervals=96, samples=10_000)
SMALL_STUDY = {
    "transfer": {"limits": ["thermal"]},
    "scenarios": {"samples": 1920},
    "model": {"nfn_width": 16, "nfn_blocks": 1, "batch_size": 128},
}


@pytest.fixture
def study(gridmargin, tmp_path):
    gridmargin("init", tmp_path / "study")
    path = tmp_path / "study" / "study.yaml"
    document = yaml.safe_load(path.read_text(encoding="utf-8")) | SMALL_STUDY
    del document["submodels"], document["flowgates"]["fg2"]
    path.write_text(yaml.safe_dump(document), encoding="utf-8")
    return path


@pytest.mark.slow  # seventeen models
def test_compare_scores_every_model_and_writes_one_page(
    gridmargin, shared_ray, study, tmp_path, monkeypatch
):
    pytest.importorskip("zuko")
    monkeypatch.setattr(run, "QUICK", run.Effort(2016, 250, 1920, 4, draws=20, most_steps=6))
    report = tmp_path / "report.html"
    result = gridmargin(
        "compare", study, "--quick", "--json", "--report", report, "--store", tmp_path
    )
    assert result.exit_code == 0, result.output
    document = json.loads(result.stdout)
    models = document["models"]
    peers = {"default", "gaussian-mixture", "zuko-nsf", "persistence", "kde", "dan-nfn"}
    assert models.keys() > {"paper", "independent", "clayton-0.5", "frank-fitted", *peers}
    for scores in models.values():
        assert scores["samples"] == 3 * 96
        assert len(scores["reliability_pct"]) == 2
    # Under these thresholds the true Ω is about a half, so a blind "secure" is 50 points off.
    assert 0 < models["default"]["omega_error_pts"] < min(30, models["kde"]["omega_error_pts"])
    assert models["default-retrain"]["train_samples"] < models["default"]["train_samples"]
    assert len(document["conditions"]["strong"]["paper"]) == 4
    links = re.findall(r'(?:src|href)="(.{22})', report.read_text(encoding="utf-8"))
    assert links == ["data:image/png;base64,"] * 4


def test_peers_share_the_preset_under_the_studys_own_sizes():
    entries = list_entries(ModelSettings(nfn_width=20), None, None, run.FULL_SIZES)
    sizes = {entry.name: (entry.settings.nfn_width, entry.settings.batch_size) for entry in entries}
    assert sizes["default"] == sizes["zuko-nsf"] == sizes["paper-dense"] == (20, 768)
    assert sizes["paper"][0] == ModelSettings(kind="paper").nfn_width


def test_tune_prints_a_section_that_the_study_accepts(gridmargin, shared_ray, study, tmp_path):
    result = gridmargin("tune", study, "--trials", 3, "--max-steps", 24, "--store", tmp_path)
    assert result.exit_code == 0, result.output
    table, section = result.stdout.split("\n\n")
    header, _, *rows = (row.split() for row in table.splitlines())
    model = yaml.safe_load(section)["model"]
    assert len(rows) == 3
    assert [str(model[key]) for key in header[:3]] == rows[0][:3]
    assert float(rows[0][3]) == max(float(row[3]) for row in rows)
    study.write_text(yaml.safe_dump(yaml.safe_load(study.read_text()) | {"model": model}))
    assert gridmargin("check", study).exit_code == 0


def test_candidates_start_from_the_study_and_come_from_the_grid():
    settings = ModelSettings(kind="paper", nfn_width=20)
    own, *others = choose_candidates(settings, SHAPE, Budget(6, 1, 10**6), seed=0)
    assert own["nfn_width"] == 20
    assert len({tuple(sizes.values()) for sizes in others}) == 5
    assert all(sizes[key] in GRID[key] for sizes in others for key in GRID)
    assert all(sizes["jdan_width"] < 128 for sizes in others)  # those have too many weights


def test_a_model_with_no_sizes_cannot_be_tuned():
    with pytest.raises(InputError, match="no sizes to search"):
        choose_candidates(ModelSettings(kind="kde"), SHAPE, Budget(6, 1, 10**6), seed=0)
