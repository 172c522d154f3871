"""Bytes under keys, the same in a folder and on S3."""

import os
import re
import uuid
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_exponential

from ...common.errors import GridmarginError, InputError

DEFAULT_FOLDER = "gridmargin-store"
PATIENCE_SECONDS = 90.0
PARTIAL = ".partial"  # a local file that is still being written
S3 = "s3://"

Result = TypeVar("Result")
Names = list[str]  # inside Store, `list` is the method


class StoreError(GridmarginError):
    """The store cannot be reached, or refuses."""


class Store:
    """A folder or `s3://bucket/prefix`. S3 takes its endpoint and keys from the AWS settings.

    A call is tried again for `patience_seconds` while S3 is away, and then raises StoreError.
    """

    def __init__(self, url: str | None = None, patience_seconds: float = PATIENCE_SECONDS) -> None:
        self.url = _checked(str(url or os.environ.get("GRIDMARGIN_STORE") or DEFAULT_FOLDER))
        self.is_local = not self.url.startswith(S3)
        self.patience_seconds = patience_seconds

    def __reduce__(self) -> tuple[Any, ...]:
        # Each process opens its own connection, with its own credentials.
        return type(self), (self.url, self.patience_seconds)

    def __repr__(self) -> str:
        return f"Store({self.url!r})"

    @cached_property
    def fs(self) -> fsspec.AbstractFileSystem:
        if self.is_local:
            return fsspec.filesystem("file", auto_mkdir=True)
        fs = fsspec.filesystem(
            "s3",
            use_listings_cache=False,  # it would hide what other writers add
            skip_instance_cache=True,
            config_kwargs={
                "connect_timeout": 5,
                "read_timeout": 30,
                "retries": {"total_max_attempts": 1},
            },
        )
        fs.retries = 1  # `_patiently` retries, against a clock
        return fs

    def path(self, key: str) -> str:
        """Where `fs` finds a key."""
        return f"{self.url.removeprefix(S3)}/{key}".rstrip("/")

    def read(self, key: str) -> bytes:
        """Raises FileNotFoundError if the key is absent."""
        content: bytes = self._patiently(lambda: self.fs.cat_file(self.path(key)))
        return content

    def write(self, key: str, content: bytes) -> None:
        """Readers see the whole content, or what was there before."""
        put = _write_then_rename if self.is_local else self.fs.pipe_file
        try:
            self._patiently(lambda: put(self.path(key), content))
        except FileNotFoundError as error:
            raise InputError(f"{self.url}: the store cannot be written: {error}") from error

    def exists(self, key: str) -> bool:
        try:
            self._patiently(lambda: self.fs.info(self.path(key)))
        except FileNotFoundError:
            return False
        return True

    def list(self, prefix: str = "") -> Names:
        """Every key in the folder `prefix`, at any depth, sorted."""
        start = len(self.path("")) + 1
        return sorted(path[start:] for path in self._find(prefix) if not path.endswith(PARTIAL))

    def folders(self, prefix: str = "") -> Names:
        """The names of the folders directly in `prefix`, sorted."""
        try:
            entries = self._patiently(lambda: self.fs.ls(self.path(prefix), detail=True))
        except FileNotFoundError:
            return []
        return sorted(Path(e["name"]).name for e in entries if e["type"] == "directory")

    def remove(self, prefix: str) -> None:
        """Removes a key, or a folder with all that is in it. It need not exist."""
        try:
            if self.is_local:
                self._patiently(lambda: self.fs.rm(self.path(prefix), recursive=True))
            elif paths := self._find(prefix):
                self._patiently(lambda: self.fs.rm(paths))
        except FileNotFoundError:
            pass

    def _find(self, prefix: str) -> Names:
        try:
            paths: Names = self._patiently(lambda: self.fs.find(self.path(prefix)))
        except FileNotFoundError:
            return []
        return paths

    def _patiently(self, call: Callable[[], Result]) -> Result:
        retrying = Retrying(
            retry=retry_if_exception(lambda error: not self.is_local and _may_pass(error)),
            stop=stop_after_delay(self.patience_seconds),
            wait=wait_exponential(multiplier=0.2, max=3),
            reraise=True,
        )
        try:
            return retrying(call)
        except FileNotFoundError:
            raise
        except Exception as error:  # s3fs passes on botocore's and aiohttp's errors too
            raise StoreError(f"{self.url}: the store is not available: {error}") from error


def _checked(url: str) -> str:
    scheme, separator, rest = url.partition("://")
    if not separator or scheme == "file":
        folder = Path(rest or url).expanduser().resolve()
        if any(path.is_file() for path in (folder, *folder.parents)):
            raise InputError(f"{folder}: the store must be a folder, and a file is in its way.")
        return folder.as_posix()
    # Neither message repeats the URL, which may hold a secret.
    if scheme != "s3" or not rest.strip("/"):
        raise InputError("The store must be a folder or s3://bucket/prefix.")
    if re.search(r"[@?]", rest):
        raise InputError(
            "The store's URL must hold no credentials or options: set AWS_ACCESS_KEY_ID, "
            "AWS_SECRET_ACCESS_KEY and AWS_ENDPOINT_URL instead."
        )
    return S3 + rest.strip("/")


def _may_pass(error: BaseException) -> bool:
    """Whether an error of S3 looks like an outage, which waiting can cure."""
    from botocore.exceptions import NoCredentialsError, ParamValidationError

    lasting = (FileNotFoundError, PermissionError, NoCredentialsError, ParamValidationError)
    return isinstance(error, Exception) and not isinstance(error, lasting)


def _write_then_rename(path: str, content: bytes) -> None:
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
