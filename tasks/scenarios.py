"""Stage 2: draw days around the dispatch, and solve each of their spots on Ray."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..grid.inputs import DayInputs
from ..grid.scenarios.plan import ScenarioPlan
from ..grid.scenarios.planning import plan_scenarios
from ..infra.cluster import explaining_ray, require_usable_nodes
from .artifacts import table
from .dataset import Dataset, simulate_dataset
from .job import Job
from .progress import Progress
from .report import report_markdown, warnings_section


@task(name="scenarios", cache_policy=NO_CACHE, persist_result=False)
def simulate_scenarios(
    job: Job, inputs: DayInputs, samples: int | None
) -> tuple[Dataset, list[str]]:
    """The data set, and the warnings about the history that it was learnt from."""
    progress = Progress("scenarios", job.study.name)
    plan = plan_scenarios(inputs, samples, job.seed)
    with explaining_ray("the check of its nodes"):
        require_usable_nodes(job.store, job.report_folder)
    days_done: list[int] = []

    def on_progress(done: int, total: int) -> None:
        days_done.append(done)
        progress.update(done / total, f"{done} of {total} days")

    dataset = simulate_dataset(plan, job.store, job.folder("datasets"), on_progress)
    summary = f"{plan.samples:,} samples in {plan.days} days"
    if days_done[0]:
        summary += f", {days_done[0]} days reused"
    report_markdown(
        job,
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
