"""Runs each request's work in a thread, by priority, and maps errors to HTTP status codes."""

import asyncio
import json
import threading
from collections.abc import Awaitable, Callable
from typing import Any

from anyio import CapacityLimiter, to_thread
from fastapi import HTTPException, Request, Response
from starlette.requests import ClientDisconnect

from ...common.errors import GridmarginError, InputError
from ...common.pausing import pause_point
from ...infra.store.objects import StoreError
from ..catalog import NoModelError
from .turns import ADVICE, LIVE, AbandonedError, RequestTurns

# The size of each pool of threads. They add no speed, but a paused request occupies one, and must
# not keep a live post waiting. The value is a judgement.
THREADS = 12
# A larger post takes long to read, so it does not get the priority of a live one. The value is a
# judgement.
LIVE_BYTES = 2**20


def rank_of(content: bytes, is_live: bool) -> int:
    """A table's priority in `RequestTurns`, estimated from its size before it has been parsed."""
    lines = max(content.count(b"\n"), content.count(b"{"))
    return LIVE if is_live and len(content) <= LIVE_BYTES else max(lines, ADVICE + 1)


class Workers:
    """Live posts have threads of their own, so that long requests cannot take them all."""

    def __init__(self, turns: RequestTurns) -> None:
        self._turns = turns
        self._live, self._others = CapacityLimiter(THREADS), CapacityLimiter(THREADS)

    async def respond(
        self,
        request: Request,
        read: Callable[[Request], Awaitable[bytes]],
        rank: Callable[[bytes], int],
        work: Callable[[bytes], dict[str, Any]],
    ) -> Response:
        """Reads the body, and answers with the JSON that `work` makes of it."""
        abandoned = threading.Event()

        def in_turn(content: bytes, place: int) -> bytes:
            with self._turns.taken(place, abandoned):
                return _encoded(work(content)).encode()

        async def await_departure() -> None:
            while (await request.receive())["type"] != "http.disconnect":
                pass
            abandoned.set()

        departure = None
        try:
            content = await read(request)
            departure, place = asyncio.create_task(await_departure()), rank(content)
            limiter = self._live if place == LIVE else self._others
            body = await to_thread.run_sync(in_turn, content, place, limiter=limiter)
            return Response(body, media_type="application/json")
        except (ClientDisconnect, AbandonedError):
            raise HTTPException(400, "The client left, or the body was cut short.") from None
        except GridmarginError as error:
            raise HTTPException(status_of(error), str(error)) from None
        except asyncio.CancelledError:  # the server would log a traceback for it
            raise HTTPException(503, "The service is stopping.") from None
        finally:
            abandoned.set()
            if departure:
                departure.cancel()


def status_of(error: GridmarginError) -> int:
    at_fault = isinstance(error, InputError) and not isinstance(error, NoModelError | StoreError)
    return 422 if at_fault else 503


def _encoded(value: Any, is_document: bool = True) -> str:
    """Encodes JSON one list item at a time, so that a more urgent request can run in between."""
    if is_document:
        fields = (f"{json.dumps(key)}:{_encoded(item, False)}" for key, item in value.items())
        return f"{{{','.join(fields)}}}"
    if isinstance(value, list):
        return f"[{','.join(_encoded(item, False) for item in value)}]"
    pause_point()
    return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
