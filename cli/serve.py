"""gridmargin serve: the HTTP service and the operator's page."""

from pathlib import Path

import click

from ..common.errors import GridmarginError, InputError
from .options import recalibration_option, store_option, table_option
from .output import print_warnings

SHARE = click.FloatRange(0, 1)


@click.command()
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="Any address but loopback needs GRIDMARGIN_TOKEN.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    help="The port to listen on. With 0, a free one is chosen.",
)
@click.option("--study", metavar="NAME", help="Serve only this study. Default: all in the store.")
@click.option("--demo", is_flag=True, help="Replay a simulated day into the page.")
@click.option(
    "--secure-from",
    type=SHARE,
    default=0.95,
    show_default=True,
    help="The page says SECURE from this Ω.",
)
@click.option(
    "--insecure-below",
    type=SHARE,
    default=0.5,
    show_default=True,
    help="The page says INSECURE below this Ω.",
)
@click.option(
    "--stale-after",
    type=click.FloatRange(min=0, min_open=True),
    default=1200,
    show_default=True,
    metavar="SECONDS",
    help="The page drops Ω after so long with no new state.",
)
@click.option(
    "--max-age-days",
    type=click.IntRange(min=0),
    default=7,
    show_default=True,
    help="/readyz fails while every usable version is older than this.",
)
@click.option(
    "--watch",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    metavar="FOLDER",
    help="Take the snapshots and tables that are dropped into this folder.",
)
@click.option("--opc-ua", metavar="URL", help="Take the values of this OPC UA server.")
@click.option(
    "--opc-ua-seconds",
    type=click.FloatRange(min=0),
    default=5,
    show_default=True,
    help="The least time between two answers to the OPC UA server's values.",
)
@table_option
@recalibration_option
@click.option(
    "--alarm-delay",
    type=click.FloatRange(min=0),
    default=600,
    show_default=True,
    metavar="SECONDS",
    help="An alarm ends when the states of so long have been free of its cause.",
)
@click.option(
    "--keep-days",
    type=click.FloatRange(min=0, min_open=True),
    default=90,
    show_default=True,
    envvar="GRIDMARGIN_KEEP_DAYS",
    show_envvar=True,
    help="The database keeps each answer for so long.",
)
@store_option
def serve(
    host: str,
    port: int,
    study: str | None,
    demo: bool,
    secure_from: float,
    insecure_below: float,
    stale_after: float,
    max_age_days: int,
    watch: Path | None,
    opc_ua: str | None,
    opc_ua_seconds: float,
    table: tuple[str, ...],
    no_recalibration: bool,
    alarm_delay: float,
    keep_days: float,
    store: str | None,
) -> None:
    """Serve Ω over HTTP, with a page for the control room, until Ctrl-C.

    What it is sent and what it answers is kept in GRIDMARGIN_DATABASE_URL, or else in an SQLite
    file in the current folder. Alarms go to GRIDMARGIN_WEBHOOK_URL.

    \b
    Example:
      gridmargin serve --demo
      gridmargin serve --watch ems-exports
    """
    if insecure_below > secure_from:
        raise InputError("--insecure-below must not be above --secure-from.")
    if demo and (watch or opc_ua):
        raise InputError("--demo takes no live states, so it cannot go with --watch or --opc-ua.")

    import torch
    import uvicorn
    from threadpoolctl import threadpool_limits

    from ..online import Assessor
    from ..online.assessor import settings_of
    from ..online.record.database import check_format, database_url
    from ..online.service.access import listen, token_for
    from ..online.service.app import create_app
    from ..online.service.demo import Demo
    from ..online.service.opc_ua import require_client
    from ..online.service.service import Connections
    from ..online.service.status import DashboardSettings
    from ..online.service.turns import favour_live_answers

    token = token_for(host)
    # More threads do not speed up a single state, and on a busy machine they slow it down.
    torch.set_num_threads(1)
    threadpool_limits(1)
    favour_live_answers()
    if opc_ua:
        require_client(opc_ua)
    database = None if demo else database_url()
    connections = Connections(
        database, keep_days, watch, opc_ua, opc_ua_seconds, settings_of(table)
    )
    assessor = Assessor(store, study, recalibrate=not no_recalibration)
    settings = DashboardSettings(secure_from, insecure_below, stale_after, demo, alarm_delay)
    replay = Demo(assessor, study) if demo else None
    app = create_app(assessor, settings, token, replay, max_age_days, connections)
    try:
        assessor.catalog.refresh()
        assessor.catalog.studies()
    except GridmarginError as error:
        print_warnings([f"{error} The service starts, and answers once there is a version."])
    with listen(host, port) as listener:
        if database:
            check_format(database)
        address = f"[{host}]" if ":" in host else host
        url = f"http://{address}:{listener.getsockname()[1]}/"
        click.echo(f"The page is at {url} (Ctrl-C to stop).", err=True)
        config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5)
        uvicorn.Server(config).run([listener])
