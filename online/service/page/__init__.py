"""The operator's page. Its files hold no data, and it may load nothing from another site."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import Response
from fastapi.responses import HTMLResponse

MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css"}
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
# The scripts and the style sheet, by their path in a URL.
ASSETS = {
    f"/page/{file.name}": file
    for file in files(__name__).iterdir()
    if PurePath(file.name).suffix in MEDIA_TYPES
}


def page_response(status_code: int) -> HTMLResponse:
    return HTMLResponse((files(__name__) / "index.html").read_bytes(), status_code, HEADERS)


def asset_response(path: str) -> Response:
    if path not in ASSETS:
        return Response(status_code=404)
    return Response(ASSETS[path].read_bytes(), 200, HEADERS, MEDIA_TYPES[PurePath(path).suffix])
