"""Calls to the Prefect server that only report. They can neither end a run nor hold it up."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any

import httpx
from tenacity import Retrying, retry_if_exception, stop_when_event_set, wait_exponential

from .context import run_logger

FLUSH_SECONDS = 120.0
FLUSH_SECONDS_IF_INTERRUPTED = 2.0

_outbox: ContextVar[Callable[[Callable[[], Any]], None]] = ContextVar("outbox")


def report_to_server(call: Callable[[], Any]) -> None:
    """In its turn if the run has an outbox, and else at once, with one try."""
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
