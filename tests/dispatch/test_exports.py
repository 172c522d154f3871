"""Operators' layouts with made-up numbers, through `check`. Each folder says what it stands for."""

import json
import shutil
from functools import cache, reduce
from pathlib import Path

import pytest
import yaml
from click.testing import CliRunner

from gridmargin.cli.main import main
from gridmargin.study import inputs
from support.public_data import network_file

CASES = sorted((Path(__file__).parent / "exports").iterdir())
load_network_once = cache(inputs.load_network)


def field(answer, key):
    return len(answer) if key == "#" else answer[int(key) if isinstance(answer, list) else key]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_an_export_is_read_right(case, tmp_path, monkeypatch):
    monkeypatch.setattr(inputs, "load_network", load_network_once)
    shutil.copytree(case, tmp_path, dirs_exist_ok=True)
    path, expected = tmp_path / "study.yaml", json.loads((case / "expected.json").read_text())
    study = yaml.safe_load(path.read_bytes()) | {"network": str(network_file("matpower:case39"))}

    def check():
        path.write_text(yaml.safe_dump(study))
        return CliRunner().invoke(main, ["check", str(path), "--date", expected["date"], "--json"])

    if "refusal" in expected:
        refused = check()
        assert refused.exit_code == 2
        assert all(f"`{setting}" in refused.stderr for setting in expected["refusal"])
        study["dispatch"]["load"] |= expected["settled_by"]
    done = check()
    assert done.exit_code == 0, done.output or done.exception
    for key, right in expected["expect"].items():
        found = reduce(field, key.split("."), json.loads(done.stdout))
        assert found == (pytest.approx(right[0], abs=right[1]) if type(right) is list else right)
    assert all(words in done.stderr for words in expected.get("mentions", []))
