"""Stage 3: check the scenario data, so that nothing is trained on data that is unsound."""

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.errors import GridmarginError
from ..common.markdown import table, text
from ..infra.runs.reporting import Progress
from ..infra.runs.run import Run, report_markdown
from ..infra.store.dataset import Dataset


@task(name="validate", task_run_name="validate", cache_policy=NO_CACHE, persist_result=False)
def validate_scenarios(run: Run, dataset: Dataset) -> None:
    progress = Progress("validate")
    # This import takes seconds, and a process that only runs a hook does not need it.
    from ..evaluation.expectations import check_dataset

    findings, pages = check_dataset(dataset)
    site = f"{run.report_folder}/data-docs"
    for name, page in pages.items():
        run.store.write(f"{site}/{name}", page)
    index = f"{run.store.url}/{site}/index.html"

    failed = [finding for finding in findings if not finding.passed]
    summary = f"{len(findings) - len(failed)} of {len(findings)} expectations met"
    train, validation, test = map(len, dataset.split())
    report_markdown(
        run,
        "validation",
        f"Validation: {summary}",
        table(
            ["expectation", "result", "seen"],
            [(f.expectation, "met" if f.passed else "FAILED", f.seen) for f in findings],
        ),
        f"Days for training, validation and test: {train}, {validation}, {test}.",
        f"Data Docs: {text(index)}",
    )
    if failed:
        lines = [f'  "{finding.expectation}" fails on {finding.seen}' for finding in failed]
        raise GridmarginError(
            "\n".join(["The scenarios failed validation:", *lines, f"Data Docs: {index}"])
        )
    progress.finish(summary)
