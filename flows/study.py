"""Reads the study. Every flow does this before its tasks, since the run is named after it."""

from datetime import UTC, datetime, timedelta
from functools import partial

from ..infra.runs.reporting import current_run, tell_of_wait
from ..study import Study, load_study
from ..study.dispatch.waiting import wait_for

# How long to wait for a study file that cannot be fetched. The longer wait is for a scheduled run
# with a deadline. The deadline itself cannot end this wait, because it is in the time zone that the
# study file gives. The values are judgements.
PATIENCE, NIGHTLY_PATIENCE = timedelta(minutes=5), timedelta(hours=2)


def read_study(reference: str, has_deadline: bool = False) -> Study:
    """Loads the study. Only a deployment's run, or one with a deadline, waits if it is missing."""
    _, flow_run = current_run()
    patience = NIGHTLY_PATIENCE if has_deadline and flow_run.auto_scheduled else PATIENCE
    until = datetime.now(UTC) + patience if has_deadline or flow_run.deployment_id else None
    return wait_for(partial(load_study, reference), until, partial(tell_of_wait, "study"))
