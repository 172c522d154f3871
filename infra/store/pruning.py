"""Removing old operating days from a store."""

import re
from dataclasses import dataclass
from datetime import date
from typing import get_args

from ...common.clock import today
from .changes import ChangeLog, day_of
from .layout import DailyKind, study_folder
from .registry import Registry, version_folder

LAST_ZONE = "Etc/GMT+12"  # a day that has ended here has ended in every study's time zone


@dataclass(frozen=True)
class Pruning:
    versions: list[str]
    folders: list[str]  # those of the versions too, and what interrupted publishes left


def plan_pruning(
    registry: Registry, study: str, keep_days: int, now: date | None = None
) -> Pruning:
    """All of the past days but the store's newest `keep_days`.

    The days of the version in force, and of the one that a rollback would return to, are kept.
    """
    now = now or today(LAST_ZONE)
    version_states = registry.version_states(study)
    days = {
        study_folder(study, kind, name): day_of(name)
        for kind in get_args(DailyKind)
        for name in registry.store.folders(study_folder(study, kind))
        if re.match(r"\d{4}-\d\d-\d\d", name)
    }
    kept = set(sorted(set(days.values()), reverse=True)[:keep_days])
    kept |= {day_of(version) for version in version_states.serving_order(now)[:2]}
    folders = [folder for folder, day in days.items() if day < now and day not in kept]
    return Pruning(
        [v for v in version_states.stored() if version_folder(study, v) in folders], folders
    )


def prune(registry: Registry, study: str, pruning: Pruning) -> None:
    """Records first, so that no reader picks a version whose files are going."""
    for version in pruning.versions:
        ChangeLog(registry.store, study).append("pruned", version)
    for folder in pruning.folders:
        registry.store.remove(folder)
