"""Networks that were once refused, or given a wrong limit. Each expected.json says why."""

import json
from functools import reduce
from pathlib import Path

import pytest

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("faults/*/study.yaml"))


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_the_command_gives_the_right_answer(gridmargin, folder):
    expected = json.loads((folder / "expected.json").read_text())
    result = gridmargin("ttc", folder / "study.yaml", "--json")
    assert result.exit_code == expected.get("exit", 0), result.stderr
    for path, right in expected.get("expect", {}).items():
        found = reduce(dict.get, path.split("."), json.loads(result.stdout))
        close = isinstance(right, list)
        assert found == (pytest.approx(right[0], abs=right[1]) if close else right), path
    said = result.stderr.replace(str(folder), "").lower()
    assert all(word in said for word in expected.get("mentions", []))
