"""The backtest's Prefect tasks, and what they show in the UI."""

from datetime import date
from typing import Any

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import table, text
from ..evaluation.backtest import outlook
from ..evaluation.backtest.record import DayRecord
from ..evaluation.backtest.run import backtest_day, summarise_backtest
from ..evaluation.backtest.scores import HEADER, LEGEND, score_cells
from ..infra.runs.reporting import Progress, show_image, show_markdown
from ..infra.runs.run import warnings_section
from ..infra.store.objects import Store


@task(name="score-day", task_run_name="score {day}", cache_policy=NO_CACHE, persist_result=False)
def score_day(store: Store, reference: str, day: date, version: str) -> DayRecord:
    progress = Progress(f"score {day}")
    record = backtest_day(store, reference, day, version)
    caption = f"Version {version} on {day}: forecasts, true margins and Ω"
    show_image(record.study, "backtest-plot", store.read(f"{record.key}.png"), caption)
    progress.finish(f"version {version}")
    return record


@task(name="report", task_run_name="report", cache_policy=NO_CACHE, persist_result=False)
def report_backtest(store: Store, records: list[DayRecord]) -> dict[str, Any]:
    result = summarise_backtest(store, records)
    headline = (result["drift"] or [f"No drift up to {result['until']}."])[0]
    rows = [[name, *score_cells(scores)] for name, scores in result["submodels"].items()]
    sections = [f"**{text(headline)}**", table(["sub-model", *HEADER], rows), text(LEGEND)]
    if rows := [
        [name, *outlook.outlook_cells(scores)] for name, scores in result["outlook"].items()
    ]:
        sections += [text(outlook.TITLE), table(["sub-model", *outlook.HEADER], rows)]
    sections.append(warnings_section(result["warnings"]))
    show_markdown(result["study"], "backtest", "\n\n".join(sections), headline)
    return result
