"""A pypowsybl network's lines and transformers, with their tap changers and their ratings.

pypowsybl gives ohms and siemens on a branch's second side, behind an ideal transformer that
multiplies the first side's kV by rho and shifts its angle by alpha.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...model.grid import (
    BASE_MVA,
    BRANCHES,
    LIMIT_SETS,
    TAP_CHANGERS,
    TAP_STEPS,
    UNLESS_ASKED,
    element_table,
)
from ...model.names import numbered
from .buses import Buses
from .ratings import RATINGS, Ratings
from .tables import SIDES, Elements, Tables, find, known_or, records, rows_by_key, take, texts

# A factor of 0 is replaced by this, because moving the tap divides by the factor.
SMALLEST_STEP_FACTOR = 1e-9
LEAST_DEAD_BAND_MW = 1.0  # as in OpenLoadFlow


class Branches:
    """Builds a Grid's branches and tap changers, and the buses that they add.

    Args:
        tables: The network's tables.
        buses: The buses inside its voltage levels.

    Attributes:
        added_buses: Parts of the Grid's buses that follow `buses`: boundary and star points.
        boundary_rows: By boundary line, the row of its boundary point.
        notes: For each kind of approximation, the names of the elements concerned.
    """

    def __init__(self, tables: Tables, buses: Buses) -> None:
        self._tables, self._buses = tables, buses
        self._format = tables.network.source_format
        self._ratings = Ratings(tables["loading_limits"], self._format == "CGMES")
        self.added_buses: list[Elements] = []
        self.boundary_rows = np.zeros(0, int)
        parts = [self._lines(), self._boundary_lines(), self._transformers(), self._windings()]
        parts = [part for part in parts if part]
        self._table = element_table(BRANCHES, *parts)
        if self._format == "UCTE":  # an ID is two nodes and an order code, in fixed columns
            self._table["circuit_id"] = self._table["id"].str[18:19]
            self._table["name"] = self._table["name"].str.split().str.join(" ")
        sides = [side for part in parts for side in part.get("tap_side", [None] * len(part["id"]))]
        self._by_winding = rows_by_key(zip(self._table["id"], sides, strict=True))
        self._changers, self._steps = self._tap_changers()

        def named(changers: np.ndarray) -> list[str]:
            rows = np.sort(self._changers["branch"][changers])
            return list(dict.fromkeys(self._table["name"].to_numpy()[rows]))

        modelled = self._changers["regulates"] != ""
        self.notes = {
            f"taps and phase shifts stay as saved{UNLESS_ASKED}": named(modelled),
            "taps that regulate Mvar, or another branch's flow, always stay as saved": named(
                self._changers["regulating"] & ~modelled
            ),
        } | self._ratings.notes

    def at_taps(self, solved: bool) -> dict[str, Any]:
        """The Grid's `branches`, `tap_changers`, `tap_steps` and `limit_sets`.

        Args:
            solved: If true, use each tap's position in the solved state, where the file has one.
        """
        changers, steps = self._changers, self._steps
        position = changers["solved_position" if solved else "position"]
        saved = steps["position"] == position[steps["changer"]]
        factor = {key: np.ones(len(self._table), steps[key].dtype) for key in ("ratio", *"rxgb")}
        for key, values in factor.items():
            np.multiply.at(values, changers["branch"][steps["changer"][saved]], steps[key][saved])
        z, y, ratio = (self._table[key].to_numpy() for key in ("impedance", "start_shunt", "ratio"))
        return {
            "branches": self._table.assign(
                impedance=z.real * factor["r"] + 1j * z.imag * factor["x"],
                start_shunt=y.real * factor["g"] + 1j * y.imag * factor["b"],
                ratio=ratio * factor["ratio"],
            ),
            "tap_changers": element_table(TAP_CHANGERS, changers | {"position": position}),
            "tap_steps": element_table(TAP_STEPS, steps),
            "limit_sets": element_table(LIMIT_SETS, self._limit_sets()),
        }

    def _limit_sets(self) -> list[dict[str, Any]]:
        first_rows, found = rows_by_key(self._table["id"]), []
        for (id_, side), by_set in self._ratings.by_set.items():
            row, end = first_rows[id_], "end" if side == "2" else "start"
            if (id_, SIDES["1"]) in self._by_winding:  # each winding starts at its terminal
                row, end = self._by_winding[id_, SIDES[side]], "start"
            found += [
                {"name": name, "branch": row, "side": end} | dict(zip(RATINGS, values, strict=True))
                for name, values in by_set.items()
            ]
        return found

    def _lines(self) -> Elements:
        lines = self._tables["lines"]
        y1, y2 = (lines[f"g{side}"] + 1j * lines[f"b{side}"] for side in "12")
        return self._between_buses(lines, y1, y2, 1.0)

    def _transformers(self) -> Elements:
        transformers = self._tables["2_windings_transformers"]
        magnetising = transformers["g"] + 1j * transformers["b"]
        turns = transformers["rated_u2"] / transformers["rated_u1"]
        count = len(turns)
        part = self._between_buses(transformers, magnetising, 0j, turns)
        return part | {"transformer": np.ones(count, bool), "tap_side": texts([""] * count)}

    def _between_buses(self, elements: Elements, y1: Any, y2: Any, turns: Any) -> Elements:
        end = self._buses.rows(elements, "2")
        kv, closed = self._buses.at("base_kv", end), self._buses.closed(elements, "2")
        part = self._part(elements, "1", end, kv, elements["r"] + 1j * elements["x"], y1, y2, turns)
        part |= {"end_closed": closed, "in_service": part["start_closed"] | closed}
        ratings = self._rated(elements, "12")
        return part | _at("start", ratings["1"]) | _at("end", ratings["2"])

    def _windings(self) -> Elements:
        """The three windings of each three-winding transformer, which end at its star point."""
        elements = self._tables["3_windings_transformers"]
        kv, count = elements["rated_u0"], len(elements["id"])
        if not count:
            return {}
        ids = texts(f"{id_}/star" for id_ in elements["id"])
        stars = self._add_buses({"id": ids, "star": np.ones(count, bool), "base_kv": kv})
        windings, ratings = [], self._rated(elements, "123")
        for side in "123":
            r, x, g, b, rated = (elements[key + side] for key in (*"rxgb", "rated_u"))
            part = self._part(elements, side, stars, kv, r + 1j * x, g + 1j * b, 0j, kv / rated)
            windings.append(
                part | _at("start", ratings[side]) | {"tap_side": texts([SIDES[side]] * count)}
            )
        part = {key: np.stack([w[key] for w in windings], axis=1).ravel() for key in windings[0]}
        in_service = part["start_closed"].reshape(-1, 3).any(axis=1).repeat(3)
        return part | {"transformer": np.ones(3 * count, bool), "in_service": in_service}

    def _boundary_lines(self) -> Elements:
        """Builds the boundary lines. The two halves of a tie line share one boundary bus."""
        lines = self._tables["boundary_lines"]
        if not len(lines["id"]):
            return {}
        paired = lines["paired"].astype(bool)
        keys = np.where(paired, lines["tie_line_id"], lines["id"])
        first, point = np.unique(find(rows_by_key(keys), keys), return_inverse=True)
        kv = self._buses.at("base_kv", self._buses.rows(lines))[first]
        codes = texts(key.strip() for key in lines["pairing_key"])
        names = np.where(codes != "", codes, lines["name"] + " boundary")[first]
        ids = numbered(np.where(codes != "", codes, keys + "/boundary")[first])
        rows = self._add_buses({"name": names, "id": texts(ids), "base_kv": kv})[point]
        self.boundary_rows = rows
        # pypowsybl moves all of a CGMES line's charging to one end. The file has half at each.
        shunt, z = lines["g"] + 1j * lines["b"], lines["r"] + 1j * lines["x"]
        far = shunt * (0.5 if self._format == "CGMES" else 0.0)
        part = self._part(lines, "", rows, kv[point], z, shunt - far, far, 1.0)
        part |= _at("start", self._rated(lines, [""])[""])
        ties = self._tables["tie_lines"]
        tie = find(rows_by_key(ties["boundary_line1_id"]), lines["id"])
        either_closed = np.bincount(point, part["start_closed"])[point] > 0
        return part | {"other_name": take(ties["name"], tie, ""), "in_service": either_closed}

    def _add_buses(self, buses: Elements) -> np.ndarray:
        first = len(self._buses) + sum(len(part["id"]) for part in self.added_buses)
        self.added_buses.append(buses)
        return first + np.arange(len(buses["id"]))

    def _part(
        self,
        elements: Elements,
        side: str,
        end: np.ndarray,
        kv: np.ndarray,
        z: np.ndarray,
        y1: Any,
        y2: Any,
        turns: Any,
    ) -> Elements:
        """Branches without the effect of their tap changers.

        Args:
            elements: The lines or transformers.
            side: The terminal at which the branches start.
            end: The rows at which they end.
            kv: The base voltage there.
            z: The series impedance, in ohms.
            y1: The shunt admittance at the start, in siemens.
            y2: The same at the end.
            turns: The rated kV at the end for each rated kV at the start.
        """
        start = self._buses.rows(elements, side)
        start_kv, base_ohms = self._buses.at("base_kv", start), kv**2 / BASE_MVA
        return {
            "start": start,
            "end": end,
            "impedance": z / base_ohms,
            "ratio": kv / (start_kv * turns),
            "start_shunt": y1 * base_ohms,
            "end_shunt": y2 * base_ohms,
            "start_closed": self._buses.closed(elements, side),
            "name": elements["name"],
            "id": elements["id"],
        }

    def _rated(self, elements: Elements, sides: Iterable[str]) -> dict[str, Elements]:
        kv = {side: self._buses.at("base_kv", self._buses.rows(elements, side)) for side in sides}
        return self._ratings.of(elements, kv)

    def _tap_changers(self) -> tuple[Elements, Elements]:
        """The ratio tap changers and then the phase tap changers, and all their steps."""
        all_changers: list[Elements] = []
        all_steps: list[Elements] = []
        for kind in ("ratio", "phase"):
            changers = self._tables[f"{kind}_tap_changers"]
            keys = list(records(changers, "id", "side"))
            if not keys and all_steps:
                continue
            steps = self._tables[f"{kind}_tap_changer_steps"]
            earlier = sum(len(part["branch"]) for part in all_changers)
            turns = steps["rho"] * np.exp(1j * np.radians(steps.get("alpha", 0.0)))
            factors = {key: 1 + steps[key] / 100 for key in "rxgb"}
            all_steps.append(
                {key: np.where(f == 0, SMALLEST_STEP_FACTOR, f) for key, f in factors.items()}
                | {
                    "changer": earlier + find(rows_by_key(keys), records(steps, "id", "side")),
                    "position": steps["position"].astype(float),
                    "ratio": 1 / turns,
                }
            )
            branch = np.array([self._by_winding[key] for key in keys], int)
            all_changers.append(
                self._regulation(changers, branch)
                | {
                    "branch": branch,
                    "position": changers["tap"].astype(float),
                    "solved_position": known_or(changers["solved_tap_position"], changers["tap"]),
                    "shifts_phase": np.full(len(keys), kind == "phase"),
                    "regulating": changers["regulating"].astype(bool),
                }
            )
        return _joined(all_changers), _joined(all_steps)

    def _regulation(self, changers: Elements, branch: np.ndarray) -> Elements:
        """Returns what each tap changer regulates. A regulated flow must be on its branch."""
        mode, value = changers["regulation_mode"], changers["regulation_value"]
        band = self._buses.voltage_band(changers, value)
        side, winding = changers["regulated_side"], changers["side"]
        at_end = (winding == "") & (side == SIDES["2"])
        at_start = side == np.where(winding == "", SIDES["1"], winding)
        start, end = (self._table[column].to_numpy()[branch] for column in ("start", "end"))
        terminal = np.where(at_end, end, start)
        mva = np.sqrt(3) * self._buses.at("base_kv", terminal) * value / 1000
        half = np.fmax(changers["target_deadband"], LEAST_DEAD_BAND_MW) / 2
        cases = [
            (mode == "VOLTAGE") & (band["regulated"] >= 0),
            (mode == "ACTIVE_POWER_CONTROL") & (at_start | at_end),
            (mode == "CURRENT_LIMITER") & (at_start | at_end),
        ]
        on = changers["regulating"].astype(bool) & np.isfinite(value)
        return {
            "regulates": np.where(on, np.select(cases, ["voltage", "mw", "current"], ""), ""),
            "regulated": np.where(cases[0], band["regulated"], terminal),
            "low": np.select(cases[:2], [band["low"], value - half], -np.inf),
            "high": np.select(cases, [band["high"], value + half, mva], np.inf),
        }


def _at(end: str, ratings: Elements) -> Elements:
    return {f"{end}_{column}": values for column, values in ratings.items()}


def _joined(parts: list[Elements]) -> Elements:
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
