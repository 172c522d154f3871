"""Stage 5: store the sub-models as one version, and promote it if it passes the checks."""

from collections.abc import Mapping
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import text
from ..infra.runs.reporting import Progress
from ..infra.runs.run import Run, report_image, report_markdown, report_outcome, warnings_section
from ..infra.store.dataset import Dataset
from ..infra.store.registry import Registry, version_folder
from ..models.job import Trained
from ..scenarios.outlook.answer import Outlook
from ..scenarios.plan import ScenarioPlan
from ..study.inputs import DayInputs


@task(name="publish", task_run_name="publish", cache_policy=NO_CACHE, persist_result=False)
def publish_version(
    run: Run,
    inputs: DayInputs,
    plan: ScenarioPlan,
    dataset: Dataset,
    trained: Mapping[str, Trained],
    outlook: Outlook,
    enforce_checks: bool,
) -> dict[str, Any]:
    """Scores the sub-models, stores them as a version, and promotes it if it passes the checks.

    A version that fails is stored with the reasons, and the run fails.
    """
    progress = Progress("publish")
    # These load PyTorch and Matplotlib, which a run that waits for its dispatch does not need.
    from ..evaluation import promotion, publishing, scorecard
    from ..models.forecaster import load_forecaster

    registry, split, gammas = Registry(run.store), dataset.split(), inputs.study.gammas
    train = dataset.load(split.train, measurements=False)
    # The measurements are loaded too, since the version now in force may be a model that reads
    # them.
    test = dataset.load(split.test)
    forecasters = {name: load_forecaster(t.description, t.weights) for name, t in trained.items()}
    incumbent = promotion.find_incumbent(registry, run.study, run.day)
    progress.update(0.2, "scoring")
    results = {
        name: promotion.Evaluation.from_record(trained[name].scored)
        if trained[name].scored
        else promotion.evaluate(forecaster, gammas, train, test, dataset.leads)
        for name, forecaster in forecasters.items()
    }
    scored = promotion.scored_days(next(iter(forecasters.values())), test)
    results = promotion.against_incumbent(results, incumbent, scored)
    notes = [note for note in (incumbent.note, *(r.note for r in results.values())) if note]

    progress.update(0.6, "drawing the report")
    headline, *sections = scorecard.score_sections(results, incumbent)
    report_markdown(run, "scores", headline, *sections, warnings_section(notes))
    for picture in scorecard.pictures(run.day, gammas, forecasters, results, test):
        report_image(run, *picture)

    scores = {name: result.scores for name, result in results.items()}
    manifest = publishing.store_version(
        registry, inputs, plan, dataset, train, trained, scores, outlook
    )
    failures = [f"{name}: {c}" for name, r in results.items() for c in r.checks if not c.passed]
    report, published = f"{run.store.url}/{run.report_folder}", manifest.version
    reason = publishing.promote_or_reject(registry, manifest, failures, enforce_checks, report)
    location = f"{run.store.url}/{version_folder(run.study, published)}"
    report_outcome(run, f"Published version {published} for {run.day}: it {reason}", text(location))
    progress.finish(f"version {published}")
    return {
        "version": published,
        "study": run.study,
        "date": run.day.isoformat(),
        "samples": dataset.samples,
        "ttc_count": plan.ttc_count,
        "horizons": manifest.horizons,
        "store": run.store.url,
        "location": location,
        "report": report,
        "dataset": dataset.prefix,
        "previous_version": incumbent.version,
        "submodels": {
            name: {"flowgates": forecasters[name].flowgates, "training": trained[name].training}
            | {key: value for key, value in scores[name].items() if key != "reliability_curves"}
            for name in trained
        },
        "warnings": [
            *notes,
            *(f"Promoted despite a failed check: {failure}" for failure in failures),
        ],
    }
