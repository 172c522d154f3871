"""The flow run that this code is part of, if any."""

import logging
from typing import Any

from prefect.client.schemas import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import MissingContextError
from prefect.logging import get_logger, get_run_logger


def current_run() -> tuple[str, FlowRun]:
    """The flow's name and its run."""
    context = FlowRunContext.get()
    if not (context and context.flow and context.flow_run):
        raise MissingContextError("This must be called in a flow run.")
    return context.flow.name, context.flow_run


def run_logger() -> "logging.Logger | logging.LoggerAdapter[Any]":
    try:
        return get_run_logger()
    except MissingContextError:
        return get_logger("gridmargin")
