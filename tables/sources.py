"""Fetching files from a path, S3 or HTTP."""

import posixpath
import re
import time
from pathlib import Path
from urllib.parse import unquote, urljoin, urlsplit

from ..common.errors import InputError, MissingInputError
from . import limits

CHUNK_BYTES = 2**20
# Both time limits are judgements. A flow retries a download that exceeds them.
TIMEOUT_SECONDS = 30
LONGEST_DOWNLOAD_SECONDS = 300
DATE_IN_PATH = re.compile(r"\{date(?::([^{}]+))?\}")  # {date}, or {date:%Y%m%d}
# These HTTP statuses, and 5xx, mean that the file may still arrive.
NOT_YET = (404, 408, 410, 425, 429)


def _scheme(location: str) -> str:
    found = re.match(r"([A-Za-z][A-Za-z0-9+.-]+)://", location)
    return found[1].lower() if found else ""


def redacted_location(location: str) -> str:
    """The location without the parts of a URL that may hold credentials."""
    if not _scheme(location):
        return location
    without_login = re.sub(r"(?<=://)[^/]*@|(?<=://)[^/@:]*:(?!\d*/)[^@]*@", "", location, count=1)
    return without_login if _scheme(location) == "s3" else re.split(r"[?#]", without_login)[0]


def resolve(location: str, referrer: str) -> str:
    """Returns a file's location. A relative one is taken from the folder of the file `referrer`."""
    if _scheme(location):
        return location
    location = location.replace("\\", "/")  # Accept a path that was typed on Windows.
    if _scheme(referrer) in ("http", "https"):
        return urljoin(referrer, location)
    if _scheme(referrer) == "s3":
        bucket, _, key = referrer[len("s3://") :].partition("/")
        path = posixpath.normpath(posixpath.join("/", posixpath.dirname(key), location))
        return f"s3://{bucket}{path}"
    return str(_path(referrer).parent / _path(location))


def _path(location: str) -> Path:
    if _scheme(location) == "file":
        return Path(unquote(urlsplit(location).path))
    return Path.home() / location[2:] if location.startswith("~/") else Path(location)


class Sources:
    """Reads each file once, and keeps it, so that a run can store exactly what it used."""

    def __init__(self) -> None:
        self.pulled: dict[str, bytes] = {}  # The files' contents, by location without credentials.
        self._by_location: dict[str, bytes] = {}

    def read(self, location: str, most_bytes: int = limits.MOST_BYTES) -> bytes:
        if location not in self._by_location:
            content = _fetch(location, most_bytes)
            self._by_location[location] = content
            name, copy = redacted_location(location), 1
            # Two URLs may differ only in their query, which is not shown.
            while name in self.pulled:
                copy += 1
                name = f"{redacted_location(location)} ({copy})"
            self.pulled[name] = content
        return self._by_location[location]


def _fetch(location: str, most_bytes: int) -> bytes:
    scheme = _scheme(location)
    if scheme in ("", "file"):
        return _read_path(_path(location), most_bytes)
    if scheme in ("http", "https"):
        return _read_http(location, most_bytes)
    if scheme == "s3":
        return _read_s3(location, most_bytes)
    raise InputError(
        f"{redacted_location(location)}: a file must be a path, s3://, http:// or https://"
    )


def _read_path(path: Path, most_bytes: int) -> bytes:
    try:
        limits.refuse_above(most_bytes, path.stat().st_size, "bytes", str(path))
        if path.is_dir() or path.is_char_device():
            raise InputError(f"{path}: is a folder or a device, not a file")
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        raise MissingInputError(f"{path}: no such file") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None


def _read_http(url: str, most_bytes: int) -> bytes:
    """Downloads a file.

    The libraries' errors quote the whole URL, with any credentials, so they are not passed on.
    """
    import requests
    import urllib3

    name, deadline = redacted_location(url), time.monotonic() + LONGEST_DOWNLOAD_SECONDS
    try:
        with requests.get(url, timeout=TIMEOUT_SECONDS, stream=True) as answer:
            status = answer.status_code
            if status != 200:
                late = status in NOT_YET or status >= 500 or status < 300
                kind = MissingInputError if late else InputError
                raise kind(f"{name}: the server answered {status} {answer.reason}")
            stated = answer.headers.get("Content-Length", "")
            limits.refuse_above(most_bytes, int(stated) if stated.isdigit() else 0, "bytes", name)
            content = bytearray()
            while chunk := answer.raw.read1(CHUNK_BYTES, decode_content=True):
                content += chunk
                limits.refuse_above(most_bytes, len(content), "bytes", name)
                if time.monotonic() > deadline:
                    raise MissingInputError(
                        f"{name}: the download was not complete after {LONGEST_DOWNLOAD_SECONDS} s"
                    )
            return bytes(content)
    except (requests.Timeout, urllib3.exceptions.TimeoutError):
        raise MissingInputError(f"{name}: no answer in {TIMEOUT_SECONDS} s") from None
    except requests.exceptions.SSLError:
        raise InputError(
            f"{name}: no trusted TLS connection could be made. If the server's certificate is "
            "from your own authority, set REQUESTS_CA_BUNDLE to that authority's certificate "
            "file."
        ) from None
    except ValueError:
        raise InputError(f"{name}: is not a valid URL") from None
    except (requests.RequestException, urllib3.exceptions.HTTPError):
        raise MissingInputError(f"{name}: the connection failed or broke off") from None


def _read_s3(url: str, most_bytes: int) -> bytes:
    import s3fs
    from botocore.exceptions import BotoCoreError, NoCredentialsError, ParamValidationError

    name = redacted_location(url)
    if name != url:
        raise InputError(f"{name}: give S3 credentials in the AWS_* variables, not in the URL")
    config = {
        "connect_timeout": TIMEOUT_SECONDS,
        "read_timeout": TIMEOUT_SECONDS,
        "retries": {"max_attempts": 1},
    }
    bucket = s3fs.S3FileSystem(
        config_kwargs=config, use_listings_cache=False, skip_instance_cache=True
    )
    bucket.retries = 2  # The flow waits and retries, so a single attempt should end quickly.
    try:
        limits.refuse_above(most_bytes, bucket.size(url), "bytes", name)
        content: bytes = bucket.cat_file(url)
    except FileNotFoundError:
        raise MissingInputError(f"{name}: no such object") from None
    # Without the s3:ListBucket permission, a missing object also gives status 403.
    except PermissionError as error:
        raise MissingInputError(
            f"{name}: no such object, or access refused ({error}); check the AWS_* variables"
        ) from None
    except NoCredentialsError as error:
        raise InputError(f"{name}: access refused ({error}); check the AWS_* variables") from None
    except (ParamValidationError, ValueError):
        raise InputError(f"{name}: is not of the form s3://bucket/key") from None
    except (OSError, BotoCoreError) as error:
        raise MissingInputError(f"{name}: S3 did not answer ({type(error).__name__})") from None
    return content
