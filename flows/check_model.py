"""The flow that raises the alarm when an operating day has no model by its deadline."""

import datetime

from prefect import flow

from ..common.built_in import BUILT_IN_STUDY
from ..common.errors import GridmarginError
from ..grid.study import load_study
from ..infra.runs.run import begin_run
from ..infra.runs.webhook import on_crashed, on_no_model
from ..infra.store.registry import Registry

__all__ = ["check_model"]


@flow(name="check-model", persist_result=False, on_failure=[on_no_model], on_crashed=[on_crashed])
def check_model(
    study: str = BUILT_IN_STUDY, date: datetime.date | None = None, store: str | None = None
) -> str:
    """Fails unless the operating day has a sound, promoted version of its own.

    It stands apart from `retrain`, so that it also notices a run that hangs or never began.

    Args:
        study: The study file's path or URL, or new-england-39.
        date: The operating day. Default: tomorrow, in the study's time zone.
        store: A folder or s3://bucket/prefix. Default: the worker's GRIDMARGIN_STORE.
    """
    settings = load_study(study)
    run = begin_run(settings.name, settings.timezone, date, store)
    registry, name = Registry(run.store), run.study
    manifest = registry.in_force(name, run.day)
    if manifest is None or manifest.operating_day != run.day:
        fallback = f"Version {manifest.version} will serve" if manifest else "Nothing can serve"
        raise GridmarginError(f"{name} has no model for {run.day}. {fallback} in its place.")
    registry.load(name, manifest.version)  # checks every file against its hash
    return manifest.version
