"""A pypowsybl network's lines and transformers, with their operational limits as ratings.

pypowsybl gives ohms and siemens at a branch's second side, behind an ideal transformer that
multiplies the first side's kV by rho and turns it by alpha.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...model.grid import BASE_MVA, BRANCHES, table
from .buses import Buses, frame

SHORTEST_EMERGENCY_SECONDS = 600  # what must be relieved sooner is no rating to plan with
SIDES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}


class Branches:
    """Builds a Case's branches, and the buses that they add: stars, and boundary points.

    Attributes:
        table: The Case's branches.
        added_buses: Parts of the Case's buses, which follow those of `buses`.
        boundary_rows: By boundary line, the row of its boundary point.
        shunts: What a branch that is open at one end leaves at the other: `at`, `admittance`.
    """

    def __init__(self, grid: Any, buses: Buses) -> None:
        self._buses, self._limits, self._format = buses, _limits(grid), grid.source_format
        self.added_buses: list[pd.DataFrame] = []
        self.shunts: list[dict[str, Any]] = []
        lines, pairs = frame(grid, "lines"), frame(grid, "2_windings_transformers")
        lines = lines.assign(
            z=lines["r"] + 1j * lines["x"],
            y1=lines["g1"] + 1j * lines["b1"],
            y2=lines["g2"] + 1j * lines["b2"],
            turns=1.0,
        )
        parts = [
            self._between(lines),
            self._to_boundary(frame(grid, "boundary_lines"), frame(grid, "tie_lines")),
            self._between(_at_tap(pairs, "")),
            self._to_stars(frame(grid, "3_windings_transformers")),
        ]
        self.table = table(BRANCHES, *parts)
        if self._format == "UCTE":  # an ID is two nodes and an order code, in fixed columns
            self.table["circuit_id"] = self.table["id"].str[18:19]
            self.table["name"] = self.table["name"].str.split().str.join(" ")

    def _between(self, elements: pd.DataFrame) -> pd.DataFrame:
        end = self._buses.rows(elements, "2")
        kv = self._buses.at("base_kv", end)
        part = self._part(elements, "1", end, kv, self._buses.connected(elements, "2"))
        return part.assign(**self._ratings(elements, "2", "end", kv))

    def _to_stars(self, transformers: pd.DataFrame) -> pd.DataFrame:
        stars = self._add(pd.DataFrame({"name": [""] * len(transformers)}))
        kv, closed = transformers["rated_u0"].to_numpy(), np.ones(len(stars), bool)
        legs = [self._part(_at_tap(transformers, side), side, stars, kv, closed) for side in "123"]
        return pd.concat(legs).sort_values("end", kind="stable")

    def _to_boundary(self, lines: pd.DataFrame, ties: pd.DataFrame) -> pd.DataFrame:
        """A boundary point is a bus, which the two halves of a tie line share."""
        paired, kv = (
            lines["paired"].astype(bool),
            self._buses.at("base_kv", self._buses.rows(lines)),
        )
        point, _ = pd.factorize(lines["tie_line_id"].where(paired, lines.index.to_series()))
        first = np.unique(point, return_index=True)[1]
        keys = lines["pairing_key"].str.strip()
        names = keys.where(keys != "", lines["name"] + " boundary")
        rows = self._add(pd.DataFrame({"name": names.to_numpy()[first], "base_kv": kv[first]}))[
            point
        ]
        self.boundary_rows = pd.Series(rows, lines.index)
        shunt = lines["g"] + 1j * lines["b"]
        # pypowsybl moves all of a CGMES line's charging to one end. The file has half at each.
        far = shunt * (0.5 if self._format == "CGMES" else 0.0)
        lines = lines.assign(z=lines["r"] + 1j * lines["x"], y1=shunt - far, y2=far, turns=1.0)
        part = self._part(lines, "", rows, kv[first][point], np.ones(len(rows), bool))
        whole = pd.Series(ties["name"].to_numpy(), ties["boundary_line1_id"])
        return part.assign(other_name=whole.reindex(lines.index).to_numpy())

    def _add(self, buses: pd.DataFrame) -> np.ndarray:
        first = len(self._buses.table) + sum(map(len, self.added_buses))
        self.added_buses.append(buses)
        return first + np.arange(len(buses))

    def _part(
        self, elements: pd.DataFrame, side: str, end: np.ndarray, kv: np.ndarray, closed: np.ndarray
    ) -> pd.DataFrame:
        """From the terminal at `side` to the buses `end`, of `kv`, which are `closed` or open."""
        start, on = self._buses.rows(elements, side), self._buses.connected(elements, side)
        start_kv, ohms = self._buses.at("base_kv", start), kv**2 / BASE_MVA
        z, y1, y2, turns = (elements[key].to_numpy(complex) for key in ("z", "y1", "y2", "turns"))
        ratio = kv / (start_kv * turns)
        for rows, open_only, siemens in (
            (start, on & ~closed, (y1 + y2 / (1 + z * y2)) / np.abs(ratio) ** 2),
            (end, closed & ~on & (end < len(self._buses.table)), y2 + y1 / (1 + z * y1)),
        ):
            self.shunts.append({"at": rows[open_only], "admittance": (siemens * kv**2)[open_only]})
        columns = {
            "start": start,
            "end": end,
            "impedance": z / ohms,
            "ratio": ratio,
            "start_shunt": y1 * ohms,
            "end_shunt": y2 * ohms,
            "in_service": on & closed,
            "name": elements["name"].to_numpy(),
            "id": elements.index.to_numpy(),
        }
        return pd.DataFrame(columns | self._ratings(elements, side, "start", start_kv))

    def _ratings(
        self, elements: pd.DataFrame, side: str, end: str, kv: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Of an end's limits on current, MVA and MW, the lowest at nominal voltage."""

        def mva(kind: str, column: str) -> np.ndarray:
            keys = [(element, SIDES[side], kind) for element in elements.index]
            values = np.array([self._limits[column].get(key, np.inf) for key in keys])
            return values * (np.sqrt(3) * kv / 1000 if kind == "CURRENT" else 1)

        kinds = ("CURRENT", "APPARENT_POWER", "ACTIVE_POWER")
        normal = np.array([mva(kind, "permanent") for kind in kinds])
        temporary = np.array([mva(kind, "temporary") for kind in kinds])
        emergency = np.where(np.isfinite(temporary), temporary, normal)
        return {
            f"{end}_rating": normal.min(axis=0),
            f"{end}_emergency_rating": emergency.min(axis=0),
            f"{end}_by_current": normal.argmin(axis=0) == 0,
        }


def _at_tap(transformers: pd.DataFrame, side: str) -> pd.DataFrame:
    r, x, g, b = (transformers[f"{key}{side}_at_current_tap"] for key in "rxgb")
    turns = transformers[f"rho{side}"] * np.exp(1j * np.radians(transformers[f"alpha{side}"]))
    return transformers.assign(z=r + 1j * x, y1=g + 1j * b, y2=0j, turns=turns)


def _limits(grid: Any) -> dict[str, dict[tuple[str, str, str], float]]:
    """By element, side and kind: the permanent limit, and the lowest that may last long enough."""
    limits = grid.get_operational_limits().reset_index()
    limits = limits[(limits["value"] > 0) & (limits["value"] < 1e30)]
    seconds = limits["acceptable_duration"]
    kinds = {"permanent": seconds < 0, "temporary": seconds >= SHORTEST_EMERGENCY_SECONDS}
    return {
        kind: limits[rows].groupby(["element_id", "side", "type"])["value"].min().to_dict()
        for kind, rows in kinds.items()
    }
