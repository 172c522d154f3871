"""S3 and the webhook in memory, each with the ways in which it fails."""

import json
from collections.abc import Callable

import httpx
from botocore.exceptions import ClientError

from .clock import Clock


class S3:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.objects: dict[str, bytes] = {}
        self.away_until = self.unlisted_until = self.undeletable_until = clock.now
        self.access_key = 0
        self.requests = self.keys_listed = 0
        self.after_change: Callable[[], None] = lambda: None


class FakeConnection:
    """Stands in for `Bucket`, below the store's retries."""

    def __init__(self, s3: S3) -> None:
        self.s3 = s3
        self.reconnect()

    def reconnect(self) -> None:
        self.access_key = self.s3.access_key

    def read(self, path: str) -> bytes:
        if not self.exists(path):
            raise FileNotFoundError(path)
        return self.s3.objects[path]

    def write(self, path: str, content: bytes) -> None:
        self._request()
        self.s3.objects[path] = content
        self.s3.after_change()

    def exists(self, path: str) -> bool:
        self._request()
        return path in self.s3.objects

    def files(self, folder: str, after: str = "") -> list[str]:
        return self._listed([path for path in self._inside(folder) if path > after])

    def folders(self, folder: str) -> list[str]:
        inside = (path[len(folder) + 1 :] for path in self._inside(folder))
        return self._listed(list({path.partition("/")[0] for path in inside if "/" in path}))

    def remove(self, path: str) -> None:
        self._request()
        if self.s3.clock.now < self.s3.undeletable_until:
            raise PermissionError(f"it refused to delete {path}")
        for key in (path, *self._inside(path)):
            if self.s3.objects.pop(key, None) is not None:
                self.s3.after_change()

    def modified(self, folder: str) -> None:
        return None

    def _inside(self, folder: str) -> list[str]:
        folder += "/"
        return [path for path in self.s3.objects if path.startswith(folder)]

    def _listed(self, names: list[str]) -> list[str]:
        self._request()
        if self.s3.clock.now < self.s3.unlisted_until:
            raise FileNotFoundError from ClientError({"Error": {"Code": "NoSuchBucket"}}, "list")
        self.s3.requests += len(names) // 1000  # further pages
        self.s3.keys_listed += len(names)
        return names

    def _request(self) -> None:
        self.s3.requests += 1
        if self.s3.clock.now < self.s3.away_until:
            raise ConnectionError("no answer")
        if self.access_key != self.s3.access_key:
            raise PermissionError("the access key does not exist")


class Webhook:
    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.alarms: list[dict] = []
        self.busy_until = clock.now

    def answer(self, request: httpx.Request) -> httpx.Response:
        if self.clock.now < self.busy_until:
            return httpx.Response(429, headers={"Retry-After": "20"})
        self.alarms.append(json.loads(request.content))
        return httpx.Response(200)
