"""Stage 2: draw days around the dispatch, and solve each of their intervals on Ray."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import table
from ..grid.inputs import DayInputs
from ..grid.scenarios.plan import ScenarioPlan
from ..grid.scenarios.planning import plan_scenarios
from ..grid.scenarios.simulation import simulate_dataset
from ..infra.cluster import explaining_ray, require_usable_nodes
from ..infra.runs.progress import Progress
from ..infra.runs.report import report_markdown, warnings_section
from ..infra.runs.run import Run
from ..infra.store.dataset import Dataset


@task(name="scenarios", task_run_name="scenarios", cache_policy=NO_CACHE, persist_result=False)
def simulate_scenarios(
    run: Run, inputs: DayInputs, samples: int | None, seed: int
) -> tuple[Dataset, list[str]]:
    """The data set, and the warnings about the history that it was learnt from."""
    progress = Progress("scenarios", run.study)
    plan = plan_scenarios(inputs, samples, seed)
    with explaining_ray("the check of its nodes"):
        require_usable_nodes(run.store, run.report_folder)
    days_done: list[int] = []

    def on_progress(done: int, total: int) -> None:
        days_done.append(done)
        progress.update(done / total, f"{done} of {total} days")

    dataset = simulate_dataset(plan, run.store, run.study, on_progress)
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
    return dataset, plan.warnings


def _error_section(plan: ScenarioPlan) -> str:
    if not plan.error_report:
        return "The forecast errors are as the study states them: it gives no history."
    header = ["source", "statistic", "history", "simulated"]
    rows = [[_cell(row[column]) for column in header] for row in plan.error_report]
    return f"### Forecast errors\n\n{table(header, rows)}"


def _cell(value: object) -> object:
    return f"{value:.3g}" if isinstance(value, float) else "–" if value is None else value
