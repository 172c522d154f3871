"""Stage 2: draw days around the dispatch, and solve each of their intervals on Ray."""

from collections.abc import Callable

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import table
from ..infra.cluster import explaining_ray, node_resources, require_usable_nodes
from ..infra.runs.reporting import Progress
from ..infra.runs.run import Run, report_markdown, warnings_section
from ..infra.store.dataset import Dataset
from ..scenarios.plan import ScenarioPlan
from ..scenarios.planning import plan_scenarios
from ..scenarios.simulation import dataset_of, simulate_dataset
from ..study.inputs import DayInputs


@task(name="scenarios", task_run_name="scenarios", cache_policy=NO_CACHE, persist_result=False)
def simulate_scenarios(
    run: Run,
    inputs: DayInputs,
    samples: int | None,
    seed: int,
    on_last_shards: Callable[[Dataset], None],
) -> tuple[ScenarioPlan, Dataset]:
    """Draws the scenario days, and solves them on Ray in groups of days called shards.

    `on_last_shards` is called once, when every unfinished shard has a core. Cores then begin to
    fall idle, so training can start up.
    """
    progress = Progress("scenarios", run.study)
    plan = plan_scenarios(inputs, samples, seed)
    with explaining_ray("the check of its nodes"):
        require_usable_nodes(run.store, run.report_folder)
    dataset, days_done = dataset_of(plan, run.store, run.study), list[int]()
    cores = sum(int(node.get("CPU", 0)) for node in node_resources())
    last_from = plan.days - cores * max(map(len, dataset.shards.values()))

    def on_progress(done: int, total: int) -> None:
        if done >= last_from and not (days_done and days_done[-1] >= last_from):
            on_last_shards(dataset)
        days_done.append(done)
        progress.update(done / total, f"{done} of {total} days")

    simulate_dataset(plan, run.store, run.study, on_progress)
    summary = f"{plan.samples:,} samples in {plan.days} days"
    if days_done[0]:
        summary += f", {days_done[0]} days reused"
    report_markdown(
        run,
        "scenarios",
        f"Scenarios: {summary}",
        _error_section(plan),
        warnings_section(plan.warnings),
    )
    progress.finish(summary)
    return plan, dataset


def _error_section(plan: ScenarioPlan) -> str:
    if not plan.error_report:
        return "The forecast errors are as the study states them: it gives no history."
    header = ["source", "statistic", "history", "simulated"]
    rows = [[_cell(row[column]) for column in header] for row in plan.error_report]
    return f"### Forecast errors\n\n{table(header, rows)}"


def _cell(value: object) -> object:
    return f"{value:.3g}" if isinstance(value, float) else "–" if value is None else value
