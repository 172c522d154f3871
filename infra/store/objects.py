"""Reads and writes bytes under keys, in the same way for a local folder and for S3."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import fsspec
from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_exponential

from ...common.errors import GridmarginError, InputError
from .backends import Bucket, Folder

DEFAULT_FOLDER = "gridmargin-store"
PATIENCE_SECONDS = 90.0  # How long an S3 outage is waited out. It is a judgement.
S3 = "s3://"
# S3's error codes for expired credentials. The reply to a HEAD request has no body, so its code is
# only the HTTP status.
STALE_TOKEN = ("ExpiredToken", "InvalidToken", "TokenRefreshRequired", "400")

Result = TypeVar("Result")
NameList = list[str]  # An alias is needed because inside `Store` the name `list` is the method.


class StoreError(GridmarginError):
    """The store cannot be reached, or refuses access."""


class NoBucketError(StoreError, InputError):
    """The bucket does not exist. This is an error, and not an empty store."""


class Store:
    """A folder or `s3://bucket/prefix`. S3 takes its endpoint and keys from the AWS settings.

    While S3 is unavailable, a call is retried for `patience_seconds`, and then raises `StoreError`.
    """

    def __init__(self, url: str | None = None, patience_seconds: float = PATIENCE_SECONDS) -> None:
        self.url = _checked(str(url or os.environ.get("GRIDMARGIN_STORE") or DEFAULT_FOLDER))
        self.is_local = not self.url.startswith(S3)
        self.patience_seconds = patience_seconds
        self.backend = Folder() if self.is_local else Bucket()

    def __reduce__(self) -> tuple[Any, ...]:
        # Each process opens its own connection, with its own credentials.
        return type(self), (self.url, self.patience_seconds)

    def __repr__(self) -> str:
        return f"Store({self.url!r})"

    @property
    def fs(self) -> fsspec.AbstractFileSystem:
        """For libraries that take a file system."""
        return self.backend.fs

    def path(self, key: str) -> str:
        """Where `fs` finds a key."""
        return f"{self.url.removeprefix(S3)}/{key}".rstrip("/")

    def read(self, key: str) -> bytes:
        """Raises FileNotFoundError if the key is absent."""
        return self._call(lambda: self.backend.read(self.path(key)), may_be_absent=True)

    def write(self, key: str, content: bytes) -> None:
        """Writes atomically: readers see either the whole content or what was there before."""
        self._call(lambda: self.backend.write(self.path(key), content))

    def exists(self, key: str) -> bool:
        return self._call(lambda: self.backend.exists(self.path(key)))

    def list(self, prefix: str = "", after: str = "") -> NameList:
        """Every key in the folder `prefix` that sorts after `after`, at any depth, sorted."""
        paths = self._call(
            lambda: self.backend.files(self.path(prefix), after and self.path(after))
        )
        return sorted(path[len(self.path("")) + 1 :] for path in paths)

    def folders(self, prefix: str = "") -> NameList:
        """The names of the folders directly in `prefix`, sorted."""
        return sorted(self._call(lambda: self.backend.folders(self.path(prefix))))

    def modified(self, prefix: str) -> float | None:
        """Returns a local folder's modification time in Unix seconds, or None on S3."""
        return self._call(lambda: self.backend.modified(self.path(prefix)))

    def remove(self, prefix: str) -> None:
        """Removes a key, or a folder with all that is in it. It need not exist."""
        self._call(lambda: self.backend.remove(self.path(prefix)))

    def _call(self, call: Callable[[], Result], may_be_absent: bool = False) -> Result:
        def with_current_credentials() -> Result:
            try:
                return call()
            except Exception as error:
                if self.is_local or not _is_refusal(error):
                    raise
            self.backend.reconnect()
            return call()

        retrying = Retrying(
            retry=retry_if_exception(lambda error: not self.is_local and _is_transient(error)),
            stop=stop_after_delay(self.patience_seconds),
            wait=wait_exponential(multiplier=0.2, max=3),
            reraise=True,
        )
        try:
            return retrying(with_current_credentials)
        except Exception as error:  # s3fs passes on botocore's and aiohttp's errors too
            if _s3_code(error) == "NoSuchBucket":
                raise NoBucketError(
                    f"{self.url}: there is no such bucket. Check --store or GRIDMARGIN_STORE, "
                    "and AWS_ENDPOINT_URL"
                ) from error
            if may_be_absent and isinstance(error, FileNotFoundError):
                raise
            raise StoreError(f"{self.url}: the store is not available: {error}") from error


def _checked(url: str) -> str:
    scheme, separator, rest = url.partition("://")
    if not separator or scheme == "file":
        folder = Path(rest or url).expanduser().resolve()
        if any(path.is_file() for path in (folder, *folder.parents)):
            raise InputError(
                f"{folder}: the store must be a folder, and a file is in its way. Name "
                "another folder with --store."
            )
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


def _s3_code(error: BaseException) -> str | None:
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _is_refusal(error: BaseException) -> bool:
    """Whether S3 refused the credentials, which may have been rotated since they were read."""
    from botocore.exceptions import NoCredentialsError

    return isinstance(error, PermissionError | NoCredentialsError) or _s3_code(error) in STALE_TOKEN


def _is_transient(error: BaseException) -> bool:
    """Whether an S3 error looks like a temporary outage, so that a retry may succeed."""
    from botocore.exceptions import ParamValidationError

    lasting = isinstance(error, FileNotFoundError | ParamValidationError) or _is_refusal(error)
    return isinstance(error, Exception) and not lasting
