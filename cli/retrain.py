"""gridmargin retrain: the nightly flow, run in this process."""

import shlex
import time
from datetime import date
from typing import Any

import click

from ..common.garbage import collect_less_often
from . import options
from .output import print_json, print_table, print_warnings, progress_display
from .processes import interruptible, program, ray_for_command

SCORES = (
    "The scores are from simulated days that were not trained on. A higher log-likelihood is\n"
    "better. The reliability is the error of each flowgate's quantiles, so lower is better.\n"
    "CRPS / persistence is below 1 if the model beats assuming that the margins stay as they are."
)


@click.command()
@options.optional_study_argument
@options.date_option
@options.store_option
@options.samples_option
@options.seed_option
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    help="The number of workers that train each sub-model in parallel. By default it is "
    "chosen from the size of the job.",
)
@click.option(
    "--gpus",
    type=click.FloatRange(0, 1),
    help="The share of a GPU that each worker uses, or 0 to train on the CPU. By default it "
    "is chosen from the cluster's GPUs.",
)
@click.option(
    "--promotion-checks/--no-promotion-checks",
    "--gate/--no-gate",
    "gate",
    default=True,
    help="Whether the new version must pass the accuracy checks before it is put in force. "
    "Switch them off only for trial runs.",
)
@options.json_option
def retrain(
    study: str, day: date | None, store: str | None, as_json: bool, **parameters: Any
) -> None:
    """Train and publish the models for an operating day.

    It simulates scenarios around the day's dispatch, trains the models on them, and stores the
    result as a version. The version is put in force if it passes the promotion checks.

    STUDY is a study file, or by default the built-in 39-bus study. The run starts its own Prefect
    server and Ray cluster, unless PREFECT_API_URL or GRIDMARGIN_RAY_ADDRESS names yours.

    \b
    Example:
      gridmargin retrain
      gridmargin retrain --samples 2000 --no-promotion-checks --store trial
      gridmargin retrain my-grid/study.yaml --date 2026-03-02 --store s3://models/gridmargin
    """
    collect_less_often()
    from ..infra.embedded import starting_prefect

    began = time.monotonic()
    with interruptible(), progress_display() as show, starting_prefect() as wait_for_prefect:
        show("start", 0, "checking the inputs")
        day, store = _check_inputs(study, day, store, parameters["samples"], parameters["gate"])
        checked = time.monotonic()
        show("start", 0.3, "starting Prefect and Ray")
        with ray_for_command():
            ray_ready = time.monotonic()
            wait_for_prefect()
            prefect_ready = time.monotonic()

            from ..flows.retrain import retrain as flow
            from ..infra.runs.reporting import listening

            show("start", 1, "Prefect and Ray are ready")
            with listening(show):
                result = flow(study, day, store, **parameters)

    seconds = result["seconds"] | {
        "check": checked - began,
        "start_ray": ray_ready - checked,
        "start_prefect": prefect_ready - ray_ready,
        "total": time.monotonic() - began,
    }
    result["seconds"] = {name: round(value, 1) for name, value in seconds.items()}
    print_warnings(result["warnings"])
    if as_json:
        print_json(result)
    else:
        _print_summary(study, result)


def _check_inputs(
    study: str, day: date | None, url: str | None, samples: int | None, gate: bool
) -> tuple[date, str]:
    """Checks the user's inputs while the Prefect server starts, and before Ray is started."""
    from ..infra.deployments import require_no_credentials, writable_store
    from ..infra.store.objects import Store

    require_no_credentials(study)
    Store(url)  # This rejects a wrong URL before the slow imports.

    from ..infra.store.dataset import ENOUGH_SAMPLES
    from ..scenarios.planning import plan_scenarios
    from ..scenarios.simulation import require_enough_days
    from ..study.inputs import load_inputs

    with options.explaining_default_date(day):
        inputs = load_inputs(study, day)
    plan = plan_scenarios(inputs, samples)
    require_enough_days(plan)
    if gate and plan.samples < ENOUGH_SAMPLES:
        few = f"A model of {plan.samples:,} samples may well fail its checks and not be promoted."
        print_warnings([f"{few} For a trial, add --no-promotion-checks."])
    return inputs.day, writable_store(url).url


def _print_summary(study: str, result: dict[str, Any]) -> None:
    from ..infra.store.objects import Store

    click.echo()
    print_table(
        [
            "sub-model",
            "flowgates",
            "log-likelihood",
            "conditional reliability %",
            "CRPS / persistence",
        ],
        (
            [
                name,
                ", ".join(scores["flowgates"]),
                f"{scores['log_likelihood']:.2f}",
                ", ".join(f"{error:.2f}" for error in scores["reliability_pct"]),
                f"{scores['crps_to_persistence']:.2f}",
            ]
            for name, scores in result["submodels"].items()
        ),
    )
    click.echo(f"\n{SCORES}")
    assess = ["assess", "states.csv", "--study", result["study"]]
    if result["store"] != Store().url:
        assess += ["--store", result["store"]]
    replay = ["replay", study, "--date", result["date"], "--out", "states.csv"]
    click.echo(
        f"\nPublished version {result['version']} for {result['date']}, from "
        f"{result['samples']:,} samples, in {result['seconds']['total']:.0f} s.\n"
        f"  version: {result['location']}\n"
        f"  report:  {result['report']}\n"
        f"\nNext, give `assess` that day's measurements or snapshots. If you have none, simulate "
        "some:\n"
        f"  {program()} {shlex.join(replay)}\n"
        f"  {program()} {shlex.join(assess)}"
    )
