"""Builds the HTTP application, with its health checks and its metrics route.

The other routes are in `posts`, `queries` and `page_routes`.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ...common.errors import GridmarginError
from ..assessor import Assessor
from .access import TokenGuard
from .demo import Demo
from .page_routes import add_page
from .posts import add_posts
from .queries import add_queries
from .service import Connections, Service
from .status import DashboardSettings
from .workers import Workers, status_of

# By default, /readyz fails once every usable version is more days old than this. The value is a
# judgement.
MAX_AGE_DAYS = 7


def create_app(
    assessor: Assessor,
    settings: DashboardSettings,
    token: str | None = None,
    demo: Demo | None = None,
    max_age_days: int = MAX_AGE_DAYS,
    connections: Connections | None = None,
) -> FastAPI:
    service, catalog = (
        Service(assessor, settings, connections or Connections(), demo),
        assessor.catalog,
    )

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        with service.running():
            yield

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
    workers = Workers(service.turns)
    add_posts(guarded, service, workers)
    add_queries(guarded, service, workers)
    add_page(guarded, service, workers)

    @app.exception_handler(GridmarginError)
    async def refuse(_: Request, error: GridmarginError) -> Response:
        return JSONResponse({"detail": str(error)}, status_of(error))

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        """Always 200. `status` is `ok` if all parts are, and today has a version of its own."""
        studies = list(catalog.coverage.values())
        current = studies and all(coverage and coverage.age_days() == 0 for coverage in studies)
        errors = {"store": catalog.store_error, "database": service.database.error}
        errors |= service.source_errors()
        parts = {part: "away" if error else "ok" for part, error in errors.items()}
        return {"status": "ok" if current and not any(errors.values()) else "degraded"} | parts

    @app.get("/readyz", responses={503: {"description": "The service is not ready to answer."}})
    async def readiness(response: Response) -> dict[str, str]:
        """503 until a usable version is at most `--max-age-days` old and the solver is compiled."""
        recent = [
            study
            for study, coverage in catalog.coverage.items()
            if coverage and coverage.newest_age_days() <= max_age_days
        ]
        if recent and all(map(service.background.is_compiled, recent)):
            return {"status": "ready"}
        response.status_code = 503
        detail = f"No usable version is at most {max_age_days} days old."
        return {
            "status": "not ready",
            "detail": "The solver is being compiled." if recent else detail,
        }

    @guarded.get("/metrics", response_class=Response)
    def prometheus() -> Response:
        return Response(generate_latest(service.metrics.registry), media_type=CONTENT_TYPE_LATEST)

    app.include_router(guarded)
    return app
