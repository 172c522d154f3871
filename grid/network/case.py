"""A bus-branch case: the plain tables that every format but pandapower's is read into.

Elements refer to a bus by its row in `buses`. Impedances and branches' shunts are in pu on
BASE_MVA. Each dictionary below gives a table's columns, and their values where a file has none.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

BASE_MVA = 100.0
BUSES = {
    "name": "",  # empty for a point inside an element, such as a transformer's star
    "area": "",
    "zone": "",
    "base_kv": 0.0,
    "in_service": True,
    "joined_to": -1,  # the first of the buses that closed switches join it with
    "vm_pu": np.nan,
    "va_degree": np.nan,
    "min_vm_pu": 0.0,
    "max_vm_pu": np.inf,
    "power": 0j,  # MW + jMvar injected by what no dispatch moves
}
# From `start`: an ideal transformer of `ratio` to 1, then a pi section.
BRANCHES = {
    "start": 0,
    "end": 0,  # for a three-winding transformer's winding, the star
    "impedance": 0j,
    "asymmetry": 0j,  # what the impedance gains, seen from `end`
    "ratio": 1 + 0j,
    "start_shunt": 0j,
    "end_shunt": 0j,
    "in_service": True,
    "start_rating": np.inf,  # MVA, or for a current rating MVA at 1 pu
    "end_rating": np.inf,
    "start_emergency_rating": np.inf,
    "end_emergency_rating": np.inf,
    "start_by_current": False,
    "end_by_current": False,
    "circuit_id": "",
    "name": "",
    "id": "",
    "other_name": "",
}
UNITS = {
    "at": 0,
    "name": "",
    "id": "",
    "p_mw": 0.0,
    "q_mvar": 0.0,
    "min_mw": 0.0,
    "max_mw": np.inf,
    "min_mvar": -np.inf,
    "max_mvar": np.inf,
    "ramp_mw_per_min": np.nan,
    "in_service": True,
    "slack": False,
    "regulates": False,
    "vm_pu": 1.0,
    "regulated": -1,  # the bus whose voltage `vm_pu` is, where that is not `at`
    "mvar_share": 1.0,  # among the units that regulate that bus
}
LOADS = {"at": 0, "id": "", "p_mw": 0.0, "q_mvar": 0.0, "in_service": True}
SHUNTS = {"at": 0, "id": "", "admittance": 0j, "switched": False, "in_service": True}  # MVA
LINKS = {"start": 0, "end": 0, "p_mw": 0.0, "loss_mw": 0.0, "loss_share": 0.0, "in_service": True}
LINKS["set_at_from"] = False  # as Equipment's link_set_at_from
for _side in ("from", "to"):  # a terminal with no set-point holds no voltage
    LINKS |= {f"{_side}_vm_pu": 0.0, f"{_side}_min_mvar": 0.0, f"{_side}_max_mvar": 0.0}


def table(columns: dict[str, Any], *parts: Any) -> pd.DataFrame:
    """The parts, each a list of rows or a dictionary of columns, with what they lack filled in."""
    frames = [pd.DataFrame(part) for part in parts]

    def column(frame: pd.DataFrame, key: str) -> np.ndarray:
        default = columns[key]
        kind = object if isinstance(default, str) else type(default)
        values = frame[key].to_numpy() if key in frame else np.full(len(frame), default, kind)
        return np.where(pd.isna(values), default, values).astype(kind)

    frames = frames or [pd.DataFrame()]
    return pd.DataFrame({key: np.concatenate([column(f, key) for f in frames]) for key in columns})


@dataclass(frozen=True)
class Case:
    """Each table is a `table` of the columns of the same name.

    Attributes:
        solved: The file gives the buses' voltages as a solution, and not as a first guess.
        shared_slack: The format expects all units to share the imbalance.
        notes: What the reader approximated or left out.
    """

    buses: pd.DataFrame
    branches: pd.DataFrame
    units: pd.DataFrame
    loads: pd.DataFrame
    shunts: pd.DataFrame
    links: pd.DataFrame
    solved: bool = False
    shared_slack: bool = False
    notes: list[str] = field(default_factory=list)
