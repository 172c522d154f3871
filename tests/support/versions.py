"""Small but real versions, trained and published with no Ray or Prefect."""

from datetime import date
from functools import cache

from gridmargin.evaluation.publishing import grid_file
from gridmargin.infra.store.manifest import GRID_FILE, OUTLOOK_FILE, REMEDIES_FILE
from gridmargin.infra.store.objects import Store
from gridmargin.infra.store.registry import Registry
from gridmargin.models.training import fit
from gridmargin.scenarios.outlook.days import solve_all_days, summarise_outlook
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support.simulated_days import simulate_days
from support.toy_days import small_settings

BUILT_IN = "new-england-39"
DAY = date(2026, 12, 22)  # tests that share a day share its training


def version_parts(inputs, plan, train, validation, settings, seed=0):
    """The manifest's fields and the files, for `publish`."""
    study, day = inputs.study, inputs.day
    files, submodels = {GRID_FILE: grid_file(inputs, plan, train).to_bytes()}, {}
    if inputs.remedies:
        files[REMEDIES_FILE] = inputs.remedies.to_bytes()
    train, validation = train.at(*plan.leads), validation.at(*plan.leads)
    for number, (name, flowgates) in enumerate(study.submodels.items()):
        model = fit(settings, train.select(flowgates), validation.select(flowgates), seed=seed)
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
        "seed": seed,
        "horizons": [15 * lead for lead in plan.leads],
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
def small_version(study, day, days=70, kind="default"):
    inputs = load_inputs(study, day)
    inputs.study.model = settings = small_settings(kind, epochs=4, batch_size=128)
    plan = plan_scenarios(inputs)
    train, validation = (
        simulate_days(plan, [d for d in range(10, days) if d % 10 != 4]),
        simulate_days(plan, range(10)),
    )
    return version_parts(inputs, plan, train, validation, settings)


def publish_small_version(store, study=BUILT_IN, day=None):
    """Takes some seconds the first time for each study and day. `day` defaults to tomorrow."""
    return publish(store, *small_version(str(study), day))


@cache
def outlook_file(study, day):
    """To be added to a version's files. Its outlook is of 20 simulated days."""
    inputs = load_inputs(study, day)
    plan = plan_scenarios(inputs, 20 * len(inputs.times))
    return {OUTLOOK_FILE: summarise_outlook(inputs.study, plan, solve_all_days(plan)).to_bytes()}
