"""The routes that take states: /v1/assess, /v1/feed, /v1/snapshots and /v1/advise."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from email.message import Message
from functools import partial
from typing import Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, HTTPException, Query, Request, Response

from ...common.pausing import pause_point
from ..answer import Advice, Assessment, with_notices
from ..assessor import settings_of
from ..question import WhatIf, parse_gammas
from ..recorded_inputs import SnapshotFile
from .access import MOST_BODY_BYTES, MOST_ROWS, MOST_SNAPSHOT_BYTES, read_snapshot, read_table
from .live import about_the_clock
from .service import Service
from .turns import LIVE, AbandonedError
from .workers import Workers, rank_of


def _body(description: str, content: dict[str, Any]) -> dict[str, Any]:
    schemas = {kind: {"schema": schema} for kind, schema in content.items()}
    return {"requestBody": {"required": True, "description": description, "content": schemas}}


TABLE_SCHEMA = _body(
    "A state table: `time`, and a column for each measurement, or `time`, `tag` and `value`.",
    {
        "text/csv": {"type": "string"},
        "application/json": {"type": "array", "items": {"type": "object"}},
    },
)
SNAPSHOT_SCHEMA = _body(
    f"A solved network file of up to {MOST_SNAPSHOT_BYTES // 2**20} MiB, or its gzip or zip.",
    {"application/octet-stream": {"type": "string", "format": "binary"}},
)
REFUSALS: dict[int | str, dict[str, Any]] = {
    401: {"description": "The token is missing or wrong."},
    413: {"description": f"A table is over {MOST_BODY_BYTES // 2**20} MiB or {MOST_ROWS:,} rows."},
    415: {"description": "A table is neither CSV nor JSON."},
    422: {"description": "The body or a parameter is wrong; `detail` says where."},
    503: {"description": "There is no version at all to answer with."},
}

Words = list[str] | None
Gammas = Annotated[Words, Query(description="FLOWGATE=G, the share of its TTC that may be used.")]
Latest = Annotated[bool, Query(description="Answer for the last state only.")]
PostedStudyName = Annotated[str | None, Query(description="Default: by the columns.")]
TableWords = Annotated[Words, Query(description="KEY=VALUE, how to read it.")]
Work = Callable[[bytes], list[dict[str, Any]]]


@dataclass
class Answer:
    assessments: list[Assessment]


def add_posts(router: APIRouter, service: Service, workers: Workers) -> None:
    assessor, live = service.assessor, service.live
    post = partial(router.post, response_model=Answer, responses=REFUSALS)

    async def answer(
        request: Request, work: Work, is_live: bool, study: str | None, is_table: bool = True
    ) -> Response:
        """Runs `work` on the request's body, and records the response time.

        If a live state cannot be answered, the previous answer is marked as not trusted.
        """
        if is_live and service.demo:
            raise HTTPException(409, "The service is playing a demo, and takes no live states.")

        async def read(request: Request) -> bytes:
            try:
                return await (read_table if is_table else read_snapshot)(request)
            except HTTPException as refusal:
                if is_live and refusal.status_code in (413, 415):
                    await to_thread.run_sync(live.refuse, study, refusal.detail)
                raise

        def assess(content: bytes) -> dict[str, Any]:
            try:
                return {"assessments": work(content)}
            except AbandonedError:
                raise
            except Exception as error:
                if is_live and (not is_table or live.looks_like_a_state(content)):
                    live.refuse(study, str(error))
                raise

        def rank(content: bytes) -> int:
            return rank_of(content, is_live) if is_table else LIVE

        began, status = time.perf_counter(), 500
        try:
            response, status = await workers.respond(request, read, rank, assess), 200
            return response
        except HTTPException as refusal:
            status = refusal.status_code
            raise
        finally:
            service.metrics.requests.labels(status).observe(time.perf_counter() - began)

    @post("/v1/assess", openapi_extra=TABLE_SCHEMA)
    async def assess(
        request: Request,
        gamma: Gammas = None,
        flowgate: Annotated[Words, Query(description="Ω of these alone.")] = None,
        latest: Latest = False,
        study: PostedStudyName = None,
        table: TableWords = None,
        show: Annotated[bool, Query(description="False: neither shown nor remembered.")] = True,
        move: Annotated[Words, Query(description="UNIT=MW, what if.")] = None,
        opened: Annotated[
            Words, Query(alias="open", description="A branch or switch, what if.")
        ] = None,
        close: Annotated[Words, Query(description="A branch or switch, what if.")] = None,
        tap: Annotated[Words, Query(description="TRANSFORMER=POSITION, what if.")] = None,
        setting: Annotated[Words, Query(alias="set", description="COLUMN=VALUE, what if.")] = None,
    ) -> Response:
        """Ω for each row. A post of under 25 minutes is merged with those before it.

        A what-if, with `gamma`, `flowgate`, `move`, `open`, `close`, `tap` or `set`, stands alone,
        and never reaches the page.
        """
        changes = move, opened, close, tap, setting
        is_live = show and not (gamma or flowgate or any(changes) or service.demo)

        def take(content: bytes) -> list[dict[str, Any]]:
            return live.take_table(content, study, settings_of(table or ()), latest)

        def stand_alone(content: bytes) -> list[dict[str, Any]]:
            gammas, what_if = parse_gammas(gamma or ()), WhatIf.parse(*(c or () for c in changes))
            name, states = assessor.read(content, study, settings_of(table or ()), None)
            first = len(states.seconds) - 1 if latest else 0
            told = assessor.assess_table(name, states, first, gammas, flowgate, what_if)
            if not any(changes):
                service.metrics.count(told)
            return list(map(_as_json, told))

        return await answer(request, take if is_live else stand_alone, is_live, study)

    @post("/v1/feed", openapi_extra=TABLE_SCHEMA)
    async def feed(
        request: Request,
        latest: Latest = False,
        study: PostedStudyName = None,
        table: TableWords = None,
    ) -> Response:
        """Send only the values that are new. They are merged with those that were sent before.

        An empty cell reports nothing. There is one answer for the last time stamp of each minute
        in the post. Its `meters` says how many values are held, and how old the oldest is.
        """

        def take(content: bytes) -> list[dict[str, Any]]:
            return live.take_values(content, study, settings_of(table or ()), latest)

        return await answer(request, take, True, study)

    @post("/v1/snapshots", openapi_extra=SNAPSHOT_SCHEMA)
    async def snapshots(
        request: Request,
        name: Annotated[
            str | None, Query(description="The file's name, which may give its time and format.")
        ] = None,
        latest: Latest = False,
        study: PostedStudyName = None,
    ) -> Response:
        """Ω for a solved network file, with the earlier snapshots as its window."""
        header = Message()
        header["Content-Disposition"] = request.headers.get("content-disposition", "")
        file_name = name or header.get_filename() or "the snapshot"

        def take(content: bytes) -> list[dict[str, Any]]:
            return live.take_snapshots(SnapshotFile(file_name, content), study, latest)

        return await answer(request, take, True, study, is_table=False)

    @post("/v1/advise", response_model=Advice, openapi_extra=TABLE_SCHEMA)
    async def advise(
        request: Request,
        target: Annotated[float, Query(description="For the lowest Ω.")] = 0.95,
        horizon: Annotated[int, Query(description="Minutes ahead, to reach the target.")] = 15,
        gamma: Gammas = None,
        study: PostedStudyName = None,
        table: TableWords = None,
    ) -> Response:
        """The cheapest remedies that lift the last row's lowest Ω. Nothing is sent anywhere."""

        def work(content: bytes) -> dict[str, Any]:
            gammas = parse_gammas(gamma or ())
            return assessor.advise(
                content,
                target=target,
                horizon=horizon,
                gammas=gammas,
                study=study,
                table_settings=table or (),
            ).to_dict()

        return await workers.respond(request, read_table, partial(rank_of, is_live=False), work)


def _as_json(assessment: Assessment) -> dict[str, Any]:
    pause_point()
    return with_notices(assessment, about_the_clock(assessment)).to_dict()
