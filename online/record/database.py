"""The connection to the database. Answers are not delayed if the database becomes unavailable."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url, text

from ...common.errors import GridmarginError, InputError, MissingInputError
from ...infra.settings import MachineSettings

FORMAT_VERSION = 1
VERSION_TABLE = "gridmargin_format"
URL_SETTING = "GRIDMARGIN_DATABASE_URL"
DEFAULT_FILE = "gridmargin-record.sqlite"
PATIENCE_SECONDS = 2.0  # An answer waits at most this long for the database.
RETRY_SECONDS = 1.0
# The most memory that writes may occupy while they wait for the database.
MOST_WAITING_BYTES = 2**28
# The key of PostgreSQL's advisory lock. Any number will do, if all replicas use the same.
MIGRATION_LOCK = 0x67726964

Result = TypeVar("Result")
log = logging.getLogger(__name__)
# Alembic keeps its context in a global, so only one thread may migrate at a time.
_migrating = threading.Lock()


class DatabaseAwayError(GridmarginError):
    """The database is unavailable for now."""


def database_url() -> URL:
    """GRIDMARGIN_DATABASE_URL, or else an SQLite file in the current folder."""
    if not (setting := MachineSettings().database_url):
        return URL.create("sqlite", database=str(Path(DEFAULT_FILE).absolute()))
    with suppress(exc.ArgumentError, ValueError):
        url = make_url(setting.get_secret_value())
        if url.get_backend_name() in ("postgres", "postgresql"):
            return url.set(drivername="postgresql+psycopg")
        if url.get_backend_name() == "sqlite" and url.database not in (None, "", ":memory:"):
            return url.set(drivername="sqlite")
    raise InputError(
        f"{URL_SETTING} must be postgresql://USER:PASSWORD@HOST/DATABASE or sqlite:///FILE."
    )


@dataclass
class _Job:
    work: Callable[[Connection], Any]
    # A write's size in bytes. It is None for a read, which is not queued during an outage.
    size: int | None
    result: Future[Any] = field(default_factory=Future)


class Database:
    """An SQLite or PostgreSQL database.

    One thread runs the service's transactions, in order. While the database is unavailable
    ("away"), writes wait in memory. It counts as away until the last of them has been written.

    Attributes:
        name: What messages call it. It holds no password.
        error: Why it is away, or None while it is available.
        is_new: Whether it is an SQLite file that did not exist, and so holds no earlier values.
    """

    def __init__(self, url: URL) -> None:
        is_file = url.get_backend_name() == "sqlite"
        self.name = str(url.database) if is_file else str(url.set(query={}))
        self.is_new = is_file and not Path(self.name).exists()
        self.error: str | None = None
        self._engine = _sqlite(url) if is_file else _postgresql(url)
        self._jobs: deque[_Job] = deque()
        self._waiting_bytes = 0
        self._changed = threading.Condition()
        self._is_migrated = self._is_closed = False

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        """A transaction in the caller's thread, for a long query that must not delay the writes."""
        try:
            with self._engine.begin() as connection:
                if not self._is_migrated:
                    migrate(connection, self.name)
                yield connection
            self._is_migrated = True
        except (exc.IntegrityError, exc.DataError):
            # These errors are not outages, and a retry would not help.
            raise
        except (exc.DBAPIError, exc.TimeoutError) as error:
            self._is_migrated = False  # it may come back empty, or upgraded by another replica
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise DatabaseAwayError(f"The database {self.name} cannot be used: {cause}") from None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Runs the thread that `run` needs. At the end it waits briefly for pending writes."""
        thread = threading.Thread(target=self._work, name="database", daemon=True)
        thread.start()
        try:
            yield
        finally:
            with self._changed:
                self._is_closed = True
                self._changed.notify()
            thread.join(PATIENCE_SECONDS)
            if lost := sum(job.size is not None for job in list(self._jobs)):
                log.error("%d writes to the database are lost, since it is still away.", lost)
            self.close()

    def close(self) -> None:
        self._engine.dispose()

    def run(
        self,
        work: Callable[[Connection], Result],
        size: int | None = None,
        patience: float = PATIENCE_SECONDS,
    ) -> Result:
        """Runs `work` in one transaction, and returns its result.

        Args:
            work: If it writes, it must be safe to repeat.
            size: For a write, about how many bytes it holds. None for a read.
            patience: The seconds to wait.

        Raises:
            DatabaseAwayError: The database is unavailable. A write is made once it is back.
        """
        job = _Job(work, size)
        with self._changed:
            error = self.error
            if not error or (size is not None and self._has_room(size)):
                self._jobs.append(job)
                self._waiting_bytes += size or 0
                self._changed.notify()
        if error:
            raise DatabaseAwayError(error)
        try:
            result: Result = job.result.result(patience)
        except TimeoutError:
            raise self._mark_away(
                f"The database {self.name} has not answered for {patience:g} s"
            ) from None
        return result

    def _has_room(self, size: int) -> bool:
        if not (has_room := self._waiting_bytes + size <= MOST_WAITING_BYTES):
            log.error("The database has been away for too long, so a write to it is lost.")
        return has_room

    def _mark_away(self, error: str) -> DatabaseAwayError:
        with self._changed:
            if not self.error:
                log.warning("%s. Answers go on, and are recorded when it is back.", error)
            self.error = error
            for job in self._jobs:
                if not job.result.done():
                    job.result.set_exception(DatabaseAwayError(error))
            self._changed.notify()
        return DatabaseAwayError(error)

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self.error or self._is_closed)
                if self._is_closed and not self._jobs:
                    return
                if not self._jobs:
                    self._jobs.append(_Job(lambda each: each.execute(text("SELECT 1")), None))
                job = self._jobs[0]
            if not self._attempt(job):
                with self._changed:
                    if self._changed.wait_for(lambda: self._is_closed, RETRY_SECONDS):
                        return

    def _attempt(self, job: _Job) -> bool:
        """Tries a job. Returns False if the database is away, and the job must be tried again."""
        result, failure = None, None
        try:
            with self.transaction() as connection:
                result = job.work(connection)
        except (DatabaseAwayError, NewerFormatError) as error:
            self._mark_away(str(error).rstrip("."))
            return False
        except Exception as error:
            failure = error
        with self._changed:
            self._waiting_bytes -= self._jobs.popleft().size or 0
            if self.error and not self._jobs:
                self.error = None
                log.warning("The database is back, and has all that waited for it.")
            if job.result.done():
                if failure:
                    log.error("A write to the database failed: %s", failure)
            elif failure:
                job.result.set_exception(failure)
            else:
                job.result.set_result(result)
        return True


@contextmanager
def existing_record() -> Iterator[Connection]:
    """The service's database, for a command that only reads it."""
    database = Database(database_url())
    if database.is_new:
        raise MissingInputError(
            f"There is no record at {database.name}. Run this in the folder in which "
            f"`gridmargin serve` was started, or set {URL_SETTING} as it was set there."
        )
    with closing(database), database.transaction() as connection:
        yield connection


def check_format(url: URL) -> None:
    """Migrates the database, if it can be reached. Raises NewerFormatError."""
    with closing(Database(url)) as database, suppress(DatabaseAwayError), database.transaction():
        pass


class NewerFormatError(InputError):
    """A newer release has migrated the database."""


def migrate(connection: Connection, name: str) -> None:
    """Creates the tables, or brings them up to FORMAT_VERSION."""
    if connection.dialect.name == "postgresql":
        connection.execute(text(f"SELECT pg_advisory_xact_lock({MIGRATION_LOCK})"))
    context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
    found = int(context.get_current_revision() or 0)
    if found > FORMAT_VERSION:
        raise NewerFormatError(
            f"The database {name} is of format {found}, and this release reads up to format "
            f"{FORMAT_VERSION}. Upgrade gridmargin."
        )
    if found < FORMAT_VERSION:
        config = Config(attributes={"connection": connection, "version_table": VERSION_TABLE})
        config.set_main_option("script_location", f"{__package__}:migrations")
        with _migrating:
            command.upgrade(config, str(FORMAT_VERSION))


def _postgresql(url: URL) -> Engine:
    # Without the last two options, a connection to a lost host would hang for many minutes.
    options = {"connect_timeout": "5", "keepalives_idle": "10", "tcp_user_timeout": "30000"}
    url = url.update_query_dict({k: v for k, v in options.items() if k not in url.query})
    return create_engine(url, pool_pre_ping=True, hide_parameters=True)


def _sqlite(url: URL) -> Engine:
    engine = create_engine(url, hide_parameters=True)

    @event.listens_for(engine, "connect")
    def set_up(connection: Any, _: Any) -> None:
        # Otherwise Python's driver would run schema changes outside the transaction.
        connection.isolation_level = None
        # With a write-ahead log, reading never delays a write.
        connection.execute("PRAGMA journal_mode = WAL")

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # BEGIN waits for no lock, so it is sent straight to the driver, which is faster.
        connection.connection.cursor().execute("BEGIN")

    return engine
