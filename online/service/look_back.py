"""The page's queries of the record: an earlier answer, and when each outage began."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from sqlalchemy import Connection, func, select

from ...common.pausing import pause_point
from ..record import tables
from ..record.history import MOST_ANSWERS

# Rows are fetched from the database in batches of this size. The value is a judgement.
ROWS_AT_ONCE = 200

answers = tables.answers.c


def preference(warning_codes: list[str], second: float, sequence: int) -> tuple[bool, float, int]:
    """A sort key for several answers to the same time. The page shows the highest.

    A later answer is usually better, since it is based on more values. But the first rows of a
    posted table lack earlier states, so an answer without the `short_window` warning comes first.
    """
    return "short_window" not in warning_codes, second, sequence


@dataclass(frozen=True)
class Recorded:
    """The answer for one state, with the last advice that was given for that state."""

    id: str
    second: float
    answer: dict[str, Any]
    advice: dict[str, Any] | None


def state_before(connection: Connection, study: str, second: float) -> float | None:
    return _nearest(connection, study, func.max, answers.second < second)


def state_after(connection: Connection, study: str, second: float) -> float | None:
    return _nearest(connection, study, func.min, answers.second > second)


def _nearest(connection: Connection, study: str, extreme: Any, side: Any) -> float | None:
    query = select(extreme(answers.second)).where(answers.study == study, side)
    found: float | None = connection.scalar(query)
    return found


def answer_at(connection: Connection, study: str, second: float) -> Recorded | None:
    """The answer for the last state up to that time, if the record has one."""
    last = _nearest(connection, study, func.max, answers.second <= second)
    query = select(answers.id, answers.second, answers.sequence, answers.answer, answers.advice)
    query = query.where(answers.study == study, answers.second == last)
    if not (rows := connection.execute(query.order_by(answers.sequence.desc())).all()):
        return None
    best = max(rows, key=lambda r: preference(r.answer["warning_codes"], r.second, r.sequence))
    advice = next((row.advice for row in [best, *rows] if row.advice), None)
    return Recorded(best.id, best.second, best.answer, advice)


def outages_at(connection: Connection, study: str, second: float) -> dict[str, Any]:
    """The outages of the last state up to that time that could be estimated.

    Returns:
        `second`, the time of that state, or None if there is none. And its `outages`, each with
        `first_out`, the earliest state from which it has been out without a break, and `last_in`,
        the state before that one. `last_in` is None if the search did not reach it.
    """
    states = _estimated_states(connection, study, second)
    latest, listed = next(states, (None, []))
    outages = [each | {"first_out": latest, "last_in": None} for each in listed]
    while unfinished := [outage for outage in outages if outage["last_in"] is None]:
        if not (state := next(states, None)):
            break
        elements = {outage["element"] for outage in state[1]}
        for outage in unfinished:
            outage["first_out" if outage["element"] in elements else "last_in"] = state[0]
    return {"second": latest, "outages": outages}


def _estimated_states(
    connection: Connection, study: str, second: float
) -> Iterator[tuple[float, list[dict[str, Any]]]]:
    """Each state's time and outages, from that time backwards, for up to MOST_ANSWERS answers."""
    outages, margins = answers.answer["outages"].label("outages"), answers.summary["now"]
    query = select(answers.second, outages, margins.label("margins"))
    query = query.where(answers.study == study, answers.second <= second)
    query = query.order_by(answers.second.desc(), answers.sequence.desc()).limit(MOST_ANSWERS)
    with connection.execute(query.execution_options(yield_per=ROWS_AT_ONCE)) as rows:
        # An answer with no present margins has no estimate, so it says nothing about outages.
        for time, same in groupby((row for row in rows if row.margins), lambda row: row.second):
            pause_point()
            yield time, next(same).outages
