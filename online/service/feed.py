"""The service's memory of recent values, so that a client need post only what is new."""

from threading import Lock

from ...common.clock import STEP_SECONDS
from ...common.errors import InputError
from ...estimation.measurements.recent import RecentStates
from ...estimation.measurements.states import StateTable
from ...tables import TableSettings
from ..assessor import Assessor
from ..catalog import NoModelError
from ..version import EARLY_SECONDS, TOLERANCE_SECONDS

NAME = "the table"


class RecentValues:
    """By study. A post that spans a whole window is assessed by itself, and any other is merged."""

    def __init__(self, assessor: Assessor) -> None:
        self._assessor = assessor
        self._recent: dict[str, RecentStates] = {}
        # The last whole table is merged only if part of one follows: most clients never send one.
        self._whole: dict[str, tuple[bytes, TableSettings | None]] = {}
        self._lock = Lock()

    def receive(
        self, content: bytes, study: str | None, settings: TableSettings | None
    ) -> tuple[str, StateTable, int]:
        """The study, the states up to the post's last, and the first of them that is new."""
        catalog, posted = self._assessor.catalog, None
        try:
            catalog.refresh_if_due()
            study, posted = self._assessor.read_table(content, NAME, study, settings, None)
        except NoModelError:
            raise
        except InputError:  # a change of settings alone is no state, but can be merged
            study, *others = catalog.studies(study)
            if others or not (study in self._recent or study in self._whole):
                raise
        version = catalog.newest(study)
        window = max(version.lags - 1, 2) * STEP_SECONDS - TOLERANCE_SECONDS
        if posted and posted.seconds[-1] - posted.seconds[0] >= window:
            self._whole[study] = content, settings
            return study, posted, 0

        with self._lock:
            recent = self._recent.setdefault(study, RecentStates(version.manifest.timezone))
            if whole := self._whole.pop(study, None):
                recent.add(whole[0], NAME, version.table_settings(whole[1]), version.tags)
            stated = version.table_settings(settings)
            table, first_new = recent.add(content, NAME, stated, version.tags)
        if not (end := len(table.seconds)):
            raise InputError(f"{NAME}: has no states")
        if posted:
            end = int(table.seconds.searchsorted(posted.seconds[-1] + EARLY_SECONDS, "right"))
            if not end or table.seconds[end - 1] < posted.seconds[-1] - EARLY_SECONDS:
                return study, posted, 0  # it is older than all that is kept
        version.require_meters(table)
        return study, table.rows(slice(end)), min(first_new, end - 1)
