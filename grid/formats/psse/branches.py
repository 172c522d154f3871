"""The lines, transformers and switching devices of a PSS/E case, with the transformers' taps."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...model.grid import BASE_MVA
from .records import Case, Record

TableRow = dict[str, Any]  # of one of the Grid's tables

PAIRS = ("1_2", "2_3", "3_1")
PHASE_CONTROLS = (3, 5)  # the values of COD for which RMA and RMI are angles
REGULATES = {1: "voltage", 3: "mw", 5: "mw"}  # by COD, what lies between VMI and VMA
WINDING_OUT = {4: 1, 2: 2, 3: 3}  # by STAT, the winding that is out of service
MOST_POSITIONS = 1000
# A saved ratio or angle is on a tap position if it is within this rounding, and within this
# fraction of a step. The values are judgements about the precision of RAW files.
RATIO_ROUNDING, ANGLE_ROUNDING_DEGREES, STEP_SHARE = 2e-4, 0.01, 0.05


class RawBuses:
    """The bus records, and their rows in the Grid."""

    def __init__(self, case: Case) -> None:
        self.records = case.records["bus"]
        self.rows: dict[int, int] = {}
        for row, bus in enumerate(self.records):
            if self.rows.setdefault(bus["ibus"], row) != row:
                raise bus.error(f"bus {bus['ibus']} is listed twice")
            if bus["ide"] not in (1, 2, 3, 4):
                raise bus.error(f"IDE {bus['ide']} is not a bus type")

    def row(self, record: Record, key: str = "ibus") -> int:
        """The row of the bus that a field names. A minus sign only marks the metered end."""
        if (row := self.rows.get(abs(record[key]))) is None:
            raise record.error(f"bus {abs(record[key])} is not in the bus data")
        return row

    def of(self, record: Record, key: str = "ibus") -> Record:
        return self.records[self.row(record, key)]


@dataclass
class RawBranches:
    """Rows of the Grid's tables.

    Attributes:
        branches: Lines, two-winding transformers, switching devices, and then the windings of
            three-winding transformers.
        stars: The star points, whose rows follow the buses'.
        changers: The tap changers.
        steps: For each tap changer, its steps by column.
    """

    branches: list[TableRow] = field(default_factory=list)
    stars: list[TableRow] = field(default_factory=list)
    changers: list[TableRow] = field(default_factory=list)
    steps: list[TableRow] = field(default_factory=list)


def read_branches(case: Case, buses: RawBuses) -> RawBranches:
    found, rebase = RawBranches(), BASE_MVA / case.header["sbase"]
    by_current = case.header["nxfrat"] > 0
    corrections = _correction_tables(case)

    def circuit(record: Record) -> TableRow:
        ends = {"start": buses.row(record), "end": buses.row(record, "jbus")}
        return ends | _identity(record) | {"in_service": record["stat"] != 0}

    for line in case.records["acline"]:
        charging = 0.5j * line["bpu"]
        values = {
            "impedance": 0j if line["bp"] else complex(line["rpu"], line["xpu"]) * rebase,
            "start_shunt": (complex(line["gi"], line["bi"]) + charging) / rebase,
            "end_shunt": (complex(line["gj"], line["bj"]) + charging) / rebase,
        }
        found.branches.append(circuit(line) | values | _ratings(line, "", by_current))
    transformers = [_Transformer(t, case, buses, corrections) for t in case.records["transformer"]]
    for transformer in transformers:
        if len(transformer.buses) == 2:
            transformer.add_winding(1, transformer.buses[1], found)
    for device in case.records["sysswd"]:
        ratings = _ratings(rating_set(device, case), "", by_current)
        found.branches.append(
            circuit(device) | {"impedance": 1j * device["xpu"] * rebase} | ratings
        )
    for transformer in transformers:
        if len(transformer.buses) == 3:
            for winding in (1, 2, 3):
                transformer.add_winding(winding, len(buses.rows) + len(found.stars), found)
            found.stars.append({"star": True})
    return found


def rating_set(device: Record, case: Case) -> Record:
    """The record that holds a switching device's ratings: itself, or the set that it names."""
    if device["rsetnam"] in ("", "0"):
        return device
    for ratings in case.records["swdratset"]:
        if ratings["rsetnam"].upper() == device["rsetnam"].upper():
            return ratings
    raise device.error(f"the file has no rating set {device['rsetnam']}")


def _identity(record: Record) -> TableRow:
    return {"circuit_id": record["ckt"], "name": record["name"]}


def _ratings(
    record: Record, prefix: str, by_current: bool, ends: tuple[str, ...] = ("start", "end")
) -> TableRow:
    """Rating set 1 is the normal rating, and set 2 the emergency one."""
    first, second = record[f"{prefix}rate1"], record[f"{prefix}rate2"]
    normal = first if first > 0 else np.inf
    emergency = second if second > 0 else normal
    values = {"rating": normal, "emergency_rating": emergency, "by_current": by_current}
    return {f"{end}_{key}": value for end in ends for key, value in values.items()}


def _correction_tables(case: Case) -> dict[int, tuple[np.ndarray, np.ndarray]]:
    """By number, each impedance correction table's ratios or angles, and its factors."""
    points: dict[int, dict[float, complex]] = defaultdict(dict)
    for point in case.records["impcor"]:
        if factor := complex(point["refact"], point["imfact"]):  # Zeros are only padding.
            points[point["itable"]][point["tap"]] = factor
    return {
        number: (np.array(sorted(table)), np.array([table[tap] for tap in sorted(table)]))
        for number, table in points.items()
    }


class _Transformer:
    """One transformer's record, converted from the units that its codes CW, CZ and CM select."""

    def __init__(
        self,
        record: Record,
        case: Case,
        buses: RawBuses,
        corrections: dict[int, tuple[np.ndarray, np.ndarray]],
    ) -> None:
        for code, most in (("cw", 3), ("cz", 3), ("cm", 2)):
            if not 1 <= record[code] <= most:
                raise record.error(f"{code.upper()} is {record[code]}, and must be 1 to {most}")
        self._record, self._header, self._corrections = record, case.header, corrections
        keys = ("ibus", "jbus", "kbus")[: 3 if record["kbus"] else 2]
        self.buses = [buses.row(record, key) for key in keys]
        self._bus_rows = buses.rows
        self._bus_kv = [buses.records[row]["baskv"] for row in self.buses]

    def add_winding(self, winding: int, end: int, found: RawBranches) -> None:
        """Adds the branch from this winding's bus to the row `end`, and its tap changer."""
        record, three = self._record, len(self.buses) == 3
        ratio, angle = self._ratio(winding), record[f"ang{winding}"]
        turns, impedance, shunt = self._values(winding, ratio, angle)
        status = record["stat"]
        row = {
            "start": self.buses[winding - 1],
            "end": end,
            "ratio": turns,
            "impedance": impedance,
            "start_shunt": shunt,
            "in_service": status != 0 and not (three and WINDING_OUT.get(status) == winding),
            "transformer": True,
        }
        ends = ("start",) if three else ("start", "end")
        ratings = _ratings(record, f"wdg{winding}", self._header["xfrrat"] > 0, ends)
        found.branches.append(row | _identity(record) | ratings)

        shifts_phase, positions, saved = self._positions(winding, ratio, angle)
        numbers, control = np.arange(1.0, len(positions) + 1), self._control(winding)
        value = angle if shifts_phase else ratio
        if saved is None and control and len(positions):
            # A tap that regulates may be saved between two positions, or beyond the last.
            saved = int(positions.searchsorted(value))
            between = 1 + (value - positions[0]) / (positions[1] - positions[0])
            numbers, positions = (
                np.insert(numbers, saved, between),
                np.insert(positions, saved, value),
            )
        if saved is None:
            return
        moved = (ratio, positions) if shifts_phase else (positions, angle)
        turns, impedance, _ = np.broadcast_arrays(*self._values(winding, *moved))
        square = np.abs(turns) ** 2
        found.steps.append(
            {
                "changer": np.full(len(positions), len(found.changers)),
                "position": numbers,
                "ratio": turns,
                "r": impedance.real if impedance.real.all() else np.ones(len(positions)),
                "x": impedance.imag if impedance.imag.all() else np.ones(len(positions)),
                "g": square,
                "b": square,
            }
        )
        changer = {"branch": len(found.branches) - 1, "position": numbers[saved]}
        found.changers.append(changer | {"shifts_phase": shifts_phase} | control)

    def _control(self, winding: int) -> TableRow:
        """What a winding's tap regulates: the voltage at bus CONT, or the MW into the winding."""
        record = self._record
        regulates, regulated = REGULATES.get(record[f"cod{winding}"]), self.buses[winding - 1]
        if regulates == "voltage":
            regulated = self._bus_rows.get(abs(record[f"cont{winding}"]), -1)
        if not regulates or regulated < 0:
            return {}
        low, high = sorted(record[f"{key}{winding}"] for key in ("vmi", "vma"))
        return {"regulates": regulates, "regulated": regulated, "low": low, "high": high}

    def _positions(
        self, winding: int, ratio: float, angle: float
    ) -> tuple[bool, np.ndarray, int | None]:
        """Returns whether the taps shift the phase, their angles or ratios, and the saved index.

        There are NTP positions, evenly spaced from RMI to RMA. The index is None if the saved value
        is not on any of them.
        """
        record = self._record
        lowest, highest, count = (record[f"{key}{winding}"] for key in ("rmi", "rma", "ntp"))
        shifts_phase = abs(record[f"cod{winding}"]) in PHASE_CONTROLS or lowest < 0
        if not (2 <= count <= MOST_POSITIONS and highest > lowest and (shifts_phase or lowest)):
            return shifts_phase, np.empty(0), None
        positions = np.linspace(lowest, highest, count)
        value, rounding = angle, ANGLE_ROUNDING_DEGREES
        if not shifts_phase:
            positions, value, rounding = positions * self._to_pu(winding), ratio, RATIO_ROUNDING
        nearest = int(np.argmin(np.abs(positions - value)))
        if abs(positions[nearest] - value) > min(rounding, STEP_SHARE * np.ptp(positions[:2])):
            return shifts_phase, positions, None
        positions[nearest] = value
        return shifts_phase, positions, nearest

    def _values(self, winding: int, ratio: Any, angle: Any) -> tuple[Any, Any, Any]:
        """The branch's complex ratio, impedance and shunt admittance at these ratios and angles."""
        rebase = BASE_MVA / self._header["sbase"]
        factor = self._correction(winding, ratio, angle)
        if len(self.buses) == 2:
            # The second winding's ratio is referred to the first winding.
            ratio, impedance = ratio / self._ratio(2), self._impedance("1_2") * self._ratio(2) ** 2
            impedance *= factor
        else:
            pairs = [self._impedance(pair) for pair in PAIRS]
            # With ZCOD = 1, the correction tables apply to the bus-to-bus impedances.
            if self._record["zcod"]:
                factors = [
                    self._correction(n, self._ratio(n), self._record[f"ang{n}"]) for n in (1, 2, 3)
                ]
                factors[winding - 1], factor = factor, 1.0
                pairs = [pair * each for pair, each in zip(pairs, factors, strict=True)]
            impedance = (sum(pairs) / 2 - pairs[winding % 3]) * factor
        # PSS/E connects the magnetizing admittance at the first bus, and the Grid connects it
        # behind the ratio.
        shunt = self._magnetizing() * ratio**2 / rebase if winding == 1 else 0j
        return ratio * np.exp(1j * np.radians(angle)), impedance * rebase, shunt

    def _to_pu(self, winding: int) -> float:
        """Returns the factor from a winding's WINDV, RMA and RMI to pu on its bus's base."""
        code, nominal_kv = self._record["cw"], self._record[f"nomv{winding}"]
        if code == 1 or (code == 3 and not nominal_kv):
            return 1.0
        return float((1.0 if code == 2 else nominal_kv) / self._base_kv(winding, "CW"))

    def _base_kv(self, winding: int, code: str) -> float:
        if not self._bus_kv[winding - 1] > 0:
            raise self._record.error(
                f"this {code} needs the base voltage of winding {winding}'s bus. Give that bus a "
                "BASKV"
            )
        return float(self._bus_kv[winding - 1])

    def _ratio(self, winding: int) -> float:
        default = self._bus_kv[winding - 1] if self._record["cw"] == 2 else 1.0
        if not (value := self._record.get(f"windv{winding}", default) * self._to_pu(winding)) > 0:
            raise self._record.error(f"WINDV{winding} must be above 0")
        return float(value)

    def _winding_mva(self, pair: str) -> float:
        return float(self._record.get(f"sbase{pair}") or self._header["sbase"])

    def _impedance(self, pair: str) -> complex:
        """Returns the impedance between two windings, in pu on the system base."""
        record, mva = self._record, self._winding_mva(pair)
        r, x = record[f"r{pair}"], record[f"x{pair}"]
        if record["cz"] == 1:
            return complex(r, x)
        if record["cz"] == 3:  # the load loss in W, and the impedance's magnitude
            r /= 1e6 * mva
            if abs(x) < r:
                raise record.error(f"the load loss R{pair} is more than X{pair} allows")
            x = np.copysign(np.sqrt(x**2 - r**2), x)
        return complex(complex(r, x) * self._header["sbase"] / mva)

    def _magnetizing(self) -> complex:
        """Returns the magnetizing admittance, in pu on the system base."""
        record, system_mva = self._record, self._header["sbase"]
        if record["cm"] == 1 or not (record["mag1"] or record["mag2"]):
            return complex(record["mag1"], record["mag2"])
        # The no-load loss in W, and the exciting current in pu of the first winding's ratings.
        g, y = record["mag1"] / 1e6, record["mag2"] * self._winding_mva("1_2")
        to_bus_base = (self._base_kv(1, "CM") / record["nomv1"]) ** 2 if record["nomv1"] else 1.0
        return complex(complex(g, -np.sqrt(max(y**2 - g**2, 0))) * to_bus_base / system_mva)

    def _correction(self, winding: int, ratio: Any, angle: Any) -> Any:
        """The factor that the winding's impedance correction table gives."""
        if (number := self._record[f"tab{winding}"]) not in self._corrections:
            return 1.0
        taps, factors = self._corrections[number]
        shifts_phase = abs(self._record[f"cod{winding}"]) in PHASE_CONTROLS
        by_angle = shifts_phase or taps[0] < 0.5 or taps[-1] > 1.5
        return np.interp(angle if by_angle else ratio, taps, factors)
