"""The buses of a pypowsybl network, and where its elements' terminals are among them."""

from typing import Any

import numpy as np
import pandas as pd


def frame(grid: Any, kind: str) -> pd.DataFrame:
    """One of pypowsybl's tables, in which an element with no name goes by its ID."""
    table = getattr(grid, f"get_{kind}")(all_attributes=True)
    if table.empty:  # pypowsybl then gives its columns of text as numbers
        texts = table.filter(regex="name|_id$|_key$|_type$").columns
        return table.astype(dict.fromkeys(texts, object)).set_axis(table.index.astype(object))
    if "name" in table:
        names = table["name"].where(table["name"].str.strip() != "", table.index.to_series())
        table["name"] = names.str.strip()
    return table


class Buses:
    """Each bus of a bus-branch voltage level; in a node-breaker one, what closed switches join.

    Attributes:
        table: By ID, with the columns of a Case's buses, and `bus_id` (pypowsybl's merged
            bus), `synchronous_component` and `connected_component`.
    """

    def __init__(self, grid: Any) -> None:
        levels, merged = frame(grid, "voltage_levels"), frame(grid, "buses")
        configured = frame(grid, "bus_breaker_view_buses")
        detailed = levels.index[levels["topology_kind"] == "NODE_BREAKER"]
        configured = configured[~configured["voltage_level_id"].isin(detailed)]
        joined = merged[merged["voltage_level_id"].isin(detailed)]
        busbars = frame(grid, "busbar_sections").groupby("bus_id")["name"].min()
        names = busbars.reindex(joined.index).fillna(joined["voltage_level_id"].map(levels["name"]))
        buses = pd.concat(
            [configured[configured["bus_id"] != ""], joined.assign(name=names, bus_id=joined.index)]
        )
        dead = levels.index.difference(buses["voltage_level_id"])
        unused = {"name": levels["name"][dead], "voltage_level_id": dead, "bus_id": dead}
        buses = pd.concat([buses, pd.DataFrame(unused)]) if len(dead) else buses

        level = levels.loc[buses["voltage_level_id"]].set_axis(buses.index)
        station = frame(grid, "substations").reindex(level["substation_id"]).set_axis(buses.index)
        state = merged.reindex(buses["bus_id"]).set_axis(buses.index)
        kv, rows = level["nominal_v"], pd.Series(np.arange(len(buses)), buses.index)
        self._merged = rows.groupby(buses["bus_id"]).first()
        self._rows, self._levels = rows, rows.groupby(buses["voltage_level_id"]).first()
        first = buses["bus_id"].map(self._merged)
        self.table = state[["synchronous_component", "connected_component"]].assign(
            name=_unique(buses["name"], station["name"]),
            area=_areas(grid, buses["voltage_level_id"], station),
            zone=station["geo_tags"],
            joined_to=first,
            bus_id=buses["bus_id"],
            base_kv=kv,
            vm_pu=state["v_mag"] / kv,
            va_degree=state["v_angle"],
            min_vm_pu=level["low_voltage_limit"] / kv,
            max_vm_pu=(level["high_voltage_limit"] / kv).where(lambda most: most > 0),
            power=-(state["fictitious_p0"] + 1j * state["fictitious_q0"]).fillna(0)
            * (first == rows),
        )

    def rows(self, elements: pd.DataFrame, side: str = "") -> np.ndarray:
        """Each terminal's row. One that is disconnected is put at its voltage level's first bus."""
        own = elements[f"bus_breaker_bus{side}_id"].map(self._rows)
        found = own.fillna(elements[f"bus{side}_id"].map(self._merged))
        return found.fillna(elements[f"voltage_level{side}_id"].map(self._levels)).to_numpy(int)

    def connected(self, elements: pd.DataFrame, side: str = "") -> np.ndarray:
        on = elements[f"connected{side}"] & elements[f"bus{side}_id"].isin(self._merged.index)
        return on.to_numpy(bool)

    def row_of(self, merged_buses: pd.Series) -> np.ndarray:
        """The first row of each of pypowsybl's merged buses, or -1."""
        return merged_buses.map(self._merged).fillna(-1).to_numpy(int)

    def at(self, column: str, rows: np.ndarray) -> np.ndarray:
        return self.table[column].to_numpy()[rows]


def _unique(names: pd.Series, stations: pd.Series) -> list[str]:
    """A name that repeats gets its substation's before it. If that repeats too, the ID serves."""
    longer = (stations.fillna("") + " " + names).str.strip()
    names = names.where(~names.duplicated(keep=False), longer)
    return names.where(~names.duplicated(keep=False), names.index.str.strip()).tolist()


def _areas(grid: Any, levels: pd.Series, stations: pd.DataFrame) -> pd.Series:
    """The control areas, if all voltage levels have one; else countries, or CGMES's regions."""
    members = grid.get_areas_voltage_levels()
    areas = frame(grid, "areas").query("area_type == 'ControlArea'")["name"]
    by_level = pd.Series(members.index.map(areas), members["voltage_level_id"]).dropna()
    control = levels.map(by_level[~by_level.index.duplicated()])
    if control.notna().all():
        return control
    places = stations.reindex(columns=["country", "CGMES.regionName"]).replace("", None)
    return places["country"].fillna(places["CGMES.regionName"]).fillna(control)
