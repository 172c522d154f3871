"""Settling whether 07/08/2020 is in July or in August."""

from collections.abc import Callable, Iterable
from datetime import date, timedelta

from ..common.errors import InputError
from .settings import DateOrder
from .stamps import EPOCH, WrittenDate


def settle_order(
    dates: Iterable[WrittenDate],
    locate: Callable[[WrittenDate], str],
    named_day: date | None,
    warnings: list[str],
) -> DateOrder:
    """The one order that the file allows. `named_day` is the day in the file's own name."""
    open_dates = [written for written in dates if written.mark]
    if not open_dates:
        return "year-first"
    orders: list[DateOrder] = ["day-first", "month-first"]
    if all(written.mark == "-" and written.third < 100 for written in open_dates):
        orders.append("year-first")
    readable = [w for w in open_dates if any(w.days(order) is not None for order in orders)]
    fitting = [order for order in orders if all(w.days(order) is not None for w in readable)]
    if not fitting:
        first, second = (next(w for w in readable if w.days(o) is None) for o in orders[:2])
        raise InputError(
            f"{locate(second)} has the day first, but {locate(first)} has the month first. "
            "Write all dates one way."
        )
    readings = {order: [w.days(order) or 0 for w in readable] for order in fitting}
    if all(days == readings[fitting[0]] for days in readings.values()):
        return fitting[0]
    if all(written.mark == "." for written in readable):
        return "day-first"  # no country writes month.day.year
    if named_day:
        named = [order for order in fitting if (named_day - EPOCH).days in readings[order]]
        if len(named) == 1:
            return named[0]
    unbroken = [
        o for o, days in readings.items() if max(days) - min(days) + 1 == len(set(days)) > 1
    ]
    differing = next(w for w in readable if len({w.days(order) for order in fitting}) > 1)
    if len(unbroken) == 1:
        warnings.append(
            f"{locate(differing)} is read as {unbroken[0]}, since only then do the days follow "
            "one another. Set `date_order` to confirm it."
        )
        return unbroken[0]
    days = " or ".join(
        f"{EPOCH + timedelta(differing.days(order) or 0):%d %B %Y}".lstrip("0") for order in fitting
    )
    choices = " or ".join(f"`date_order: {order}`" for order in fitting)
    raise InputError(
        f"{locate(differing)} may be {days}, and no other row settles it. "
        f"Write dates as YYYY-MM-DD, or set {choices} for this table."
    )
