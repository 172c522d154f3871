"""A pypowsybl network's units, loads, shunts and DC links, at their set-points or as solved.

pypowsybl's results, `p` and `q`, are positive into an element, be it a load or a generator.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...model.grid import LINKS, LOADS, UNITS, table
from .buses import Buses, frame

NO_LIMIT = 9999  # MW; importers put this or more where a file has none
PLAUSIBLE_PU = (0.8, 1.2)
AT_LIMIT_MVAR = 0.5


class Injections:
    """With `solved`, a result stands in for its set-point wherever the file has one.

    Attributes:
        fixed: Parts of a table of `at` and `power`: the MW + jMvar that no dispatch moves.
        notes: By what was approximated, the elements' names.
    """

    def __init__(self, grid: Any, buses: Buses, solved: bool) -> None:
        self._grid, self._buses, self._solved = grid, buses, solved
        self.fixed: list[dict[str, Any]] = []
        self.notes: dict[str, list[str]] = {}

    def loads(self) -> pd.DataFrame:
        loads = frame(self._grid, "loads")
        columns = {
            "p_mw": self._taken(loads, "p", loads["p0"]),
            "q_mvar": self._taken(loads, "q", loads["q0"]),
        }
        return table(LOADS, self._placed(loads) | columns)

    def shunts(self) -> dict[str, Any]:
        shunts = frame(self._grid, "shunt_compensators")
        self._note("shunts that regulate stay as saved", shunts, shunts["voltage_regulation_on"])
        placed = self._placed(shunts)
        siemens = (shunts["g"].fillna(0) + 1j * shunts["b"]).to_numpy()
        return placed | {"admittance": siemens * self._buses.at("base_kv", placed["at"]) ** 2}

    def units(self) -> pd.DataFrame:
        """Generators and batteries, and static var compensators as units of 0 MW."""
        generators, batteries = frame(self._grid, "generators"), frame(self._grid, "batteries")
        svcs = frame(self._grid, "static_var_compensators")
        curved = generators["reactive_limits_kind"] == "CURVE"
        self._note("capability curves are taken at the saved MW", generators, curved)
        self._note(
            "static var compensators keep their Mvar range at 1 pu", svcs, svcs["regulating"]
        )
        squared = self._buses.at("base_kv", self._buses.rows(svcs)) ** 2
        svcs = svcs.assign(
            **dict.fromkeys(["target_p", "min_p", "max_p"], 0.0),
            target_q=-svcs["target_q"].where(svcs["regulating"], 0.0),
            min_q_at_target_p=svcs["b_min"] * squared,
            max_q_at_target_p=svcs["b_max"] * squared,
            voltage_regulator_on=svcs["regulating"] & (svcs["regulation_mode"] == "VOLTAGE"),
        )
        batteries = batteries.assign(
            voltage_regulator_on=False, target_v=np.nan, regulated_bus_id=""
        )
        return table(UNITS, *(self._units(kind) for kind in (generators, batteries, svcs)))

    def links(self) -> pd.DataFrame:
        """Each runs from its rectifier to its inverter."""
        lines = frame(self._grid, "hvdc_lines")
        if lines.empty:
            return table(LINKS)
        self._note("DC lines keep their share of losses, whatever they carry", lines, True)
        kinds = (frame(self._grid, f"{kind}_converter_stations") for kind in ("vsc", "lcc"))
        stations = pd.concat(kinds)
        ends = lines[["converter_station1_id", "converter_station2_id"]].to_numpy()
        forward = lines["converters_mode"].str.startswith("SIDE_1_RECTIFIER").to_numpy()
        rectifier, inverter = (stations.loc[i] for i in np.where(forward, ends.T, ends.T[::-1]))
        on = self._buses.connected(rectifier) & self._buses.connected(inverter)
        sent = self._taken(rectifier, "p", lines["target_p"])
        direct = sent * (1 - rectifier["loss_factor"].to_numpy() / 100)
        direct -= (lines["r"] * (direct / lines["nominal_v"]) ** 2).to_numpy()
        received = -self._taken(inverter, "p", -direct * (1 - inverter["loss_factor"] / 100))
        columns = {
            "start": self._buses.rows(rectifier),
            "end": self._buses.rows(inverter),
            "p_mw": sent,
            "loss_share": 1 - np.divide(received, sent, out=np.ones(len(sent)), where=sent != 0),
            "in_service": on,
        }
        for side, station, mw in (("from", rectifier, sent), ("to", inverter, received)):
            at, holds = (
                self._buses.rows(station),
                station["voltage_regulator_on"].eq(True).to_numpy(),
            )
            drawn = (np.abs(mw) * np.tan(np.arccos(station["power_factor"]))).fillna(
                -station["target_q"]
            )
            mvar = np.nan_to_num(self._taken(station, "q", drawn))
            self.fixed.append({"at": at, "power": -1j * mvar * (on & ~holds)})
            target = station["target_v"].to_numpy() / self._buses.at("base_kv", at)
            saved = self._buses.at("vm_pu", at)
            values = {
                "vm_pu": np.where(self._solved & (saved > 0), saved, target),
                "min_mvar": station["min_q_at_target_p"].where(lambda q: q > -1e30, -np.inf),
                "max_mvar": station["max_q_at_target_p"].where(lambda q: q < 1e30, np.inf),
            }
            columns |= {f"{side}_{key}": np.where(holds, v, 0.0) for key, v in values.items()}
        return table(LINKS, columns)

    def exchange(self, boundary_rows: pd.Series) -> None:
        """Adds to `fixed` what is sent across the boundary, to grids that the file lacks."""
        lines = frame(self._grid, "boundary_lines")
        lines = lines[~lines["paired"].astype(bool) & self._buses.connected(lines)]
        made = frame(self._grid, "boundary_lines_generation").reindex(lines.index)
        generation = made["target_p"].fillna(0) + 1j * made["target_q"].fillna(0)
        power = generation - lines["p0"].fillna(0) - 1j * lines["q0"].fillna(0)
        self._note("the exchange across the boundary stays as saved", lines, power != 0)
        regulating = made["voltage_regulator_on"].eq(True)
        self._note("equivalents beyond the boundary hold no voltage", lines, regulating)
        self.fixed.append({"at": boundary_rows[lines.index], "power": power})

    def _units(self, units: pd.DataFrame) -> dict[str, Any]:
        placed = self._placed(units)
        at, regulated = placed["at"], self._buses.row_of(units["regulated_bus_id"])
        remote = (regulated >= 0) & (regulated != self._buses.at("joined_to", at))
        target = units["target_v"].to_numpy() / self._buses.at(
            "base_kv", np.where(remote, regulated, at)
        )
        regulates = units["voltage_regulator_on"].to_numpy(bool)
        plausible = (target >= PLAUSIBLE_PU[0]) & (target <= PLAUSIBLE_PU[1])
        self._note("voltage targets far from 1 pu are not held", units, regulates & ~plausible)
        mw = -self._taken(units, "p", -units["target_p"])
        mvar = -self._taken(units, "q", -units["target_q"])
        least, most = (units[f"{end}_q_at_target_p"].to_numpy() for end in ("min", "max"))
        if self._solved:  # a unit with Mvar to spare was holding the voltage that it is saved at
            saved = self._buses.at("vm_pu", at)
            limited = (mvar < least + AT_LIMIT_MVAR) | (mvar > most - AT_LIMIT_MVAR)
            held = ~remote & ~limited & (saved > 0)
            stale = held & regulates & (np.abs(saved - target) > 1e-3)
            self._note("the solved voltage is held, in place of another target", units, stale)
            target = np.where(held, saved, target)
        return placed | {
            "name": units["name"].to_numpy(),
            "p_mw": mw,
            "q_mvar": np.where(regulates & (most == least), most, mvar),
            "min_mw": np.where(units["min_p"] > -NO_LIMIT, units["min_p"], np.minimum(mw, 0)),
            "max_mw": np.where(units["max_p"] < NO_LIMIT, units["max_p"], np.inf),
            "min_mvar": np.where(least > -1e30, least, -np.inf),
            "max_mvar": np.where(most < 1e30, most, np.inf),
            "regulates": regulates & plausible & (most != least),
            "vm_pu": target,
            "regulated": np.where(remote, regulated, -1),
            "mvar_share": np.clip(most / 2 - least / 2, 1, 1e4),
        }

    def _placed(self, elements: pd.DataFrame) -> dict[str, Any]:
        return {
            "at": self._buses.rows(elements),
            "id": elements.index.to_numpy(),
            "in_service": self._buses.connected(elements),
        }

    def _taken(self, elements: pd.DataFrame, result: str, setpoint: Any) -> np.ndarray:
        found = elements[result].to_numpy(float)
        known = self._solved & np.isfinite(found) & self._buses.connected(elements)
        return np.where(known, found, np.asarray(setpoint, float))

    def _note(self, note: str, elements: pd.DataFrame, rows: Any) -> None:
        chosen = np.broadcast_to(np.asarray(rows, bool), len(elements))
        self.notes.setdefault(note, []).extend(elements["name"][chosen])
