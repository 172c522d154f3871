"""Gives live answers priority, and stops work for a client that has disconnected.

An assessment holds Python's interpreter lock, so concurrent requests only slow each other down.
Long work therefore calls `pause_point` regularly, and waits there while a more urgent request is
running.
"""

import gc
import itertools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from ...common.pausing import on_pause_point

# After waiting for `LONGEST_WAIT_SECONDS`, a request may run for `MOMENT_SECONDS`, so that it still
# finishes under a constant load. The values are judgements.
LONGEST_WAIT_SECONDS, MOMENT_SECONDS = 1.0, 0.05
# The two most urgent ranks. Any other request's rank is its number of rows, and at least 2.
LIVE, ADVICE = 0, 1
# A post with more states than this loses the priority of a live one. The value is a judgement.
LIVE_STATES = 25

_step_back: ContextVar[Callable[[int], None] | None] = ContextVar("step_back", default=None)


def favour_live_answers() -> None:
    """Tunes the interpreter of a process that does nothing but serve."""
    # With Python's default, each step of a live answer would wait 5 ms for a long request.
    sys.setswitchinterval(0.001)
    # A full garbage collection stops all threads. Scanning the libraries' objects alone would take
    # half a second, and answering a long table would trigger that every few seconds.
    gc.freeze()
    gc.set_threshold(*gc.get_threshold()[:2], 500)


class AbandonedError(Exception):
    """Nobody waits for this work any longer."""


def note_length(states: int) -> None:
    """Lowers the running request's priority if it has more than LIVE_STATES states to answer."""
    if states > LIVE_STATES and (step_back := _step_back.get()):
        step_back(states)


class RequestTurns:
    def __init__(self) -> None:
        self._running: set[tuple[int, int]] = set()
        self._changed, self._arrivals = threading.Condition(), itertools.count()

    @contextmanager
    def taken(self, rank: int, abandoned: threading.Event | None = None) -> Iterator[None]:
        """Work of a lower rank goes first. Once begun, LIVE work is never paused or stopped."""
        turn, free_until = (rank, next(self._arrivals)), 0.0

        def step_back(rows: int) -> None:
            nonlocal turn
            with self._changed:
                self._running.remove(turn)
                self._running.add(turn := (max(turn[0], rows), turn[1]))
                self._changed.notify_all()

        def is_first() -> bool:
            return min(self._running) == turn

        def give_way() -> None:
            nonlocal free_until
            if turn[0] == LIVE:
                return
            if time.monotonic() > free_until:
                with self._changed:
                    if not self._changed.wait_for(is_first, LONGEST_WAIT_SECONDS):
                        free_until = time.monotonic() + MOMENT_SECONDS
            if abandoned and abandoned.is_set():
                raise AbandonedError

        with self._changed:
            self._running.add(turn)
            # Live posts start in order of arrival. Running together, each would change the state
            # that the others are assessing, and all would have to assess it again.
            if rank == LIVE:
                self._changed.wait_for(is_first, LONGEST_WAIT_SECONDS)
        tokens = on_pause_point.set(give_way), _step_back.set(step_back)
        try:
            give_way()
            yield
        finally:
            on_pause_point.reset(tokens[0])
            _step_back.reset(tokens[1])
            with self._changed:
                self._running.remove(turn)
                self._changed.notify_all()
