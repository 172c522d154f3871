"""The daily flow: how good yesterday's model was on the day itself."""

import datetime
from typing import Any

from prefect import State, flow
from prefect.states import Completed

from ..common.built_in import BUILT_IN_STUDY
from ..evaluation.backtest.run import choose_versions
from ..grid.study import load_study
from ..infra.runs.artifacts import name_run
from ..infra.runs.run import lasting_store
from ..infra.runs.webhook import on_crashed, on_failure
from ..tasks.backtest import report_backtest, score_day

__all__ = ["backtest"]


@flow(name="backtest", persist_result=False, on_failure=[on_failure], on_crashed=[on_crashed])
def backtest(
    study: str = BUILT_IN_STUDY,
    date: datetime.date | None = None,
    until: datetime.date | None = None,
    store: str | None = None,
) -> State[dict[str, Any]]:
    """Replays real days through the power flow, and scores the versions that were in force.

    The run completes in a state named Drift if the scores have drifted.

    Args:
        study: The study file's path or URL, or new-england-39.
        date: The first day to score. Default: yesterday, in the study's time zone.
        until: The last day to score. Default: the first.
        store: A folder or s3://bucket/prefix. Default: the worker's GRIDMARGIN_STORE.
    """
    settings, place = load_study(study), lasting_store(store)
    versions = choose_versions(place, settings, date, until)
    name_run(settings.name, max(versions))
    records = [score_day(place, study, day, version) for day, version in versions.items()]
    result = report_backtest(place, records)
    if result["drift"]:
        return Completed(name="Drift", message=" ".join(result["drift"]), data=result)
    return Completed(data=result)
