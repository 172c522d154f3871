"""Removing old operating days from a store."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import PurePosixPath
from typing import get_args

from ...common.clock import today
from .changes import ChangeLog, day_of
from .layout import DailyKind, study_folder
from .registry import Registry, version_folder

# The last time zone. A day that has ended there has ended for every study.
LAST_ZONE = "Etc/GMT+12"
DAY = r"\d{4}-\d\d-\d\d"


@dataclass(frozen=True)
class Pruning:
    """What is to be removed."""

    versions: list[str]
    # Includes the versions' folders, and any that an interrupted publish left behind.
    folders: list[str]
    history: list[str]  # keys and folders of old changes and backtests


def plan_pruning(
    registry: Registry,
    study: str,
    keep_days: int,
    now: date | None = None,
    history_days: int | None = None,
) -> Pruning:
    """Plans the removal of all past operating days except the store's newest `keep_days`.

    The days of the version in force, and of the one that a rollback would return to, are kept.
    Backtests, and the changes of pruned versions, are removed after `history_days`, if that is
    given.
    """
    now = now or today(LAST_ZONE)
    version_states = registry.version_states(study)
    days = {
        study_folder(study, kind, name): day_of(name)
        for kind in get_args(DailyKind)
        for name in registry.store.folders(study_folder(study, kind))
        if re.match(DAY, name)
    }
    kept = set(sorted(set(days.values()), reverse=True)[:keep_days])
    kept |= {day_of(version) for version in version_states.serving_order(now)[:2]}
    folders = [folder for folder, day in days.items() if day < now and day not in kept]
    versions = [v for v in version_states.stored() if version_folder(study, v) in folders]
    if history_days is None:
        return Pruning(versions, folders, [])
    oldest = now - timedelta(days=history_days)
    changes = ChangeLog(registry.store, study).expired(oldest)
    return Pruning(versions, folders, [*_backtests_before(registry, study, oldest), *changes])


def prune(registry: Registry, study: str, pruning: Pruning) -> None:
    """Records each version as pruned before removing it, so that no reader still chooses it."""
    record = ChangeLog(registry.store, study)
    for version in pruning.versions:
        record.append("pruned", version)
    for place in (*pruning.folders, *pruning.history):
        registry.store.remove(place)


def _backtests_before(registry: Registry, study: str, day: date) -> list[str]:
    """Returns the old backtests' keys, or a version's whole folder if all in it are old."""
    paths = [PurePosixPath(key) for key in registry.store.list(study_folder(study, "backtests"))]
    old = {path for path in paths if re.fullmatch(DAY, path.stem) and path.stem < str(day)}
    in_use = {path.parent for path in paths if path not in old}
    return sorted({str(path if path.parent in in_use else path.parent) for path in old})
