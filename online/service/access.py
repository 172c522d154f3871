"""Access to the service: its listening socket, its token, and the size limits on requests."""

import ipaddress
import os
import secrets
import socket

from fastapi import HTTPException, Request
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from ...common.errors import InputError
from .page import ASSETS, page_response

TOKEN_SETTING = "GRIDMARGIN_TOKEN"
# The limits on the size of one request. The values are judgements.
MOST_BODY_BYTES = 8 * 2**20
MOST_ROWS = 10_000
MOST_SNAPSHOT_BYTES = 256 * 2**20
OPEN_PATHS = {"/healthz", "/readyz", *ASSETS}  # a browser loads a script with no token
# The accepted content types, each with the bytes that are counted to estimate its rows. A browser
# asks permission (a CORS preflight) before it sends either type to another site, so other sites'
# pages cannot post states.
ROW_MARKS = {"text/csv": (b"\n", b"\r"), "application/json": (b"{",)}
# The first bytes of zip, Parquet and gzip files. They are refused because they could unpack to more
# than the size limit.
NOT_TEXT = (b"PK", b"PAR1", b"\x1f\x8b")


def token_for(host: str) -> str | None:
    """The token that requests must carry. Only a loopback address may go without one."""
    token = os.environ.get(TOKEN_SETTING, "").strip()
    try:
        loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        loopback = host == "localhost"
    if not loopback and not token:
        raise InputError(
            f"--host {host} would open the service to other machines: set {TOKEN_SETTING} first."
        )
    return token or None


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=512)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Try another --host or --port."
        ) from error
    # Connections inherit this. Without it, each answer waits 40 ms for a delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class TokenGuard:
    """Lets only the probes and the page's files through without the token."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        app = self._app
        if scope["type"] == "http" and scope["path"] not in OPEN_PATHS and not self._admits(scope):
            # A browser cannot send the header when it opens a page, so the refusal is the empty
            # page, which asks for the token.
            detail = {"detail": "Send the token as `Authorization: Bearer TOKEN`."}
            app = page_response(401) if scope["path"] == "/" else JSONResponse(detail, 401)
            app.headers["WWW-Authenticate"] = "Bearer"
        await app(scope, receive, send)

    def _admits(self, scope: Scope) -> bool:
        scheme, _, given = Headers(scope=scope).get("authorization", "").partition(" ")
        matches = secrets.compare_digest(given.encode("latin-1").strip(), self._token)
        return scheme.lower() == "bearer" and matches


def refuse_other_sites(request: Request) -> None:
    """Refuses a request that the browser marks as coming from another site's page.

    Browsers send some such requests without asking permission first.
    """
    if request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin"):
        raise HTTPException(403, "A page of another site may not send this request.")


async def read_table(request: Request) -> bytes:
    limit = f"A body may have {MOST_BODY_BYTES // 2**20} MiB and {MOST_ROWS:,} rows at most."
    body = await _read_body(request, MOST_BODY_BYTES, limit)
    kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if kind not in ROW_MARKS or body.startswith(NOT_TEXT):
        raise HTTPException(415, "Send text, with Content-Type text/csv or application/json.")
    if max(body.count(mark) for mark in ROW_MARKS[kind]) > MOST_ROWS + 1:
        raise HTTPException(413, limit)
    return body


async def read_snapshot(request: Request) -> bytes:
    refuse_other_sites(request)
    limit = f"A snapshot may have {MOST_SNAPSHOT_BYTES // 2**20} MiB at most. Send it gzipped."
    return await _read_body(request, MOST_SNAPSHOT_BYTES, limit)


async def _read_body(request: Request, most_bytes: int, limit: str) -> bytes:
    """Reads the body, and refuses it once its declared or actual size exceeds `most_bytes`."""
    if int(request.headers.get("content-length", 0)) > most_bytes:
        raise HTTPException(413, limit)
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > most_bytes:
            raise HTTPException(413, limit)
    return bytes(body)
