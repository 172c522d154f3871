"""gridmargin serve: the HTTP service and the operator's page."""

import click

from ..common.errors import GridmarginError, InputError
from .options import store_option
from .output import print_warnings

SHARE = click.FloatRange(0, 1)


@click.command()
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    help="Any address but loopback needs GRIDMARGIN_TOKEN.",
)
@click.option("--port", type=click.IntRange(0, 65535), default=8000, show_default=True)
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
    help="/readyz fails while every sound version is older than this.",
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
    store: str | None,
) -> None:
    """Serve Ω over HTTP, with a page for the control room, until Ctrl-C.

    \b
    Example:
      gridmargin serve --demo
    """
    if insecure_below > secure_from:
        raise InputError("--insecure-below must not be above --secure-from.")

    import torch
    import uvicorn

    from ..online import Assessor
    from ..online.service.access import listen, token_for
    from ..online.service.app import create_app
    from ..online.service.dashboard import DashboardSettings
    from ..online.service.demo import Demo

    token = token_for(host)
    torch.set_num_threads(1)  # more threads do not speed up a single state
    assessor = Assessor(store, study)
    settings = DashboardSettings(secure_from, insecure_below, stale_after, demo)
    app = create_app(
        assessor, settings, token, Demo(assessor, study) if demo else None, max_age_days
    )
    try:
        assessor.catalog.refresh()
        assessor.catalog.studies()
    except GridmarginError as error:
        print_warnings([f"{error} The service starts, and answers once there is a version."])
    with listen(host, port) as listener:
        address = f"[{host}]" if ":" in host else host
        url = f"http://{address}:{listener.getsockname()[1]}/"
        click.echo(f"The page is at {url} (Ctrl-C to stop).", err=True)
        config = uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=5)
        uvicorn.Server(config).run([listener])
