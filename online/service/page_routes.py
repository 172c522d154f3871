"""The operator's page, and the routes that only it uses. Those under /v1/wall are not public."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from sqlalchemy import Connection

from ...common.errors import InputError
from ..grid_version import GridVersion
from ..question import WhatIf
from ..record import history
from ..record.database import DatabaseAwayError
from . import look_back
from .access import refuse_other_sites
from .page import asset_response, page_response
from .service import Service
from .turns import ADVICE
from .workers import Workers

# These requests' priority in `RequestTurns`. An operator is waiting for them, so only live answers
# and their advice go first.
RANK = ADVICE + 1
LATEST_SECOND = 2**33  # in the year 2242. Later times are beyond what pandas can hold.

RepeatedQuery = Annotated[list[str] | None, Query()]


def add_page(router: APIRouter, service: Service, workers: Workers) -> None:
    database, dashboard = service.database, service.dashboard
    wall = APIRouter(
        prefix="/v1/wall", include_in_schema=False, dependencies=[Depends(refuse_other_sites)]
    )

    def from_the_record(read: Callable[[Connection], Any]) -> Any:
        if database.error:
            raise DatabaseAwayError(f"{database.error}.")
        with database.transaction() as connection:
            return read(connection)

    async def in_turn(request: Request, work: Callable[[], dict[str, Any]]) -> Response:
        return await workers.respond(request, Request.body, lambda _: RANK, lambda _: work())

    def zone_of(study: str) -> ZoneInfo:
        return service.catalog.newest(service.catalog.studies(study)[0]).zone

    @router.get("/", response_class=HTMLResponse)
    async def page() -> Response:
        return page_response(200)

    @router.get("/page/{name}", include_in_schema=False)
    def asset(name: str) -> Response:
        return asset_response(f"/page/{name}")

    @wall.get("")
    def live_view(study: str | None = None) -> Response:
        view = dashboard.view(study) | {"paused": bool(service.demo and service.demo.is_paused)}
        return JSONResponse(view, headers={"Cache-Control": "no-store"})

    @wall.get("/past")
    async def past_view(request: Request, study: str, time: str) -> Response:
        def read(connection: Connection) -> dict[str, Any]:
            zone = zone_of(study)
            second = history.second_of(time, zone)
            if not 0 <= second <= LATEST_SECOND:
                raise InputError(f"The record cannot hold the time {time}.")
            return dashboard.past_view(connection, study, zone, second)

        return await in_turn(request, lambda: from_the_record(read))

    @wall.get("/outages")
    async def outages(request: Request, study: str, second: float) -> Response:
        read = partial(look_back.outages_at, study=study, second=second)
        return await in_turn(request, lambda: from_the_record(read))

    @wall.get("/equipment")
    def equipment(study: str) -> dict[str, list[str]]:
        """The names that the what-if's form offers."""
        version = service.catalog.newest(service.catalog.studies(study)[0])
        if not isinstance(version, GridVersion):
            return {"switchable": [], "transformers": [], "units": []}
        labels, network = version.grid.model.names.labels, version.network
        tapped = network.grid.columns["tap_changers"]["branch"].tolist() if network else []
        return {
            "switchable": [*labels["branch"], *labels.get("switch", ())],
            "transformers": [labels["branch"][branch] for branch in dict.fromkeys(tapped)],
            "units": list(version.grid.model.unit_names),
        }

    @wall.get("/what-if")
    async def what_if(
        request: Request,
        answer: str,
        move: RepeatedQuery = None,
        opened: Annotated[list[str] | None, Query(alias="open")] = None,
        close: RepeatedQuery = None,
        tap: RepeatedQuery = None,
    ) -> Response:
        """Assesses a recorded answer's state again, with changes. Nothing is shown or recorded."""

        def work() -> dict[str, Any]:
            changes = WhatIf.parse(move or (), opened or (), close or (), tap or ())
            if not (inputs := from_the_record(partial(history.read_inputs, answer=answer))):
                raise InputError("The values of that state are no longer in the record.")
            [after] = service.assessor.assess(inputs, **vars(changes))
            return after.to_dict()

        return await in_turn(request, work)

    @wall.post("/demo/{control}")
    def control_demo(control: Literal["pause", "play", "forward", "back"]) -> dict[str, bool]:
        """A step forward or back also pauses the demo."""
        if not (demo := service.demo):
            raise HTTPException(409, "The service is not playing a demo.")
        demo.pause(control != "play")
        if control in ("forward", "back"):
            demo.step(service.live.take_demo, 1 if control == "forward" else -1)
        return {"paused": demo.is_paused}

    router.include_router(wall)
