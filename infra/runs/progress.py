"""How far a stage is: a live bar in the Prefect UI, and a call to whoever listens here."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from prefect.artifacts import create_progress_artifact, update_progress_artifact

from ...common.markdown import text
from .artifacts import artifact_key
from .context import run_logger
from .outbox import report_to_server

SECONDS_BETWEEN_UPDATES = 2

Listener = Callable[[str, float, str], None]  # the stage, the share that is done, and a detail
_listeners: list[Listener] = []


@contextmanager
def listening(listener: Listener) -> Iterator[None]:
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)


def tell_of_wait(stage: str, reason: str) -> None:
    """For each try of a wait that has an end of its own, so that it is not taken for a hang."""
    run_logger().warning("Waiting for the %s: %s", stage, reason)
    for listener in _listeners:
        listener(stage, 0, f"waiting at {datetime.now(UTC):%H:%M:%S} UTC: {reason}")


class Progress:
    """Make it inside a task. With the study's name, it also has a bar in the UI."""

    def __init__(self, stage: str, study: str | None = None) -> None:
        self.stage = stage
        self._key = study and artifact_key(study, stage, "progress")
        self._bar: Any = None  # its ID, once the server has made it
        self._shown: tuple[float, str] | None = None
        self._shown_at = -math.inf
        self._queued = False
        self.update(0, "")

    def update(self, share: float, detail: str) -> None:
        """For a stage that is still at work, even if its share says that it is done."""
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
            if not self._queued:  # or an outage would pile up updates that nobody wants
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
