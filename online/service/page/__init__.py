"""The operator's page as one document, which holds no data and may load nothing else."""

import base64
import hashlib
from importlib.resources import files

from fastapi.responses import HTMLResponse


def page_response(status_code: int) -> HTMLResponse:
    style, script = _text("page.css"), _text("chart.js") + _text("page.js")
    html = _text("index.html").replace("/* style */", style).replace("/* script */", script)
    policy = (
        f"default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; "
        f"style-src '{_digest(style)}'; script-src '{_digest(script)}'"
    )
    headers = {"Content-Security-Policy": policy, "Cache-Control": "no-cache"}
    return HTMLResponse(html, status_code, headers)


def _text(name: str) -> str:
    return (files(__name__) / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
