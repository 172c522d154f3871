"""The built-in study with as few days and weights as a run allows."""

import shutil

import yaml

from gridmargin.study.loading import BUILT_IN_FOLDER

NAME = "small"
SAMPLES = 1920
MODEL = {"nfn_blocks": 1, "nfn_width": 16, "components": 2, "epochs": 6}
ONE_SUBMODEL = {"west": ["fg1", "fg2"]}
TWO_SUBMODELS = ONE_SUBMODEL | {"east": ["fg3"]}


def write_small_study(folder, **changes):
    shutil.copytree(BUILT_IN_FOLDER, folder, dirs_exist_ok=True)
    path = folder / "study.yaml"
    small = {
        "name": NAME,
        "submodels": ONE_SUBMODEL,
        "model": MODEL,
        "scenarios": {"samples": SAMPLES},
    }
    study = yaml.safe_load(path.read_text()) | small | changes
    path.write_text(yaml.safe_dump(study, sort_keys=False))
    return str(path)
