"""The routes for what the service remembers: its history, held values, alarms and outlooks."""

from datetime import date
from typing import Annotated, Any

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response

from ...common.errors import InputError
from ...infra.store.changes import VersionStates
from ...scenarios.outlook.answer import TARGET, NoOutlookError, StoredOutlooks
from ..record import history
from ..record.database import DatabaseAwayError
from ..version import Version
from . import status as statuses
from .access import refuse_other_sites
from .alarms import Alarm, read_alarms
from .service import Service
from .workers import Workers

TIME = "ISO 8601. With no offset, it is in the study's time zone. Both ends are included."
# A query of the history has the same priority in `RequestTurns` as a table of this many rows. The
# value is a judgement.
HISTORY_RANK = 100

Start = Annotated[str | None, Query(alias="from", description=TIME)]
End = Annotated[str | None, Query(alias="to", description=TIME)]
StudyName = Annotated[str | None, Query(description="Needed only if there are several.")]


def add_queries(router: APIRouter, service: Service, workers: Workers) -> None:
    catalog, board, database = service.catalog, service.board, service.database
    from_this_site, outlooks = [Depends(refuse_other_sites)], StoredOutlooks(catalog.registry)

    def require_database() -> None:
        if database.error:
            raise DatabaseAwayError(f"{database.error}.")

    def study_name(study: str | None) -> str:
        name, *others = catalog.studies(study)
        if others:
            raise InputError(f"Give `study=`, as one of: {', '.join([name, *others])}.")
        return name

    def one_study(study: str | None) -> tuple[Version, list[float]]:
        """The study's newest version, and when its latest states end (now, if it has none)."""
        name = study_name(study)
        status = board.read(name)[0]
        ends = [each.end for each in (status.current, status.suspect_stamp) if each]
        return catalog.newest(name), ends or [statuses.clock()]

    @router.get("/v1/history")
    async def answers(
        request: Request, start: Start = None, end: End = None, study: StudyName = None
    ) -> Response:
        """`assessments` as they were given, and for each in `records` its advice and outcomes."""

        def work(_: bytes) -> dict[str, Any]:
            require_database()
            with database.transaction() as connection:
                return history.read_history(connection, study, start, end)

        return await workers.respond(request, Request.body, lambda _: HISTORY_RANK, work)

    @router.get("/v1/outlook", responses={404: {"description": "The day has no outlook."}})
    def outlook(
        day: Annotated[
            date | None,
            Query(alias="date", description="Default: tomorrow, or else the latest day before."),
        ] = None,
        study: StudyName = None,
        target: Annotated[float, Query(gt=0, le=1, description="A lower Ω is at risk.")] = TARGET,
    ) -> dict[str, Any]:
        """Ω and the margins for each interval of a day, as its nightly run has stored them."""
        name = study_name(study)
        states = catalog.version_states.get(name, VersionStates({}))
        try:
            found = outlooks.of_day(name, states, day) if day else outlooks.upcoming(name, states)
        except NoOutlookError as error:
            raise HTTPException(404, str(error)) from None
        return found.to_json(target)

    @router.get("/v1/held")
    def held_values(study: StudyName = None) -> dict[str, list[dict[str, Any]]]:
        """Each meter's last report, with its age at the latest state."""
        version, ends = one_study(study)
        return {"values": service.live.values.held(version, max(ends))}

    @router.delete("/v1/held", dependencies=from_this_site)
    def clear_held_values(
        name: Annotated[
            list[str] | None, Query(description="A tag or a measurement. Default: all.")
        ] = None,
        study: StudyName = None,
    ) -> dict[str, list[str]]:
        """Forgets values. Until they are sent again, later states do without them."""
        version, ends = one_study(study)
        return {"cleared": service.live.values.clear(version, name or (), ends)}

    @router.get("/v1/alarms")
    def alarms(
        start: Start = None, end: End = None, study: StudyName = None
    ) -> dict[str, list[Alarm]]:
        """The alarms that are open or, with a period, those that were open at any time in it."""
        if not (start or end):
            studies = catalog.studies(study)
            return {"alarms": [alarm for name in studies for alarm in board.read(name)[1].open]}
        require_database()
        with database.transaction() as connection:
            periods = list(history.periods(connection, study, start, end))
            found = [read_alarms(connection, name, *span) for name, _, *span in periods]
        return {"alarms": [alarm for each in found for alarm in each]}

    @router.post("/v1/alarms/{alarm}/acknowledge", dependencies=from_this_site)
    def acknowledge(
        alarm: str,
        by: Annotated[
            str | None, Query(description="Who has seen it.", max_length=200, pattern=r"^\P{C}*$")
        ] = None,
    ) -> Alarm:
        """Records that an alarm has been seen. It stays open for as long as its cause lasts."""
        if not (found := board.acknowledge(catalog.studies(), alarm, by)):
            raise HTTPException(404, "There is no such alarm. GET /v1/alarms lists them.")
        return found
