"""The folders of a store, which are STUDY/KIND/... as docs/formats.md describes."""

import hashlib
import re
from datetime import date
from typing import Literal

DailyKind = Literal["versions", "datasets", "checkpoints", "inputs", "reports"]
LastingKind = Literal["changes", "backtests"]  # These are kept longer than the day's other files.

# The default days for which pruning keeps the daily and the lasting kinds.
KEEP_DAYS, HISTORY_DAYS = 14, 90
# Drift is judged on the last week of backtests, against the four weeks before it.
FEWEST_HISTORY_DAYS = 35


def safe_name(name: str) -> str:
    """Makes a user's name safe as one part of a key. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_.-]|^\.", "_", name)[:64]
    if name and plain == name:
        return name
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def study_folder(study: str, kind: DailyKind | LastingKind, *inside: str | date) -> str:
    return "/".join([safe_name(study), kind, *map(str, inside)])
