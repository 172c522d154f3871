"""Small but real versions, trained and published with no Ray or Prefect."""

from datetime import date
from functools import cache

from gridmargin.grid.inputs import load_inputs
from gridmargin.grid.scenarios.planning import plan_scenarios
from gridmargin.infra.store.manifest import MONITOR_FILE
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.models.monitor import fit_monitor
from gridmargin.models.training import fit
from support.simulated_days import simulate_days
from support.toy_days import small_settings

BUILT_IN = "new-england-39"
DAY = date(2026, 12, 22)  # tests that share a day share its training


def version_parts(study, day, train, validation, settings):
    """The manifest's fields and the files, for `publish`."""
    files, submodels = {MONITOR_FILE: fit_monitor(train).to_bytes()}, {}
    for number, (name, flowgates) in enumerate(study.submodels.items()):
        model = fit(settings, train.select(flowgates), validation.select(flowgates), seed=0)
        files[weights := f"weights-{number}.safetensors"] = model.weights()
        submodels[name] = {
            "flowgates": flowgates,
            "description": model.describe(),
            "weights": weights,
        }
    fields = {
        "study": study.name,
        "timezone": study.timezone,
        "operating_day": day,
        "seed": 0,
        "samples": train.samples + validation.samples,
        "gammas": {name: flowgate.gamma for name, flowgate in study.flowgates.items()},
        "submodels": submodels,
    }
    return fields, files


def publish(store, fields, files):
    """Puts a version in force, and returns its name."""
    registry = Registry(Store(store))
    version = registry.publish(fields, files).version
    registry.promote(fields["study"], version)
    return version


@cache
def small_version(study, day, days=16):
    inputs = load_inputs(study, day)
    plan = plan_scenarios(inputs)
    train, validation = simulate_days(plan, range(2, days)), simulate_days(plan, range(2))
    return version_parts(inputs.study, inputs.day, train, validation, small_settings(epochs=10))


def publish_small_version(store, study=BUILT_IN, day=None):
    """Takes some seconds the first time for each study and day. `day` defaults to tomorrow."""
    return publish(store, *small_version(str(study), day))
