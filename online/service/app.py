"""The HTTP service."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Annotated, Any, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import ClientDisconnect

from ...common.errors import GridmarginError, InputError
from ...estimation.measurements.states import StateTable
from ...estimation.snapshots import Snapshots
from ...infra.store.objects import StoreError
from ..answer import Advice, Assessment
from ..assessor import Assessor, settings_of
from ..catalog import NoModelError
from ..question import WhatIf, parse_gammas
from .access import MOST_BODY_BYTES, MOST_ROWS, TokenGuard, read_table
from .dashboard import Dashboard, DashboardSettings
from .demo import Demo
from .feed import RecentValues
from .metrics import Metrics
from .page import page_response

# Assessing holds the GIL, so more threads would only take turns. The spare ones let a single
# state be answered while a long table is assessed or a version is loaded.
THREADS = 4
MAX_AGE_DAYS = 7
TABLE_SCHEMA = {
    "requestBody": {
        "required": True,
        "description": "A state table: `time`, and a column for each measurement.",
        "content": {
            "text/csv": {"schema": {"type": "string"}},
            "application/json": {"schema": {"type": "array", "items": {"type": "object"}}},
        },
    }
}
REFUSALS: dict[int | str, dict[str, Any]] = {
    401: {"description": "The token is missing or wrong."},
    413: {"description": f"Over {MOST_BODY_BYTES // 2**20} MiB or {MOST_ROWS:,} rows."},
    415: {"description": "The body is neither CSV nor JSON."},
    422: {"description": "The table or a parameter is wrong; `detail` says where."},
    503: {"description": "There is no version at all to answer with."},
}

Gammas = Annotated[list[str] | None, Query(description="FLOWGATE=G, a threshold.")]
StudyName = Annotated[str | None, Query(description="Default: by the columns.")]
TableWords = Annotated[list[str] | None, Query(description="KEY=VALUE, how to read it.")]
Result = TypeVar("Result")


@dataclass
class Answer:
    assessments: list[Assessment]


def create_app(
    assessor: Assessor,
    settings: DashboardSettings,
    token: str | None = None,
    demo: Demo | None = None,
    max_age_days: int = MAX_AGE_DAYS,
) -> FastAPI:
    catalog = assessor.catalog
    dashboard = Dashboard(catalog, settings)
    metrics = Metrics(catalog, dashboard)
    threads = CapacityLimiter(THREADS)
    recent = RecentValues(assessor)

    async def answer(request: Request, work: Callable[[bytes], Result]) -> Result:
        try:
            return await to_thread.run_sync(work, await read_table(request), limiter=threads)
        except (GridmarginError, HTTPException, ClientDisconnect) as error:
            raise _refusal(error) from None

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with catalog.following():
            playing = demo and asyncio.create_task(demo.play(dashboard))
            yield
            if playing:
                playing.cancel()

    # Swagger's and ReDoc's pages load their scripts from outside, so only the schema is served.
    app = FastAPI(
        title="gridmargin",
        version=version("gridmargin"),
        lifespan=lifespan,
        docs_url=None,
        redoc_url=None,
    )
    if token:
        app.add_middleware(TokenGuard, token=token)
    # This only describes the token in OpenAPI. TokenGuard enforces it.
    guarded = APIRouter(dependencies=[Depends(HTTPBearer(auto_error=False))] if token else [])

    @guarded.post(
        "/v1/assess", response_model=Answer, responses=REFUSALS, openapi_extra=TABLE_SCHEMA
    )
    async def assess(
        request: Request,
        gamma: Gammas = None,
        flowgate: Annotated[list[str] | None, Query(description="Ω of these alone.")] = None,
        latest: Annotated[bool, Query(description="Answer for the last row only.")] = False,
        study: StudyName = None,
        table: TableWords = None,
        show: Annotated[bool, Query(description="False: neither shown nor remembered.")] = True,
        move: Annotated[list[str] | None, Query(description="UNIT=MW, what if.")] = None,
        opened: Annotated[
            list[str] | None, Query(alias="open", description="A branch or switch, what if.")
        ] = None,
        close: Annotated[
            list[str] | None, Query(description="A branch or switch, what if.")
        ] = None,
        tap: Annotated[
            list[str] | None, Query(description="TRANSFORMER=POSITION, what if.")
        ] = None,
        setting: Annotated[
            list[str] | None, Query(alias="set", description="COLUMN=VALUE, what if.")
        ] = None,
    ) -> Response:
        """Ω for each row. A post of under half an hour is merged with those before it.

        A what-if, with `gamma`, `flowgate`, `move`, `open`, `close`, `tap` or `set`, stands alone,
        and never reaches the page.
        """
        changes = move, opened, close, tap, setting
        live = show and not (gamma or flowgate or any(changes) or demo)

        def work(content: bytes) -> tuple[list[Assessment], Callable[[float], Advice]]:
            gammas, settings = parse_gammas(gamma or ()), settings_of(table or ())
            what_if = WhatIf.parse(*(words or () for words in changes))
            states: StateTable | Snapshots
            if live:
                name, states, first = recent.receive(content, study, settings)
            else:
                (name, states), first = assessor.read(content, study, settings, None), 0
            first = len(states.seconds) - 1 if latest else first
            told = assessor.assess_table(name, states, first, gammas, flowgate, what_if)
            return told, partial(assessor.advise_table, name, states)

        began, status = time.perf_counter(), 500
        try:
            assessments, advise = await answer(request, work)
            status = 200
        except HTTPException as refusal:
            status = refusal.status_code
            raise
        finally:
            metrics.requests.labels(status).observe(time.perf_counter() - began)
        if not any(changes):
            metrics.count(assessments)
        if live:
            dashboard.show(assessments, advise)
        return JSONResponse({"assessments": [row.to_dict() for row in assessments]})

    @guarded.post(
        "/v1/advise", response_model=Advice, responses=REFUSALS, openapi_extra=TABLE_SCHEMA
    )
    async def advise(
        request: Request,
        target: Annotated[float, Query(description="For the lowest Ω.")] = 0.95,
        gamma: Gammas = None,
        study: StudyName = None,
        table: TableWords = None,
    ) -> Response:
        """The smallest redispatch that lifts the last row's lowest Ω. Nothing is sent anywhere."""

        def work(content: bytes) -> Advice:
            gammas = parse_gammas(gamma or ())
            return assessor.advise(
                content, target=target, gammas=gammas, study=study, table_settings=table or ()
            )

        return JSONResponse((await answer(request, work)).to_dict())

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Always 200: `degraded` unless the store answers, and today has a version of its own."""
        studies = list(catalog.coverage.values())
        current = studies and all(coverage and coverage.age_days() == 0 for coverage in studies)
        return {"status": "ok" if current and not catalog.store_error else "degraded"}

    @app.get("/readyz", responses={503: {"description": "No sound version is recent enough."}})
    async def readiness(response: Response) -> dict[str, str]:
        """503 while no sound version is at most `--max-age-days` old."""
        studies = catalog.coverage.values()
        if any(coverage and coverage.newest_age_days() <= max_age_days for coverage in studies):
            return {"status": "ready"}
        response.status_code = 503
        detail = f"No sound version is at most {max_age_days} days old."
        return {"status": "not ready", "detail": detail}

    @guarded.get("/metrics", response_class=Response)
    async def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @guarded.get("/", response_class=HTMLResponse)
    async def page() -> Response:
        return page_response(200)

    @guarded.get("/v1/wall", include_in_schema=False)
    async def page_data(study: str | None = None) -> Response:
        view = await to_thread.run_sync(dashboard.view, study)  # it may have advice to find
        return JSONResponse(view, headers={"Cache-Control": "no-store"})

    app.include_router(guarded)
    return app


def _refusal(error: Exception) -> HTTPException:
    if isinstance(error, HTTPException):
        return error
    if isinstance(error, ClientDisconnect):
        return HTTPException(400, "The body was cut short.")
    at_fault = isinstance(error, InputError) and not isinstance(error, NoModelError | StoreError)
    return HTTPException(422 if at_fault else 503, str(error))
