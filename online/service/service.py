"""The service's parts, put together, and started and stopped as one."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event

from sqlalchemy import URL

from ...infra.settings import MachineSettings
from ...tables import TableSettings
from ..assessor import Assessor
from ..record.database import Database, DatabaseAwayError
from ..record.shared_state import SharedState
from .background import Background, repeating
from .board import StatusBoard
from .dashboard import Dashboard
from .demo import SECONDS_PER_INTERVAL, Demo
from .folder import SCAN_SECONDS, WatchedFolder
from .live import LiveAnswers
from .metrics import Metrics
from .opc_ua import RETRY_SECONDS, OpcUaSource
from .status import DashboardSettings
from .turns import RequestTurns

# The default for how long answers are kept. This time and the two below are judgements.
KEEP_DAYS = 90
DEMO_KEEP_DAYS = 0.01  # a demo answers every second, and only its last round is shown
# How long the start waits for the database, which may have to be migrated.
START_SECONDS = 10.0


@dataclass(frozen=True)
class Connections:
    """What the service is connected to, besides the store and its clients.

    Attributes:
        database: With none, the record is kept in a temporary file until the service stops.
        keep_days: For how long an answer is kept.
        folder: Where an EMS drops its files.
        opc_ua, opc_ua_seconds: A server's URL, and the least time between two states from it.
        table_settings: How to read the values of those two.
    """

    database: URL | None = None
    keep_days: float = KEEP_DAYS
    folder: Path | None = None
    opc_ua: str | None = None
    opc_ua_seconds: float = 5.0
    table_settings: TableSettings | None = None


class Service:
    """Holds the service's parts. `sources` has the watched folder and OPC UA server, if any."""

    def __init__(
        self,
        assessor: Assessor,
        settings: DashboardSettings,
        connections: Connections,
        demo: Demo | None = None,
    ) -> None:
        self.assessor, self.catalog, self.demo = assessor, assessor.catalog, demo
        self._stack, url = ExitStack(), connections.database
        if url is None:
            folder = self._stack.enter_context(tempfile.TemporaryDirectory(prefix="gridmargin-"))
            url = URL.create("sqlite", database=f"{folder}/record.sqlite")
        self.database, self.turns = Database(url), RequestTurns()
        shared, sends = SharedState(self.database), MachineSettings().webhook_url is not None
        self.board = StatusBoard(shared, settings, sends and not demo)
        self.dashboard = Dashboard(self.catalog, self.board)
        self.sources: dict[str, WatchedFolder | OpcUaSource] = {}
        self.metrics = Metrics(self.catalog, self.board, self.source_errors)
        self.live = live = LiveAnswers(assessor, self.board, self.dashboard, self.metrics)
        keep_days = DEMO_KEEP_DAYS if demo else connections.keep_days
        self.background = Background(assessor, self.board, live, self.turns, keep_days)
        stated = connections.table_settings
        if connections.folder:
            self.sources["folder"] = WatchedFolder(
                connections.folder, stated, live, shared, self.turns
            )
        if connections.opc_ua:
            self.sources["opc_ua"] = OpcUaSource(
                connections.opc_ua,
                connections.opc_ua_seconds,
                stated,
                self.catalog,
                live,
                self.turns,
            )

    def source_errors(self) -> dict[str, str | None]:
        return {name: source.error for name, source in self.sources.items()}

    @contextmanager
    def connected(self) -> Iterator[None]:
        """Follows the store and writes to the database, which is all that answering needs."""
        with self._stack, self.catalog.following(), self.database.running():
            with suppress(DatabaseAwayError):
                self.database.run(lambda _: None, patience=START_SECONDS)
            yield

    @contextmanager
    def running(self) -> Iterator[None]:
        with self.connected(), self.background.running(), ExitStack() as threads:
            for source in self.sources.values():
                if isinstance(source, WatchedFolder):
                    threads.enter_context(repeating(source.take_new_files, SCAN_SECONDS))
                else:
                    threads.enter_context(repeating(source.follow_server, RETRY_SECONDS))
            if self.demo:
                threads.enter_context(repeating(self._play_demo, SECONDS_PER_INTERVAL))
            yield

    def _play_demo(self, _: Event) -> None:
        assert self.demo is not None
        self.demo.play(self.live.take_demo)
