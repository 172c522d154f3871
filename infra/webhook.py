"""Posts JSON to a webhook, with retries, and without ever showing its URL."""

import logging
import os
import ssl
from contextlib import suppress
from typing import Any

import httpx
import urllib3
from tenacity import (
    RetryCallState,
    Retrying,
    retry_if_exception,
    stop_after_delay,
    wait_exponential,
)

TIMEOUT_SECONDS = 10
BUSY = (408, 425, 429)  # these statuses, and 5xx, are worth another try
CA_SETTINGS = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")


def deliver(url: str, body: dict[str, Any], patience_seconds: float) -> str | None:
    """Tries for so many seconds. Returns None once it is delivered, and else the cause."""
    try:
        _post(url, body, patience_seconds)
    except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
        # The error's own text quotes the URL, which is usually the secret.
        hint = str(error.response.status_code) if isinstance(error, httpx.HTTPStatusError) else ""
        if _is_untrusted(error) or isinstance(error, OSError):
            hint = "(REQUESTS_CA_BUNDLE must name the file of the certificate's authority)"
        return f"{type(error).__name__} {hint}"
    return None


def _post(url: str, body: dict[str, Any], patience_seconds: float) -> None:
    logging.getLogger("httpx").setLevel(logging.WARNING)  # below that it logs each URL
    backoff = wait_exponential(0.5, max=30)

    def pause(attempt: RetryCallState) -> float:
        asked = _retry_after(attempt.outcome.exception() if attempt.outcome else None)
        left = patience_seconds - (attempt.seconds_since_start or 0)
        return max(0, min(max(asked, backoff(attempt)), left))

    retrying = Retrying(
        retry=retry_if_exception(_is_transient),
        stop=stop_after_delay(patience_seconds),
        wait=pause,
        reraise=True,
    )
    with httpx.Client(verify=_authorities(), timeout=TIMEOUT_SECONDS) as client:
        retrying(lambda: client.post(url, json=body).raise_for_status())


def _authorities() -> ssl.SSLContext:
    """Trusts the public certificate authorities, the system's, and those in CA_SETTINGS."""
    context = httpx.create_ssl_context(trust_env=False)
    context.load_default_certs()
    for file in filter(None, map(os.environ.get, CA_SETTINGS)):
        context.load_verify_locations(file)
    return context


def _retry_after(error: BaseException | None) -> float:
    if isinstance(error, httpx.HTTPStatusError):
        with suppress(KeyError, urllib3.exceptions.InvalidHeader):
            return urllib3.Retry().parse_retry_after(error.response.headers["Retry-After"])
    return 0


def _is_untrusted(error: BaseException) -> bool:
    return "CERTIFICATE_VERIFY_FAILED" in str(error)


def _is_transient(error: BaseException) -> bool:
    if isinstance(error, httpx.HTTPStatusError):
        return error.response.is_server_error or error.response.status_code in BUSY
    lasting = isinstance(error, httpx.UnsupportedProtocol) or _is_untrusted(error)
    return isinstance(error, httpx.TransportError) and not lasting
