"""How far a stage is: a live bar in the Prefect UI, and a call to whoever listens here."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from uuid import UUID

from prefect.artifacts import create_progress_artifact, update_progress_artifact
from prefect.logging import get_run_logger

from ...common.markdown import text
from .artifacts import artifact_key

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


class Progress:
    """Make it inside a task. With the study's name, it also has a bar in the UI."""

    def __init__(self, stage: str, study: str | None = None) -> None:
        self.stage = stage
        self._bar: UUID | None = None
        self._shown = (0.0, "")
        self._shown_at = time.monotonic()
        if study:
            key = artifact_key(study, *stage.split(" ", 1), "progress")
            self._bar = create_progress_artifact(0, key, text(stage))  # type: ignore[assignment]
        self.update(0, "")

    def update(self, share: float, detail: str) -> None:
        """For a stage that is still at work, even if its share says that it is done."""
        self._tell(min(share, 0.99), detail)

    def finish(self, detail: str) -> None:
        get_run_logger().info("%s: %s", self.stage, detail)
        self._tell(1, detail)

    def _tell(self, share: float, detail: str) -> None:
        for listener in _listeners:
            listener(self.stage, share, detail)
        due = share == 1 or time.monotonic() - self._shown_at > SECONDS_BETWEEN_UPDATES
        if self._bar and due and (share, detail) != self._shown:
            update_progress_artifact(self._bar, round(100 * share), text(f"{self.stage}: {detail}"))
            self._shown, self._shown_at = (share, detail), time.monotonic()
