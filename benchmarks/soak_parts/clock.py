"""A clock that moves only when the main thread sleeps."""

import sys
import threading
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from unittest.mock import patch

TIMED = (
    "gridmargin.common.clock",
    "gridmargin.flows.",
    "gridmargin.study.dispatch.waiting",
    "gridmargin.infra.",
    "gridmargin.online.catalog",
    "gridmargin.tasks.",
    "tenacity",
)


class Clock:
    def __init__(self, start: datetime) -> None:
        self.now = start.astimezone(UTC)

    def after(self, **span: float) -> datetime:
        return self.now + timedelta(**span)

    def sleep(self, seconds: float) -> None:
        if threading.current_thread() is threading.main_thread():
            self.now += timedelta(seconds=seconds)
        else:
            time.sleep(0.001)

    def install(self, stack: ExitStack) -> None:
        """In the modules that have been imported."""
        clock = self

        class Simulated(datetime):
            @classmethod
            def now(cls, tz=None):
                return clock.now.astimezone(tz)

        def seconds() -> float:
            return self.now.timestamp()

        timer = SimpleNamespace(time=seconds, monotonic=seconds, sleep=self.sleep)
        for module in [module for name, module in sys.modules.items() if name.startswith(TIMED)]:
            for name, real, simulated in (("datetime", datetime, Simulated), ("time", time, timer)):
                if vars(module).get(name) is real:
                    stack.enter_context(patch.object(module, name, simulated))
