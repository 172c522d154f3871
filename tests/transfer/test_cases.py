"""Fixed cases: each folder has a study, and the answers of the bisection over pandapower."""

import json
from functools import cache
from pathlib import Path

import pytest
import yaml

from support.bisection import Bisection
from support.nets import load_file, solve_saved
from support.pandapower_grid import PandapowerGrid
from support.public_data import network_file

CASES = Path(__file__).parent / "cases"
FOLDERS = sorted(path.parent for path in CASES.glob("*/study.yaml"))
load_once = cache(load_file)


def read_case(folder):
    study = yaml.safe_load((folder / "study.yaml").read_text())
    name = study["network"]
    network = (folder / name).resolve() if name.startswith("../") else network_file(name)
    return study, network, json.loads((folder / "expected.json").read_text())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_the_ttc_is_the_bisections(folder):
    study, network, expected = read_case(folder)
    for name, answer in expected["flowgates"].items():
        found = solve_saved(load_once(network), study["flowgates"][name], **study["transfer"])
        limit = found.limit(0, 0)
        assert found.flow_mw[0, 0] == pytest.approx(answer["flow_mw"], abs=0.002)
        assert found.ttc_mw[0, 0] == pytest.approx(answer["ttc_mw"], abs=expected["tolerance_mw"])
        assert found.feasible[0, 0] == (answer["transfer_mw"] is not None)
        if found.feasible[0, 0]:
            assert found.transfer_mw[0, 0] == pytest.approx(answer["transfer_mw"], abs=0.05)
            assert (limit.kind, limit.contingency) == (answer["kind"], answer["contingency"])


def test_the_cases_reach_every_kind_of_limit_with_and_without_a_contingency():
    answers = [
        answer
        for folder in FOLDERS
        for answer in json.loads((folder / "expected.json").read_text())["flowgates"].values()
    ]
    reached = {(answer["kind"], bool(answer["contingency"])) for answer in answers}
    kinds = {(kind, lost) for kind in ("thermal", "voltage", "collapse") for lost in (False, True)}
    assert reached == kinds | {("active", False)}
    assert any((answer["transfer_mw"] or 0) < 0 for answer in answers)
    assert any(answer["transfer_mw"] is None for answer in answers)


@pytest.mark.parametrize(("case", "name"), [("case9-thermal", "n-1"), ("case14-all", "intact")])
def test_the_stored_answers_are_the_bisections(case, name):
    study, network, expected = read_case(CASES / case)
    answer = Bisection(PandapowerGrid(network), study["flowgates"][name], study["transfer"]).run()
    assert answer == pytest.approx(expected["flowgates"][name], abs=0.1)
