"""gridmargin up: a local Prefect server and worker that run the deployments on their schedules."""

import os
from pathlib import Path

import click

from ..common.errors import InputError
from . import options
from .processes import interruptible, program


@click.command()
@options.optional_study_argument
@options.store_option
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    default=4200,
    show_default=True,
    help="The port of the Prefect server and its web interface.",
)
@click.option(
    "--home",
    type=click.Path(file_okay=False, path_type=Path),
    default="gridmargin-prefect",
    show_default=True,
    help="The folder in which Prefect keeps the history of runs.",
)
@click.option(
    "--worker-only",
    is_flag=True,
    help="Start only a worker, which runs the existing deployments of the Prefect server at "
    "PREFECT_API_URL.",
)
def up(study: str, store: str | None, port: int, home: Path, worker_only: bool) -> None:
    """Retrain every night, until stopped with Ctrl-C.

    It starts a local Prefect server and worker, and schedules the nightly retrain, the check that
    it succeeded, the backtest and the pruning. The server listens on this machine only.

    STUDY is a study file, or by default the built-in 39-bus study.

    \b
    Example:
      gridmargin up my-grid/study.yaml --store s3://models/gridmargin
    """
    from ..infra.settings import MachineSettings

    MachineSettings()  # This rejects a wrong environment variable now, and not in the nightly run.
    if worker_only:
        _work_for_another_server()
        return

    from ..infra.deployments import (
        DEPLOYMENTS,
        register_deployments,
        require_no_credentials,
        writable_store,
    )
    from ..infra.local_site import lasting_prefect, run_worker
    from ..study import load_study

    require_no_credentials(study)
    timezone, url = load_study(study).timezone, writable_store(store).url
    click.echo("Starting Prefect.", err=True)
    with interruptible(), lasting_prefect(home, port) as server:
        api_url = server.api_url
        register_deployments(study, url, timezone)
        schedule = ", ".join(f"{d.name} at {d.time:%H:%M}" for d in DEPLOYMENTS)
        click.echo(
            f"Prefect is at {api_url.removesuffix('/api')}, and versions go to {url}.\n"
            f"Each day, in {timezone}: {schedule}.\n"
            "To start a run now, in another terminal:\n"
            f"  export PREFECT_API_URL={api_url}\n"
            f"  {program('prefect')} deployment run retrain/retrain\n"
            "Ctrl-C stops it all."
        )
        run_worker(server)
    click.echo("Stopped.", err=True)


def _work_for_another_server() -> None:
    from ..infra.embedded import NO_TELEMETRY, prefect_settings, require_prefect_server
    from ..infra.local_site import run_worker

    if not os.environ.get("PREFECT_API_URL"):
        raise InputError("--worker-only needs PREFECT_API_URL, the address of your Prefect server.")
    with interruptible(), prefect_settings(NO_TELEMETRY):
        require_prefect_server()
        click.echo("Working for the server at PREFECT_API_URL. Ctrl-C stops it.")
        run_worker()
    click.echo("Stopped.", err=True)
