"""Every flow's first step. It comes before the tasks, since the study names the run."""

from datetime import UTC, datetime, timedelta
from functools import partial

from ..infra.runs.reporting import current_run, tell_of_wait
from ..study import Study, load_study
from ..study.dispatch.waiting import wait_for

# A deadline is in the study's time zone, so it cannot end the wait for the study itself.
PATIENCE, NIGHTLY_PATIENCE = timedelta(minutes=5), timedelta(hours=2)


def read_study(reference: str, has_deadline: bool = False) -> Study:
    """A deployment's run, or one with a deadline, waits for a study that cannot be fetched."""
    _, flow_run = current_run()
    patience = NIGHTLY_PATIENCE if has_deadline and flow_run.auto_scheduled else PATIENCE
    until = datetime.now(UTC) + patience if has_deadline or flow_run.deployment_id else None
    return wait_for(partial(load_study, reference), until, partial(tell_of_wait, "study"))
