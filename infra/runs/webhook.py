"""Tells GRIDMARGIN_WEBHOOK_URL of trouble. The `on_` functions are hooks for a flow."""

import logging
from typing import Any

import httpx
from prefect import Flow, State
from prefect.client.schemas import FlowRun
from prefect.logging.loggers import flow_run_logger
from prefect.settings import get_current_settings
from tenacity import retry, stop_after_attempt, wait_exponential

from ..settings import Settings

TIMEOUT_SECONDS = 10
ATTEMPTS = 3


def on_failure(flow: Flow, flow_run: FlowRun, state: State) -> None:
    _notify("failed", flow, flow_run, state)


def on_crashed(flow: Flow, flow_run: FlowRun, state: State) -> None:
    _notify("crashed", flow, flow_run, state)


def on_no_model(flow: Flow, flow_run: FlowRun, state: State) -> None:
    _notify("no-model", flow, flow_run, state)


def _notify(event: str, flow: Flow, flow_run: FlowRun, state: State) -> None:
    """A webhook that does not answer is logged, and never hides the trouble itself."""
    url = Settings().webhook_url
    if url is None:
        return
    cause = (state.message or "").removeprefix("Flow run encountered an exception: ")
    ui = get_current_settings().ui_url
    body = {
        "event": event,
        "text": f"gridmargin {flow.name}, {flow_run.name}: {event}. {cause}",
        "flow": flow.name,
        "run": flow_run.name,
        "run_id": str(flow_run.id),
        "run_url": f"{ui}/runs/flow-run/{flow_run.id}" if ui else None,
        "cause": cause,
    }
    try:
        _post(url.get_secret_value(), body)
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        # The error's own text quotes the URL, which is usually the secret.
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else ""
        flow_run_logger(flow_run, flow).error(
            "The webhook was not delivered: %s %s", type(error).__name__, status
        )


@retry(stop=stop_after_attempt(ATTEMPTS), wait=wait_exponential(0.5), reraise=True)
def _post(url: str, body: dict[str, Any]) -> None:
    logging.getLogger("httpx").setLevel(logging.WARNING)  # below that it logs each URL
    httpx.post(url, json=body, timeout=TIMEOUT_SECONDS).raise_for_status()
