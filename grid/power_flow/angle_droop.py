"""HVDC angle droop, or AC emulation: a link's MW follow the angle between its two ends."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..model.bus_branch import BusBranchModel
from ..model.equipment import DroopLinks, Equipment
from .cases import DROPPED, PowerFlowCases

AT_LIMIT_MW = 0.01


class AngleDroopControl:
    """The outer loop for a batch of cases.

    Each link's MW change with the angle from what they are in `cases`. If a link is at its limit
    there, and the file's characteristic asks for more, that characteristic holds.

    Args:
        bus_branch: The network.
        equipment: Has the `droop_links`.
        cases: The batch, with the last solution.
        link_mw: (cases, all links), the MW that the cases' scheduled power includes.
        to_target: (cases,), true where the file's characteristic holds in any case. It is shifted
            by as much as `link_mw` differs from the MW that the file saved.

    Attributes:
        values: (cases, droop links), their MW.
    """

    def __init__(
        self,
        bus_branch: BusBranchModel,
        equipment: Equipment,
        cases: PowerFlowCases,
        link_mw: np.ndarray,
        to_target: np.ndarray | None = None,
    ) -> None:
        links = equipment.droop_links
        assert links is not None
        self._equipment, self._links, self._scheduled_mw = equipment, links, link_mw.copy()
        self.values = link_mw[:, links.link]
        self._runs = (cases.role[:, links.nodes] != DROPPED).all(axis=1)
        # More MW on a link reduce the angle. Without this damping, a stiff link would overshoot.
        self._damping = 1 / (1 + links.mw_per_radian * _radians_per_mw(bus_branch, links))
        droop_mw = self._droop_mw(cases.voltage)
        by_file = (links.zero_angle_mw + droop_mw).clip(*links.mw_range)
        is_limited = (np.abs(self.values[:, None] - links.mw_range) < AT_LIMIT_MW).any(axis=1)
        is_limited &= np.abs(by_file - self.values) < AT_LIMIT_MW
        self._zero_angle_mw = np.where(is_limited, links.zero_angle_mw, self.values - droop_mw)
        if to_target is not None:
            shifted = links.zero_angle_mw + self.values - links.saved_mw
            self._zero_angle_mw[to_target] = shifted[to_target]

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        link_power, scheduled = self._equipment.link_power, self._scheduled_mw[rows]
        cases.power[rows] += link_power(self.link_mw(rows)) - link_power(scheduled)

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        mw = self.values[rows]
        wanted = self._zero_angle_mw[rows] + self._droop_mw(cases.voltage[rows])
        better = (mw + self._damping * (wanted - mw)).clip(*self._links.mw_range)
        return np.asarray((better - mw) * self._runs[rows])

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """A link cannot be taken out of action. If it does not settle, there is no solution."""

    def link_mw(self, rows: np.ndarray) -> np.ndarray:
        """Returns (rows, all links), the present MW."""
        link_mw = self._scheduled_mw[rows]
        link_mw[:, self._links.link] = self.values[rows]
        return link_mw

    def _droop_mw(self, voltage: np.ndarray) -> np.ndarray:
        start, end = self._links.nodes
        return self._links.mw_per_radian * np.angle(voltage[:, start] * voltage[:, end].conj())


def _radians_per_mw(bus_branch: BusBranchModel, links: DroopLinks) -> np.ndarray:
    """Returns the reactance of the AC grid between each link's ends, by the DC power flow."""
    count, columns = bus_branch.node_count, np.arange(len(links.link))
    places = bus_branch.end_node, bus_branch.far_node
    joined = sparse.csc_array((np.abs(bus_branch.mutual_admittance), places), (count, count))
    laplacian = sparse.diags_array(joined.sum(axis=0) + 1e-6) - joined
    sent = np.zeros((count, len(columns)))
    sent[links.nodes[0], columns] += 1
    sent[links.nodes[1], columns] -= 1
    return np.asarray((splu(sparse.csc_array(laplacian)).solve(sent) * sent).sum(axis=0))
