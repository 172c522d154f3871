"""Sends a run's alarms to GRIDMARGIN_WEBHOOK_URL. It needs no Prefect server."""

from prefect.client.schemas import FlowRun
from prefect.logging.loggers import flow_run_logger
from prefect.settings import get_current_settings

from ..settings import MachineSettings
from ..webhook import deliver


def send_alarm(event: str, flow: str, flow_run: FlowRun, cause: str) -> None:
    """A failure to deliver is only logged, so that it cannot mask the cause of the alarm."""
    settings = MachineSettings()
    if settings.webhook_url is None:
        return
    ui = get_current_settings().ui_url
    body = {
        "event": event,
        "text": f"gridmargin {flow}, {flow_run.name}: {event}. {cause}",
        "flow": flow,
        "run": flow_run.name,
        "run_id": str(flow_run.id),
        "run_url": f"{ui}/runs/flow-run/{flow_run.id}" if ui else None,
        "cause": cause,
    }
    if failure := deliver(settings.webhook_url.get_secret_value(), body, settings.webhook_seconds):
        flow_run_logger(flow_run).error("The webhook was not delivered: %s", failure)
