"""The HTTP service."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Depends, FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import ClientDisconnect

from ..common.errors import GridmarginError, InputError
from ..infra.store.objects import StoreError
from .answer import Assessment
from .assessor import Assessor
from .catalog import NoModelError
from .dashboard import Dashboard, DashboardSettings
from .demo import Demo
from .guard import MOST_BODY_BYTES, MOST_ROWS, TokenGuard, read_table
from .metrics import Metrics
from .page import page_response
from .question import parse_gammas

# Assessing holds the GIL, so more threads would only take turns. The spare ones let a state
# pass a long table, or a version that is being loaded.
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
        gamma: Annotated[list[str] | None, Query(description="GATE=G, a threshold.")] = None,
        flowgate: Annotated[list[str] | None, Query(description="Ω of these alone.")] = None,
        latest: Annotated[bool, Query(description="Answer for the last row only.")] = False,
        study: Annotated[str | None, Query(description="Default: by the columns.")] = None,
        table: Annotated[list[str] | None, Query(description="KEY=VALUE, how to read it.")] = None,
        show: Annotated[bool, Query(description="False keeps it off the page.")] = True,
    ) -> Response:
        """Ω for each row. A what-if, with `gamma` or `flowgate`, never reaches the page."""
        began, status = time.perf_counter(), 500
        try:
            work = partial(
                assessor.assess,
                await read_table(request),
                gammas=parse_gammas(gamma or ()),
                flowgates=flowgate,
                latest=latest,
                study=study,
                table_settings=table or (),
            )
            assessments = await to_thread.run_sync(work, limiter=threads)
            status = 200
        except (GridmarginError, HTTPException, ClientDisconnect) as error:
            refusal = _refusal(error)
            status = refusal.status_code
            raise refusal from None
        finally:
            metrics.requests.labels(status).observe(time.perf_counter() - began)
        metrics.count(assessments)
        if show and not (gamma or flowgate or demo):
            dashboard.show(assessments)
        return JSONResponse({"assessments": [row.to_dict() for row in assessments]})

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
        return JSONResponse(dashboard.view(study), headers={"Cache-Control": "no-store"})

    app.include_router(guarded)
    return app


def _refusal(error: Exception) -> HTTPException:
    if isinstance(error, HTTPException):
        return error
    if isinstance(error, ClientDisconnect):
        return HTTPException(400, "The body was cut short.")
    at_fault = isinstance(error, InputError) and not isinstance(error, NoModelError | StoreError)
    return HTTPException(422 if at_fault else 503, str(error))
