"""A PSS/E case's lines, transformers and switching devices, as rows of a Case's branches.

powerio has already turned every unit code into pu on the system's base.
"""

from collections.abc import Iterator

import numpy as np

from ...model.grid import BASE_MVA
from .text import Record

SWITCH_REACTANCE = 1e-4  # PSS/E's default


def branch_rows(
    raw: Record, rows: dict[int, int], transformers_by_current: bool, lines_by_current: bool
) -> Iterator[Record]:
    """`rows` gives each bus number's row. The three-winding transformers' stars follow those."""
    rebase = BASE_MVA / raw["base_mva"]
    for branch in raw["branches"]:
        extras, shunts = branch["extras"], branch.get("charging") or {}
        tap, shift, half = branch["tap"] or 1.0, branch["shift"], branch["b"] / 2
        factor = _correction(extras.get("impedance_correction"), tap, shift)
        by_current = transformers_by_current if branch["tap"] else lines_by_current
        yield {
            "start": rows[branch["from"]],
            "end": rows[branch["to"]],
            "impedance": complex(branch["r"], branch["x"]) * factor * rebase,
            "ratio": tap * np.exp(1j * np.radians(shift)),
            "start_shunt": complex(shunts.get("g_fr", 0), shunts.get("b_fr", half)) / rebase,
            "end_shunt": complex(shunts.get("g_to", 0), shunts.get("b_to", half)) / rebase,
            "in_service": branch["in_service"],
            "circuit_id": own_id(branch),
            "name": branch.get("name"),
            **_ratings(branch["rate_a"], branch["rate_b"], by_current, ("start", "end")),
        }
    for switch in raw["switches"]:
        extras = switch["extras"]
        ratings = switch["thermal_rating"], extras.get("psse_rate2")
        yield {
            "start": rows[switch["from"]],
            "end": rows[switch["to"]],
            "impedance": 1j * extras.get("psse_xpu", SWITCH_REACTANCE) * rebase,
            "in_service": switch["closed"],
            "circuit_id": str(extras.get("psse_ckt", "1")).strip(),
            "name": extras.get("psse_name"),
            **_ratings(*ratings, lines_by_current, ("start", "end")),
        }
    for star, record in enumerate(raw["transformers_3w"], len(rows)):
        transformer = record.get("value", record)  # wrapped if only some windings are in service
        for row in _windings(transformer, rebase, transformers_by_current):
            yield row | {"start": rows[row["start"]], "end": star}


def own_id(record: Record) -> str:
    return str(record["extras"].get("id", "1")).strip()


def _windings(transformer: Record, rebase: float, by_current: bool) -> Iterator[Record]:
    extras = transformer["extras"]
    pairs = [complex(z["r"], z["x"]) for z in transformer["z"]]  # 1-2, 2-3 and 3-1
    states = extras.get("winding_in_service", [True] * 3)
    tables = extras.get("impedance_correction") or [None] * 3
    for place, winding in enumerate(transformer["windings"]):
        tap, shift = winding["tap"], winding["shift"]
        impedance = sum(pairs) / 2 - pairs[(place + 1) % 3]
        # The magnetizing admittance is at the first bus, outside the ratio.
        magnetizing = complex(transformer["mag_g"], transformer["mag_b"]) * (place == 0)
        yield {
            "start": winding["bus"],
            "impedance": impedance * _correction(tables[place], tap, shift) * rebase,
            "ratio": tap * np.exp(1j * np.radians(shift)),
            "start_shunt": magnetizing * tap**2 / rebase,
            "in_service": transformer["in_service"] and states[place],
            "circuit_id": own_id(transformer),
            "name": transformer.get("name"),
            **_ratings(winding["rate_a"], winding["rate_b"], by_current, ("start",)),
        }


def _correction(table: Record | None, tap: float, shift: float) -> complex:
    """An impedance correction table's factor at the saved ratio or phase shift."""
    if not table or not table["points"]:
        return 1.0
    points = sorted(table["points"], key=lambda point: point["value"])
    factors = [complex(point["factor_re"], point["factor_im"]) for point in points]
    position = tap if table["variable"] == "ratio" else shift
    return complex(np.interp(position, [point["value"] for point in points], factors))


def _ratings(
    first: float | None, second: float | None, by_current: bool, sides: tuple[str, ...]
) -> Record:
    normal = first if first and first > 0 else np.inf
    emergency = second if second and second > 0 else normal
    values = {"rating": normal, "emergency_rating": emergency, "by_current": by_current}
    return {f"{side}_{key}": value for side in sides for key, value in values.items()}
