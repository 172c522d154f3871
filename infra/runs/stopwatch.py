"""The wall-clock seconds that each part of a run takes."""

import time


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._began = self._last = time.monotonic()

    def lap(self, name: str) -> None:
        """Gives this name to the time since the last lap."""
        now = time.monotonic()
        self.seconds[name], self._last = now - self._last, now

    def read(self) -> dict[str, float]:
        return self.seconds | {"total": time.monotonic() - self._began}
