"""Takes the values that an OPC UA server reports, through asyncua."""

import asyncio
import csv
import io
import logging
import threading
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from ...common.errors import GridmarginError, InputError
from ...estimation.measurements.columns import ANALOGUES, prefix_of, state_column
from ...infra.settings import MachineSettings
from ...tables import TableSettings
from ..catalog import Catalog
from ..version import TOLERANCE_SECONDS, Version
from .live import LiveAnswers
from .turns import LIVE, RequestTurns

# The times and sizes below are judgements.
RETRY_SECONDS = 2.0
TIMEOUT_SECONDS = 5.0
PUBLISH_MILLISECONDS = 250
QUEUE_SIZE = 20  # changes of one value that the server keeps between two publications
# The search for variables stops after this many of the server's nodes.
MOST_NODES = 200_000
# This many nodes are subscribed to in one request, which is within most servers' limits.
NODES_AT_ONCE = 500
# Values that changed within this time of the newest one count as part of the same scan.
ALIVE_SECONDS = 60
BAD = 0x80000000  # OPC UA's status code for a bad value

log = logging.getLogger(__name__)


class TagReport(NamedTuple):
    name: str  # the tag, or the measurement
    second: int
    value: Any
    code: int


def require_client(url: str) -> None:
    """Raises InputError unless the URL is one of OPC UA, and asyncua is installed."""
    if not (url.startswith("opc.tcp://") and urlsplit(url).hostname):
        raise InputError("--opc-ua takes a URL like opc.tcp://HOST:4840.")
    try:
        import asyncua  # noqa: F401
    except ImportError:
        raise InputError("--opc-ua needs an extra: pip install 'gridmargin[opcua]'") from None


def valid_reports(
    new: list[TagReport], last: dict[str, TagReport], analogues: set[str], previous: int = 0
) -> list[TagReport]:
    """Returns the new reports, and the earlier ones that are still valid with a new time stamp.

    A server reports a value only when it changes, so a setting remains valid while the link is up.
    An unchanged analogue value remains valid only while most other analogue values are changing. If
    they are not, the server may have lost its own sources. The value then keeps its old time stamp,
    and gets less weight as it ages.

    `previous` is the newest time stamp of the last batch. A breaker's change can arrive after that
    batch with an earlier stamp, and must still replace the state that the batch confirmed.
    """
    newest = max(report.second for report in new)
    newest = previous if 0 < previous - newest <= TOLERANCE_SECONDS else newest
    changed = sum(last[name].second >= newest - ALIVE_SECONDS for name in analogues & last.keys())
    is_alive = 2 * changed > len(analogues)
    held = [
        report._replace(second=newest)
        for name, report in last.items()
        if report.second < newest - ALIVE_SECONDS * (name in analogues)
        and (is_alive or name not in analogues)
    ]
    return list({(report.name, report.second): report for report in (*new, *held)}.values())


class OpcUaSource:
    """Subscribes to the variables that are named as the study's tags or measurements.

    Attributes:
        error: Why there is no link, or None while there is one.
    """

    def __init__(
        self,
        url: str,
        seconds: float,
        settings: TableSettings | None,
        catalog: Catalog,
        live: LiveAnswers,
        turns: RequestTurns,
    ) -> None:
        self._url, self._seconds = url, seconds
        self._settings = (settings or TableSettings()).model_copy(update={"quality": "opc-ua"})
        self._catalog, self._live, self._turns = catalog, live, turns
        self._name = f"the OPC UA server at {urlsplit(url).netloc.rpartition('@')[2]}"
        self._names: dict[Any, str] = {}  # by node ID
        self._new: list[TagReport] = []
        self._reported, self._newest = 0.0, 0
        self.error: str | None = f"There is no link to {self._name} yet."
        self._logged = ""
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # it logs tracebacks and the URL

    def follow_server(self, stop: threading.Event) -> None:
        """Connects, and passes on the values until the link is lost."""
        from asyncua import ua

        try:
            asyncio.run(self._follow(stop))
        except (OSError, ValueError, ua.UaError, GridmarginError, asyncio.CancelledError) as error:
            cause = str(error).rstrip(".") or type(error).__name__
            self.error = f"There is no link to {self._name}: {cause}."
            if not self._logged:
                log.warning("%s It is tried again every %g s.", self.error, RETRY_SECONDS)
            self._logged = self.error

    async def _follow(self, stop: threading.Event) -> None:
        from asyncua import Client

        study, *others = self._catalog.studies()
        if others:
            raise InputError("the store has several studies, so give --study")
        version, client = self._catalog.newest(study), Client(self._url, TIMEOUT_SECONDS)
        if security := MachineSettings().opc_ua_security:
            await client.set_security_string(security.get_secret_value())
        async with client:
            self._names, self._new = await _find_variables(client, version), []
            analogues = {name for name in self._names.values() if _is_analogue(version, name)}
            subscription = await client.create_subscription(PUBLISH_MILLISECONDS, self)
            nodes = [client.get_node(node) for node in self._names]
            for part in _in_parts(nodes):
                await subscription.subscribe_data_change(part, queuesize=QUEUE_SIZE)
            if self._logged:
                log.warning("The link to %s is up.", self._name)
            self.error, self._logged = None, ""
            await self._pass_on(client, study, analogues, stop)

    async def _pass_on(
        self, client: Any, study: str, analogues: set[str], stop: threading.Event
    ) -> None:
        last: dict[str, TagReport] = {}
        due = time.monotonic() + 4 * PUBLISH_MILLISECONDS / 1000
        while not stop.is_set():
            await asyncio.sleep(PUBLISH_MILLISECONDS / 1000)
            await client.check_connection()
            # A scan that is still arriving is given a moment to end.
            now = time.monotonic()
            is_quiet = now - self._reported > 2 * PUBLISH_MILLISECONDS / 1000
            if self._new and now >= due + (0 if is_quiet else 1):
                new, self._new, due = self._new, [], now + self._seconds
                last |= {report.name: report for report in new}
                reports = valid_reports(new, last, analogues, self._newest)
                self._newest = max(report.second for report in reports)
                await asyncio.to_thread(self._take, study, reports)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        """asyncua calls this for each change, and at first for each present value."""
        given = data.monitored_item.Value
        stamp = given.SourceTimestamp or given.ServerTimestamp or datetime.now(UTC)
        second = int(stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp())
        code = given.StatusCode.value if given.StatusCode else 0
        if not isinstance(value, int | float | str) or value != value:
            value, code = 0, BAD
        value = int(value) if isinstance(value, bool) else value
        self._new.append(TagReport(self._names[node.nodeid], second, value, code))
        self._reported = time.monotonic()

    def _take(self, study: str, reports: list[TagReport]) -> None:
        """Passes the reports to the feed as CSV, so that the tag list's units and signs apply."""
        text = io.StringIO()
        csv.writer(text).writerows(
            [
                ("time", "tag", "value", "quality"),
                *(
                    (datetime.fromtimestamp(second, UTC).isoformat(), name, value, hex(code))
                    for name, second, value, code in sorted(reports, key=lambda r: r.second)
                ),
            ]
        )
        try:
            with self._turns.taken(LIVE):
                content = text.getvalue().encode()
                self._live.take_values(content, study, self._settings, False, self._name)
        except GridmarginError as error:
            log.warning("Values were refused. %s", error)
            self._live.refuse(study, str(error))


def _is_analogue(version: Version, name: str) -> bool:
    tag = version.tags and version.tags.find(name)
    return (tag.measurement if tag else state_column(name)).startswith(ANALOGUES)


def _in_parts(items: list[Any]) -> Iterable[list[Any]]:
    return (items[first : first + NODES_AT_ONCE] for first in range(0, len(items), NODES_AT_ONCE))


async def _find_variables(client: Any, version: Version) -> dict[Any, str]:
    """Searches the server's Objects folder, and returns the wanted variables' names by node ID.

    A variable is matched by its node ID, its browse name or its display name.
    """
    from asyncua import ua

    def is_wanted(name: str) -> bool:
        return bool((version.tags and version.tags.find(name)) or prefix_of(name))

    found: dict[str, Any] = {}
    waiting, seen = [client.nodes.objects], {client.nodes.server.nodeid}
    while waiting and len(seen) < MOST_NODES:
        for child in await waiting.pop().get_children_descriptions():
            if (node := child.NodeId) in seen:
                continue
            seen.add(node)
            names = node.to_string(), node.Identifier, child.BrowseName.Name, child.DisplayName.Text
            wanted = [name for name in names if isinstance(name, str) and is_wanted(name)]
            if child.NodeClass == ua.NodeClass.Variable and wanted:
                if found.setdefault(wanted[0], node) != node:
                    raise InputError(
                        f"it has two variables called {wanted[0]}. Name the right one in the tag "
                        f"list by its node ID, such as {node.to_string()}"
                    )
            elif child.NodeClass == ua.NodeClass.Object:
                waiting.append(client.get_node(node))
    if not found:
        raise InputError(
            "none of its variables is named as a tag of the study, or as a measurement such as "
            f"{version.features[0]}"
        )
    return {client.get_node(node).nodeid: name for name, node in found.items()}
