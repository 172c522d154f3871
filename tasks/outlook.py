"""After validation: the operating day's outlook, from the scenarios that are already solved."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import table, text
from ..infra.runs.reporting import Progress
from ..infra.runs.run import Run, report_image, report_markdown, warnings_section
from ..infra.store.dataset import Dataset
from ..scenarios.outlook import report
from ..scenarios.outlook.answer import Outlook
from ..scenarios.outlook.days import read_days, summarise_outlook
from ..scenarios.plan import ScenarioPlan
from ..study.inputs import DayInputs


@task(name="outlook", task_run_name="outlook", cache_policy=NO_CACHE, persist_result=False)
def make_outlook(run: Run, inputs: DayInputs, plan: ScenarioPlan, dataset: Dataset) -> Outlook:
    progress = Progress("outlook")
    outlook = summarise_outlook(inputs.study, plan, read_days(plan, dataset))
    answer = outlook.to_json()
    report_markdown(
        run,
        "outlook",
        report.headline(answer),
        text(report.method(answer)),
        *(f"### {text(t.title)}\n\n{table(t.header, t.rows)}" for t in report.tables(answer)),
        warnings_section(outlook.warnings),
    )
    caption = f"Ω and the margins for each interval of {run.day}"
    report_image(run, "outlook-plot", caption, report.plot_outlook(outlook))
    progress.finish(f"{max(answer['hours_at_risk'].values()):g} hours at risk")
    return outlook
