"""Ends a run that has stopped making progress."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import copy_context

from ...common.errors import GridmarginError
from .progress import listening

CHECK_SECONDS = 1.0
UNWIND_SECONDS = 120.0


class _Interrupt(BaseException):
    """Not an Exception, which the retry of whatever hangs would swallow."""


@contextmanager
def watchdog(minutes: float, before_exit: Callable[[str], None]) -> Iterator[None]:
    """Raises GridmarginError in the block once no stage has told of anything new for so long.

    Where the block cannot be interrupted, `before_exit` gets the message and the process ends.
    """
    told: dict[str, tuple[float, str]] = {}
    last_news, last_stage = time.monotonic(), "the start"
    stalled, ended = threading.Event(), threading.Event()
    interruptible = (
        hasattr(signal, "SIGUSR1") and threading.current_thread() is threading.main_thread()
    )

    def hear(stage: str, share: float, detail: str) -> None:
        nonlocal last_news, last_stage
        if told.get(stage) != (share, detail):
            told[stage] = (share, detail)
            last_news, last_stage = time.monotonic(), f"{stage} ({detail or 'started'})"

    def message() -> str:
        return (
            f"The run made no progress for {minutes:g} minutes after {last_stage}, and was ended. "
            "If a step does take so long, raise GRIDMARGIN_STALL_MINUTES."
        )

    def interrupt(*_: object) -> None:
        if stalled.is_set() and not ended.is_set():
            raise _Interrupt

    def watch() -> None:
        while time.monotonic() - last_news < 60 * minutes:
            if ended.wait(CHECK_SECONDS):
                return
        stalled.set()
        if interruptible:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)
        if not ended.wait(UNWIND_SECONDS):
            before_exit(message())
            os._exit(1)

    with ExitStack() as stack:
        stack.enter_context(listening(hear))
        if interruptible:
            stack.callback(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, interrupt))
        watcher = threading.Thread(target=copy_context().run, args=[watch], daemon=True)
        watcher.start()
        try:
            yield
        except BaseException as error:
            if stalled.is_set():
                raise GridmarginError(message()) from error
            raise
        finally:
            ended.set()
            watcher.join()
