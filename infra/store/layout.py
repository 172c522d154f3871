"""Where things are in a store: STUDY/KIND/..., as docs/formats.md lays out."""

import hashlib
import re
from datetime import date
from typing import Literal

DailyKind = Literal["versions", "datasets", "checkpoints", "inputs", "reports"]
LastingKind = Literal["changes", "backtests"]  # these outlive the day's other files

KEEP_DAYS, HISTORY_DAYS = 14, 90  # what pruning keeps of each, unless told otherwise
FEWEST_HISTORY_DAYS = 35  # drift is judged against so many days of backtests


def safe_name(name: str) -> str:
    """A user's name as one part of a key. Names that differ stay different."""
    plain = re.sub(r"[^A-Za-z0-9_.-]|^\.", "_", name)[:64]
    if name and plain == name:
        return name
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def study_folder(study: str, kind: DailyKind | LastingKind, *inside: str | date) -> str:
    return "/".join([safe_name(study), kind, *map(str, inside)])
