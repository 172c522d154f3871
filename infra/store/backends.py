"""The store's operations on a local folder and on S3. Each is tried once, and hides no failure.

fsspec's `find` and `ls` are not used, because they return an empty list for a folder that cannot be
read and for a bucket that does not exist.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import fsspec

PARTIAL = ".partial"  # The suffix of a local file that is still being written.
ABSENT = (FileNotFoundError, NotADirectoryError)


class Folder:
    """A store in a local folder. A write goes to a temporary file, which is then renamed."""

    @cached_property
    def fs(self) -> fsspec.AbstractFileSystem:
        return fsspec.filesystem("file", auto_mkdir=True)

    def read(self, path: str) -> bytes:
        return Path(path).read_bytes()

    def write(self, path: str, content: bytes) -> None:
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

    def exists(self, path: str) -> bool:
        with suppress(*ABSENT):
            return bool(Path(path).stat())
        return False

    def files(self, folder: str, after: str = "") -> list[str]:
        found = []
        for entry in self._entries(folder):
            path = f"{folder}/{entry.name}"
            if entry.is_dir():
                found += self.files(path, after)
            elif path > after and not path.endswith(PARTIAL):
                found.append(path)
        return found

    def folders(self, folder: str) -> list[str]:
        return [entry.name for entry in self._entries(folder) if entry.is_dir()]

    def remove(self, path: str) -> None:
        with suppress(FileNotFoundError):
            if Path(path).is_dir():
                shutil.rmtree(path)
            else:
                Path(path).unlink()

    def modified(self, folder: str) -> float | None:
        with suppress(*ABSENT):
            return Path(folder).stat().st_mtime
        return None

    def reconnect(self) -> None:
        pass

    def _entries(self, folder: str) -> list[os.DirEntry[str]]:
        with suppress(*ABSENT):
            return list(os.scandir(folder))
        return []


class Bucket:
    """Paths are `bucket/key`. The endpoint and the keys come from the AWS settings."""

    @cached_property
    def fs(self) -> fsspec.AbstractFileSystem:
        fs = fsspec.filesystem(
            "s3",
            use_listings_cache=False,  # The cache would hide objects that other writers add.
            skip_instance_cache=True,
            config_kwargs={
                "connect_timeout": 5,
                "read_timeout": 30,
                "retries": {"total_max_attempts": 1},
            },
        )
        fs.retries = 1  # `Store` does the retrying, within a time limit.
        return fs

    def read(self, path: str) -> bytes:
        content: bytes = self.fs.cat_file(path)
        return content

    def write(self, path: str, content: bytes) -> None:
        self.fs.pipe_file(path, content)

    def exists(self, path: str) -> bool:
        with suppress(FileNotFoundError):
            return bool(self.fs.info(path))
        return False

    def files(self, folder: str, after: str = "") -> list[str]:
        bucket = folder.partition("/")[0]
        start = {"StartAfter": after.partition("/")[2]} if after else {}
        keys = (
            item["Key"] for page in self._pages(folder, start) for item in page.get("Contents", [])
        )
        return [path for key in keys if (path := f"{bucket}/{key}") > after]

    def folders(self, folder: str) -> list[str]:
        pages = self._pages(folder, {"Delimiter": "/"})
        return [Path(p["Prefix"]).name for page in pages for p in page.get("CommonPrefixes", [])]

    def remove(self, path: str) -> None:
        """Deletes, and checks the result, since S3 reports success even if it refuses some keys."""
        if paths := self._at(path):
            self.fs.rm(paths)
            if left := self._at(path):
                raise PermissionError(f"it refused to delete {left[0]}")

    def modified(self, folder: str) -> float | None:
        return None

    def reconnect(self) -> None:
        """Drops the connection, so that the next call reads the credentials again."""
        vars(self).pop("fs", None)

    def _at(self, path: str) -> list[str]:
        return self.files(path) or ([path] if self.exists(path) else [])

    def _pages(self, folder: str, options: dict[str, str]) -> Iterator[dict[str, Any]]:
        bucket, _, prefix = f"{folder}/".partition("/")
        while True:
            page = self.fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, **options)
            yield page
            if not page.get("IsTruncated"):
                return
            options = options | {"ContinuationToken": page["NextContinuationToken"]}
