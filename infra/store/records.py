"""The JSON records in a store, and the newest format of each that this release knows."""

import json
from typing import Any

from ...common.errors import GridmarginError

MANIFEST_FORMAT = 3
CHANGE_FORMAT = 1
BACKTEST_FORMAT = 2
TRAINING_FORMAT = 1
OUTLOOK_FORMAT = 1


class UnusableVersionError(GridmarginError):
    """A version is damaged, incomplete, or written by a newer gridmargin."""


def parse_record(content: bytes, place: str, newest_format: int) -> dict[str, Any]:
    """Parses a stored JSON object, and raises if its format is newer than this release knows."""
    try:
        record: dict[str, Any] = json.loads(content)
        newer = record["format_version"] > newest_format
    except (ValueError, TypeError, KeyError) as error:
        raise UnusableVersionError(f"{place} is damaged: it is not a stored record") from error
    if newer:
        raise UnusableVersionError(
            f"{place} has format {record['format_version']}, and this gridmargin reads formats "
            f"up to {newest_format}: upgrade gridmargin"
        )
    return record
