"""The daily flow that keeps the store from growing."""

from typing import Annotated

from prefect import flow
from pydantic import Field

from ..common.built_in import BUILT_IN_STUDY
from ..infra.runs.reporting import name_run
from ..infra.runs.run import due_day, lasting_store
from ..infra.runs.supervision import flow_options, supervised
from ..infra.store.layout import FEWEST_HISTORY_DAYS, HISTORY_DAYS, KEEP_DAYS
from ..tasks.prune import prune_study
from .study import read_study

__all__ = ["prune"]


@flow(name="prune", **flow_options())
def prune(
    study: str = BUILT_IN_STUDY,
    store: str | None = None,
    keep: Annotated[int, Field(ge=0)] = KEEP_DAYS,
    keep_history: Annotated[int, Field(ge=FEWEST_HISTORY_DAYS)] | None = HISTORY_DAYS,
) -> list[str]:
    """Removes old days. Today, later days, the version in force and the one before it stay.

    Args:
        study: The study file's path or URL, or new-england-39.
        store: A folder or s3://bucket/prefix. Default: the worker's GRIDMARGIN_STORE.
        keep: How many of the store's newest operating days to keep.
        keep_history: For how many days to keep backtests, and the changes of pruned versions.
            With none, they stay for good.
    """
    with supervised():
        settings = read_study(study)
        name_run(settings.name, due_day(settings.timezone))
        return prune_study(lasting_store(store), settings.name, keep, keep_history)
