"""The flow that raises the alarm when an operating day has no model by its deadline."""

import datetime

from prefect import flow

from ..common.built_in import BUILT_IN_STUDY
from ..common.clock import day_start
from ..infra.runs.reporting import current_run
from ..infra.runs.run import begin_run
from ..infra.runs.supervision import flow_options, supervised
from ..infra.store.registry import Registry
from .study import read_study

__all__ = ["check_model"]


@flow(name="check-model", **flow_options("no-model"))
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
    with supervised("no-model"):
        settings = read_study(study)
        run = begin_run(settings.name, settings.timezone, date, store)
        # After an outage, this check may itself run late, and after a late retrain. So a scheduled
        # check accepts only a version that was ready when the day began.
        by = day_start(run.day, settings.timezone) if current_run()[1].auto_scheduled else None
        return Registry(run.store).version_made_for(run.study, run.day, by)
