"""The daily flow: how good yesterday's model was on the day itself."""

import datetime
from typing import Any

from prefect import State, flow
from prefect.states import Completed

from ..common.built_in import BUILT_IN_STUDY
from ..evaluation.backtest.run import choose_versions
from ..infra.runs.reporting import name_run
from ..infra.runs.run import due_day, lasting_store
from ..infra.runs.supervision import flow_options, raise_alarm, supervised
from ..tasks.backtest import report_backtest, score_day
from .study import read_study

__all__ = ["backtest"]


@flow(name="backtest", **flow_options())
def backtest(
    study: str = BUILT_IN_STUDY,
    date: datetime.date | None = None,
    until: datetime.date | None = None,
    store: str | None = None,
) -> State[dict[str, Any]]:
    """Replays real days through the power flow, and scores the versions that were in force.

    The run completes in a state named Drift, with an alarm, if the scores have drifted.

    Args:
        study: The study file's path or URL, or new-england-39.
        date: The first day to score. Default: the day before the run was due.
        until: The last day to score. Default: the first.
        store: A folder or s3://bucket/prefix. Default: the worker's GRIDMARGIN_STORE.
    """
    with supervised():
        settings, place = read_study(study), lasting_store(store)
        date = date or due_day(settings.timezone) - datetime.timedelta(days=1)
        versions = choose_versions(place, settings, date, until)
        name_run(settings.name, max(versions))
        records = [score_day(place, study, day, version) for day, version in versions.items()]
        result = report_backtest(place, records)
        if result["drift"]:
            raise_alarm("drift", message := " ".join(result["drift"]))
            return Completed(name="Drift", message=message, data=result)
        return Completed(data=result)
