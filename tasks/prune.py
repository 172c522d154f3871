"""Removes a study's old days from the store."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import bullets
from ..infra.runs.reporting import Progress, show_markdown
from ..infra.store.objects import Store
from ..infra.store.pruning import plan_pruning, prune
from ..infra.store.registry import Registry

# The report in Prefect's UI lists at most this many removed items. The value is a judgement.
MOST_SHOWN = 100


@task(name="prune", task_run_name="prune", cache_policy=NO_CACHE, persist_result=False)
def prune_study(store: Store, study: str, keep: int, keep_history: int | None) -> list[str]:
    progress, registry = Progress("prune"), Registry(store)
    pruning = plan_pruning(registry, study, keep, history_days=keep_history)
    prune(registry, study, pruning)
    removed = pruning.folders + pruning.history
    summary = (
        f"Removed {len(pruning.versions)} versions, and {len(removed)} folders and files in all"
    )
    show_markdown(study, "pruning", f"**{summary}**\n\n{bullets(removed[:MOST_SHOWN])}", summary)
    progress.finish(summary)
    return removed
