"""A pypowsybl network's units, loads, shunts and DC links, at their set-points or as solved.

pypowsybl's results `p` and `q` are positive into an element, for a generator as for a load.
"""

from typing import Any

import numpy as np
import pandas as pd

from ...model.compiling import mvar_share
from ...model.grid import LINKS, LOADS, SHUNT_STEPS, SHUNTS, UNITS, UNLESS_ASKED, element_table
from .buses import Buses
from .tables import Elements, Tables, find, known_or, records, rows_by_key, take

NO_LIMIT_MW = 9999  # importers put this or more where a file has no limit
# The next four values are judgements.
PLAUSIBLE_PU = (0.8, 1.2)  # A voltage target outside this range is not held.
AT_LIMIT_MVAR = 0.5  # A unit this close to a reactive limit is at that limit.
OFF_TARGET_PU = 1e-3  # A saved voltage further than this from its target is off target.
NOTABLE_MW = 1.0  # A larger difference between a result and its set-point is reported.


class Injections:
    """Builds a Grid's units, loads, shunts and links.

    Args:
        tables: The network's tables.
        buses: The buses inside its voltage levels.
        solved: If true, use each saved result in place of its set-point, wherever the file has one.

    Attributes:
        fixed: Pairs of rows of buses, and the MW + jMvar there that no dispatch moves.
        departures: The names of the units and loads whose solved MW differ from their set-points,
            each with the difference.
        notes: For each kind of approximation, the names of the elements concerned.
    """

    def __init__(self, tables: Tables, buses: Buses, solved: bool) -> None:
        self._tables, self._buses, self._solved = tables, buses, solved
        self.fixed: list[tuple[np.ndarray, np.ndarray]] = []
        self.departures: list[tuple[str, float]] = []
        self.notes: dict[str, list[str]] = {}

    def loads(self) -> pd.DataFrame:
        loads = self._tables["loads"]
        mw, mvar = (
            self._solved_or_setpoint(loads, "p", loads["p0"]),
            self._solved_or_setpoint(loads, "q", loads["q0"]),
        )
        self._note_departures(loads, mw - loads["p0"])
        return element_table(LOADS, self._placed(loads) | {"p_mw": mw, "q_mvar": mvar})

    def shunts(self) -> dict[str, pd.DataFrame]:
        """The Grid's `shunts` and `shunt_steps`. A step is a number of sections, from 0 on."""
        shunts = self._tables["shunt_compensators"]
        if not len(shunts["id"]):
            return {"shunts": element_table(SHUNTS)}
        self._note(
            f"shunts that regulate stay as saved{UNLESS_ASKED}", shunts, shunts["regulating"]
        )
        siemens = {id_: [0j] for id_ in shunts["id"]}
        linear = self._tables["linear_shunt_compensator_sections"]
        columns = ("id", "g_per_section", "b_per_section", "max_section_count")
        for id_, g, b, count in records(linear, *columns):
            siemens[id_] += [complex(np.nan_to_num(g), b) * (n + 1) for n in range(count)]
        # Each row of a non-linear shunt is its whole admittance with that many sections in.
        non_linear = self._tables["non_linear_shunt_compensator_sections"]
        for id_, _, g, b in sorted(records(non_linear, "id", "section", "g", "b")):
            siemens[id_].append(complex(np.nan_to_num(g), b))

        placed = self._placed(shunts) | {"in_service": self._buses.closed(shunts)}
        counts = np.array([len(values) for values in siemens.values()])
        shunt, first = np.arange(len(counts)).repeat(counts), counts.cumsum() - counts
        kv = self._buses.at("base_kv", placed["at"])
        admittance = np.concatenate(list(siemens.values())) * kv[shunt] ** 2
        step = shunts["section_count"]
        if self._solved:
            step = known_or(shunts["solved_section_count"], step)
        placed |= {
            "step": step,
            "admittance": admittance[first + step.astype(int)],
            "switched": shunts["regulating"].astype(bool) | (counts > 2),
        }
        placed |= self._buses.voltage_band(shunts, _target_kv(shunts))
        regulates = _holds_voltage(shunts) & np.isfinite(placed["low"])
        placed["regulates"] = np.where(regulates, "voltage", "")
        steps = {"shunt": shunt, "step": np.arange(len(shunt)) - first[shunt]}
        return {
            "shunts": element_table(SHUNTS, placed),
            "shunt_steps": element_table(SHUNT_STEPS, steps | {"admittance": admittance}),
        }

    def units(self) -> pd.DataFrame:
        """Generators and batteries, and static var compensators as units of 0 MW."""
        generators, svcs = self._tables["generators"], self._tables["static_var_compensators"]
        curved = generators["reactive_limits_kind"] == "CURVE"
        self._note("capability curves are taken at the saved MW", generators, curved)
        regulating = svcs["regulating"].astype(bool)
        self._note("static var compensators keep their Mvar range at 1 pu", svcs, regulating)
        squared = self._buses.at("base_kv", self._buses.rows(svcs)) ** 2
        drawn = known_or(svcs["regulation_value"], svcs["local_target_q"])
        svcs = svcs | dict.fromkeys(["target_p", "min_p", "max_p"], np.zeros(len(squared)))
        svcs |= {
            "local_target_q": np.where(regulating & ~_holds_voltage(svcs), -drawn, 0.0),
            "min_q_at_target_p": svcs["b_min"] * squared,
            "max_q_at_target_p": svcs["b_max"] * squared,
        }
        control = self._tables.network.get_extensions("activePowerControl")
        excluded = control.index[~control["participate"].astype(bool)]
        parts = (
            (generators, _kinds(generators, excluded)),
            (self._tables["batteries"], ""),
            (svcs, "compensator"),
        )
        units = element_table(
            UNITS, *(self._units(part) | {"kind": kind} for part, kind in parts if len(part["id"]))
        )
        return units.assign(participates=~units["id"].isin(excluded))

    def links(self) -> pd.DataFrame:
        """Returns the Grid's DC links, each directed from its rectifier to its inverter."""
        lines = self._tables["hvdc_lines"]
        if not len(lines["id"]):
            return element_table(LINKS)
        self._note("DC lines keep their share of losses, whatever they carry", lines, True)
        kinds = [pd.DataFrame(self._tables[f"{k}_converter_stations"]) for k in ("vsc", "lcc")]
        stations = pd.concat([kind for kind in kinds if len(kind)]).set_index("id", drop=False)
        stations = stations.reindex(columns=kinds[0].columns.union(kinds[1].columns))
        ends = np.array([lines["converter_station1_id"], lines["converter_station2_id"]])
        forward = [mode.startswith("SIDE_1_RECTIFIER") for mode in lines["converters_mode"]]
        rectifier, inverter = (
            {key: column.to_numpy() for key, column in stations.loc[ids].items()}
            for ids in np.where(forward, ends, ends[::-1])
        )
        on = self._buses.connected(rectifier) & self._buses.connected(inverter)
        sent = self._solved_or_setpoint(rectifier, "p", lines["target_p"])
        direct = sent * (1 - rectifier["loss_factor"] / 100)
        direct -= lines["r"] * (direct / lines["nominal_v"]) ** 2
        received = -self._solved_or_setpoint(
            inverter, "p", -direct * (1 - inverter["loss_factor"] / 100)
        )
        columns = {
            "start": self._buses.rows(rectifier),
            "end": self._buses.rows(inverter),
            "id": lines["id"],
            "name": lines["name"],
            "p_mw": sent,
            "loss_share": 1 - np.divide(received, sent, out=np.ones(len(sent)), where=sent != 0),
            "in_service": on,
            **self._droop(lines, np.array(forward)),
        }
        for side, station, mw in (("from", rectifier, sent), ("to", inverter, received)):
            at, holds = self._buses.rows(station), _holds_voltage(station)
            commutation = np.abs(mw) * np.tan(np.arccos(station["power_factor"]))
            drawn = known_or(commutation, -station["local_target_q"])
            mvar = np.nan_to_num(self._solved_or_setpoint(station, "q", drawn))
            self.fixed.append((at, -1j * mvar * (on & ~holds)))
            regulated = np.where(holds, self._buses.regulated_rows(station), -1)
            kv = self._buses.at("base_kv", np.where(regulated >= 0, regulated, at))
            target = _target_kv(station) / kv
            columns[f"{side}_regulated"] = regulated
            saved = self._buses.at("vm_pu", at)
            least, most = _mvar_range(station)
            values = {
                "vm_pu": np.where(self._solved & (saved > 0), saved, target),
                "regulated_pu": target,
                "min_mvar": least,
                "max_mvar": most,
            }
            columns |= {f"{side}_{key}": np.where(holds, v, 0.0) for key, v in values.items()}
        return element_table(LINKS, columns)

    def _droop(self, lines: Elements, forward: np.ndarray) -> Elements:
        """The lines' angle droop, which the file gives from their first station to their second."""
        extensions = self._tables.network.get_extensions
        droop = extensions("hvdcAngleDroopActivePowerControl").reindex(lines["id"])
        allowed = extensions("hvdcOperatorActivePowerRange").reindex(lines["id"])
        ahead, back = (
            known_or(allowed[f"opr_from_{way}"].to_numpy(), lines["max_p"])
            for way in ("cs1_to_cs2", "cs2_to_cs1")
        )
        enabled = known_or(droop["enabled"].to_numpy(), 0)
        return {
            "droop_mw_per_degree": known_or(droop["droop"].to_numpy(), 0) * enabled,
            "zero_angle_mw": known_or(droop["p0"].to_numpy(), 0) * np.where(forward, 1, -1),
            "min_mw": -np.where(forward, back, ahead),
            "max_mw": np.where(forward, ahead, back),
        }

    def exchange(self, boundary_rows: np.ndarray) -> None:
        """Adds to `fixed` what is sent across the boundary, to grids that the file lacks.

        Args:
            boundary_rows: By boundary line, the row of its boundary point.
        """
        lines = self._tables["boundary_lines"]
        if not len(lines["id"]):
            return
        unpaired = ~lines["paired"].astype(bool) & self._buses.connected(lines)
        sources = self._tables["boundary_lines_generation"]
        source = find(rows_by_key(sources["id"]), lines["id"])
        made = known_or(sources["target_p"], 0) + 1j * known_or(sources["target_q"], 0)
        drawn = known_or(lines["p0"], 0) + 1j * known_or(lines["q0"], 0)
        power = (take(made, source, 0j) - drawn) * unpaired
        self._note("the exchange across the boundary stays as saved", lines, power != 0)
        regulating = take(sources["voltage_regulator_on"].astype(bool), source, False)
        self._note("equivalents beyond the boundary hold no voltage", lines, regulating & unpaired)
        self.fixed.append((boundary_rows, power))

    def _units(self, units: Elements) -> Elements:
        placed = self._placed(units)
        at, regulated = placed["at"], self._buses.regulated_rows(units)
        remote, regulates = regulated >= 0, _holds_voltage(units)
        target = _target_kv(units) / self._buses.at("base_kv", np.where(remote, regulated, at))
        plausible = (target >= PLAUSIBLE_PU[0]) & (target <= PLAUSIBLE_PU[1])
        self._note("voltage targets far from 1 pu are not held", units, regulates & ~plausible)
        mw = -self._solved_or_setpoint(units, "p", -units["target_p"])
        mvar = -self._solved_or_setpoint(units, "q", -units["local_target_q"])
        self._note_departures(units, mw - units["target_p"])
        least, most = _mvar_range(units)
        if self._solved:  # A unit with reactive reserve must have been holding its saved voltage.
            saved = self._buses.at("vm_pu", at)
            limited = (mvar < least + AT_LIMIT_MVAR) | (mvar > most - AT_LIMIT_MVAR)
            # Some programs leave a unit at its minimum Mvar although its voltage is below the
            # target, or the reverse. With that target, the case may have no solution within the
            # reactive limits. So such a unit also holds its saved voltage, and its limit is widened
            # slightly to allow for rounding in the file.
            at_least = (np.abs(mvar - least) < AT_LIMIT_MVAR) & (saved < target - OFF_TARGET_PU)
            at_most = (np.abs(mvar - most) < AT_LIMIT_MVAR) & (saved > target + OFF_TARGET_PU)
            stuck = (at_least | at_most) & regulates & ~remote & (most > least)
            least = least - AT_LIMIT_MVAR * (stuck & at_least)
            most = most + AT_LIMIT_MVAR * (stuck & at_most)
            held = ~remote & (~limited | stuck) & (saved > 0)
            stale = held & regulates & (np.abs(saved - target) > OFF_TARGET_PU)
            self._note("the solved voltage is held, in place of another target", units, stale)
            target = np.where(held, saved, target)
        return placed | {
            "p_mw": mw,
            "q_mvar": np.where(regulates & (most == least), most, mvar),
            "min_mw": np.where(units["min_p"] > -NO_LIMIT_MW, units["min_p"], np.minimum(mw, 0)),
            "max_mw": np.where(units["max_p"] < NO_LIMIT_MW, units["max_p"], np.inf),
            "min_mvar": least,
            "max_mvar": most,
            "regulates": regulates & plausible & (most != least),
            "vm_pu": target,
            "regulated": regulated,
            "mvar_share": mvar_share(most - least),
        }

    def _placed(self, elements: Elements) -> Elements:
        return {
            "at": self._buses.rows(elements),
            "id": elements["id"],
            "name": elements["name"],
            "in_service": self._buses.connected(elements),
        }

    def _solved_or_setpoint(
        self, elements: Elements, result: str, setpoint: np.ndarray
    ) -> np.ndarray:
        """The solved value of the column `result` where that is to be used, else the set-point."""
        known = self._solved & np.isfinite(elements[result]) & self._buses.connected(elements)
        return np.where(known, elements[result], setpoint)

    def _note(self, note: str, elements: Elements, rows: Any) -> None:
        chosen = np.broadcast_to(np.asarray(rows, bool), len(elements["id"]))
        self.notes.setdefault(note, []).extend(elements["name"][chosen])

    def _note_departures(self, elements: Elements, mw: np.ndarray) -> None:
        notable = np.abs(mw) > NOTABLE_MW
        self.departures += zip(elements["name"][notable], mw[notable], strict=True)


def _kinds(generators: Elements, excluded: pd.Index) -> np.ndarray:
    """Returns each generator's kind: "wind", "solar", "hvdc" or an empty string.

    If a DC link leads out of the modelled grid, the file gives its station as a generator. Such a
    generator is recognised by having the energy source OTHER and a negative minimum MW, and by
    being excluded from active power control.
    """
    source = generators["energy_source"]
    is_station = (source == "OTHER") & (generators["min_p"] < 0)
    is_station &= pd.Index(generators["id"]).isin(excluded)
    return np.select(
        [source == "WIND", source == "SOLAR", is_station], ["wind", "solar", "hvdc"], ""
    )


def _holds_voltage(elements: Elements) -> np.ndarray:
    modes = records(elements, "regulating", "regulation_mode")
    return np.array([on is True and mode.startswith("VOLTAGE") for on, mode in modes], bool)


def _target_kv(elements: Elements) -> np.ndarray:
    """The target at the regulated terminal, which `regulation_value` gives if that is remote."""
    remote = np.where(elements["regulation_mode"] == "REACTIVE_POWER", np.nan, 1.0)
    return known_or(remote * elements["regulation_value"], elements["local_target_v"])


def _mvar_range(elements: Elements) -> tuple[np.ndarray, np.ndarray]:
    least, most = elements["min_q_at_target_p"], elements["max_q_at_target_p"]
    return np.where(least > -1e30, least, -np.inf), np.where(most < 1e30, most, np.inf)
