"""What a run of the small study has left in its store."""

import json
from datetime import date

from gridmargin.infra.store.registry import Registry
from support.small_study import NAME

DAY = date(2026, 6, 1)


def in_force(store):
    """The day's manifest, once every file of its version has matched its hash."""
    registry = Registry(store)
    return registry.load(NAME, registry.in_force(NAME, DAY).version)[0]


def scenario_data(store):
    return {key: store.read(key) for key in store.list(in_force(store).dataset)}


def weights(store, submodel):
    manifest = in_force(store)
    return manifest.files[manifest.submodels[submodel].weights]


def trainings(store):
    """How each finished sub-model was trained."""
    keys = [key for key in store.list(f"{NAME}/checkpoints") if key.endswith("result.json")]
    return [json.loads(store.read(key))["training"] for key in keys]


def copy(source, target, folder):
    """Lets a run begin where another has been, to save time."""
    for key in source.list(f"{NAME}/{folder}"):
        target.write(key, source.read(key))
