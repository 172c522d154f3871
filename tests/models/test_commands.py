"""`gridmargin compare` and `gridmargin tune`, with as little work as will run."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import yaml

from gridmargin.common.errors import InputError
from gridmargin.common.model_settings import ModelSettings
from gridmargin.evaluation.compare import paper, run
from gridmargin.evaluation.compare.report import score_tables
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
        assert scores["without_outages"]["samples"] == models["paper"]["samples"]
        assert len(scores["reliability_pct"]) == 2
    assert models["default"]["samples"] == 3 * 96
    # Under these thresholds the true Ω is about a half, so a blind "secure" is 50 points off.
    assert 0 < models["default"]["omega_error_pts"] < min(30, models["kde"]["omega_error_pts"])
    assert models["default-retrain"]["train_samples"] < models["default"]["train_samples"]
    assert len(document["conditions"]["strong"]["paper"]) == 4
    links = re.findall(r'(?:src|href)="(.{22})', report.read_text(encoding="utf-8"))
    assert links == ["data:image/png;base64,"] * 4


@pytest.mark.slow  # twelve models
def test_compare_paper_sets_the_papers_experiment_beside_its_published_values(
    gridmargin, shared_ray, study, tmp_path, monkeypatch
):
    small = replace(run.PAPER, samples=1920, strong_wind_samples=1920, draws=20, most_steps=6)
    monkeypatch.setattr(run, "PAPER", small)
    report = tmp_path / "report.html"
    result = gridmargin("compare", study, "--paper", "--report", report, "--store", tmp_path)
    assert result.exit_code == 0, result.output
    assert re.search(r"paper +[\d.]+ ± [\d.]+ / .* 0.62 / 1.05 / 1.22", result.stdout)
    assert f"With only {8 * 96} test samples" in result.stdout
    assert "0.338, 0.376, 0.467" in report.read_text(encoding="utf-8")


def test_the_papers_split_and_the_noise_of_its_score():
    train, validation, test = paper.published_split(158)
    assert (len(train), len(validation), [*train, *validation, *test]) == (63, 32, [*range(158)])
    # The mean of |b| over the quantiles is √(2/π) × π/8 / √n for a perfect model.
    assert paper.perfect_reliability(2500)["mean"] == pytest.approx(31.3 / 50, rel=0.08)
    levels = np.random.default_rng(1).random((40, 1))
    alike, apart = (
        paper.reliability_standard_error({"conditional_level": levels.repeat(25, 0), "day": days})
        for days in (np.arange(1000) // 25, np.arange(1000))
    )
    assert alike[0] > 2 * apart[0]


def test_a_table_holds_only_models_that_were_scored_on_the_same_days():
    scores = {"train_samples": 9, "log_likelihood": 1, "reliability_pct": [1], "crps": [1]}
    scores |= {"energy_score": 1, "brier": 0, "without_outages": {"samples": 60}}
    models = {
        "default": scores | {"samples": 100, "scored_on_outages": True},
        "paper": scores | {"samples": 60, "scored_on_outages": False},
    }
    tables = [[row[0] for row in rows] for rows in score_tables(models).values()]
    assert tables == [["default"], ["default", "paper"]]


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
