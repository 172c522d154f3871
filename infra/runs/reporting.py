"""What a run tells the Prefect UI: its name, its artifacts and each stage's progress.

These calls only report, so they go through an outbox and can neither fail a run nor delay it.
"""

import base64
import hashlib
import logging
import math
import re
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from datetime import UTC, date, datetime
from functools import partial
from queue import SimpleQueue
from typing import Any

import httpx
from prefect.artifacts import (
    create_image_artifact,
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.client.orchestration import get_client
from prefect.client.schemas import FlowRun
from prefect.context import FlowRunContext
from prefect.exceptions import MissingContextError
from prefect.logging import get_logger, get_run_logger
from tenacity import Retrying, retry_if_exception, stop_when_event_set, wait_exponential

from ...common.markdown import text

FLUSH_SECONDS = 120.0
FLUSH_SECONDS_IF_INTERRUPTED = 2.0
_outbox: ContextVar[Callable[[Callable[[], Any]], None]] = ContextVar("outbox")
SECONDS_BETWEEN_UPDATES = 2
Listener = Callable[[str, float, str], None]  # the stage, the share that is done, and a detail
_listeners: list[Listener] = []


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


def report_to_server(call: Callable[[], Any]) -> None:
    """Queues the call in the run's outbox. With no outbox, it is tried once, immediately."""
    _outbox.get(_logging_failure)(call)


@contextmanager
def outbox() -> Iterator[None]:
    """Makes the calls in order, in a thread that waits out an outage of the server."""
    calls: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
    abandoned = threading.Event()
    retrying = Retrying(
        retry=retry_if_exception(_is_outage),
        stop=stop_when_event_set(abandoned),
        wait=wait_exponential(max=10),
        reraise=True,
    )

    def put(call: Callable[[], Any]) -> None:  # an artifact finds its task in the context
        calls.put(partial(copy_context().run, _logging_failure, partial(retrying, call)))

    def send_all() -> None:
        while (call := calls.get()) and not abandoned.is_set():
            call()

    sender = threading.Thread(target=send_all, name="outbox", daemon=True)
    sender.start()
    token, seconds = _outbox.set(put), FLUSH_SECONDS
    try:
        yield
    except BaseException as error:
        seconds = seconds if isinstance(error, Exception) else FLUSH_SECONDS_IF_INTERRUPTED
        raise
    finally:
        _outbox.reset(token)
        calls.put(None)
        sender.join(seconds)
        abandoned.set()


def _is_outage(error: BaseException) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.is_server_error
    return isinstance(error, httpx.TransportError)


def _logging_failure(call: Callable[[], Any]) -> None:
    try:
        call()
    except Exception as error:
        run_logger().warning("Part of the report did not reach Prefect: %s", type(error).__name__)


def artifact_key(*names: str) -> str:
    """The UI shows it as the title. Prefect allows lower-case letters, digits and dashes.

    Only a name with letters that have no Latin form gets a hash, to tell it from others.
    """
    joined = "-".join(names)
    letters = unicodedata.normalize("NFKD", joined.casefold())
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.findall(r"[a-z0-9]+", letters)
    if not words or any(letter.isalnum() and not letter.isascii() for letter in letters):
        words.append(hashlib.sha256(joined.encode()).hexdigest()[:6])
    return "-".join(words)


def name_run(study: str, day: date) -> None:
    """Names the current flow run, which can be done only once the study has been read."""
    _, flow_run = current_run()
    flow_run.name = f"{study} {day}"

    def rename() -> None:
        with get_client(sync_client=True) as client:
            client.set_flow_run_name(flow_run.id, flow_run.name)

    report_to_server(rename)


def show_markdown(study: str, topic: str, markdown: str, description: str = "") -> None:
    """Artifacts of one study and topic share a key, under which the UI lists their history."""
    key = artifact_key(study, topic)
    report_to_server(partial(create_markdown_artifact, markdown, key, text(description) or None))


def show_image(study: str, topic: str, png: bytes, description: str = "") -> None:
    key, url = artifact_key(study, topic), f"data:image/png;base64,{base64.b64encode(png).decode()}"
    report_to_server(partial(create_image_artifact, url, key, text(description) or None))


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def tell_of_wait(stage: str, reason: str) -> None:
    """Reports one attempt of a wait that has a deadline, so that the watchdog sees no stall."""
    run_logger().warning("Waiting for the %s: %s", stage, reason)
    for listener in _listeners:
        listener(stage, 0, f"waiting at {datetime.now(UTC):%H:%M:%S} UTC: {reason}")


class Progress:
    """A stage's progress. Create it inside a task. Given the study, it shows a bar in the UI."""

    def __init__(self, stage: str, study: str | None = None) -> None:
        self.stage = stage
        self._key = study and artifact_key(study, stage, "progress")
        self._bar: Any = None  # its ID, once the server has made it
        self._shown: tuple[float, str] | None = None
        self._shown_at = -math.inf
        self._queued = False
        self.update(0, "")

    def update(self, share: float, detail: str) -> None:
        """Reports the share that is done. The bar stays below 100% until `finish` is called."""
        self._tell(min(share, 0.99), detail)

    def finish(self, detail: str) -> None:
        run_logger().info("%s: %s", self.stage, detail)
        self._tell(1, detail)

    def _tell(self, share: float, detail: str) -> None:
        for listener in _listeners:
            listener(self.stage, share, detail)
        due = share == 1 or time.monotonic() - self._shown_at >= SECONDS_BETWEEN_UPDATES
        if self._key and due and (share, detail) != self._shown:
            self._shown, self._shown_at = (share, detail), time.monotonic()
            if not self._queued:  # otherwise stale updates would queue up during an outage
                self._queued = True
                report_to_server(self._draw)

    def _draw(self) -> None:
        self._queued = False
        share, detail = self._shown or (0, "")
        percent, caption = round(100 * share), text(f"{self.stage}: {detail or 'started'}")
        if self._bar:
            update_progress_artifact(self._bar, percent, caption)
        else:
            self._bar = create_progress_artifact(percent, self._key, caption)
