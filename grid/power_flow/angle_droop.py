"""HVDC angle droop (AC emulation), in which a link's MW follow the angle between its two ends."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..model.bus_branch import BusBranchModel
from ..model.equipment import DroopLinks, Equipment
from .cases import DROPPED, PowerFlowCases

AT_LIMIT_MW = 0.01  # A link this close to a MW limit is at that limit. The value is a judgement.


class AngleDroopControl:
    """The outer loop of HVDC angle droop, for a batch of cases. It is a `ContinuousControl`.

    Each link follows P = P0 + k (θ_from − θ_to), within its MW range. P0 is normally chosen so that
    the link carries `link_mw` at the angles in `cases`. The network file's P0 is used instead if
    the link is at a MW limit in `cases` and the file's characteristic also puts it at that limit.

    Args:
        bus_branch: The network.
        equipment: The network's equipment, which must have `droop_links`.
        cases: The batch, holding the most recent solution.
        link_mw: (cases, all links), the MW that the cases' scheduled power includes.
        to_target: (cases,), true for the cases that always use the file's characteristic. Its P0 is
            shifted by the difference between `link_mw` and the MW that the file saved.

    Attributes:
        values: (cases, droop links), the present MW of each link.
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
        self._is_energised = (cases.role[:, links.nodes] != DROPPED).all(axis=1)
        # Raising a link's MW reduces the angle across it, by X radians per MW. A step scaled by 1 /
        # (1 + k X) allows for that. Without it, a link with a high gain would overshoot.
        self._damping = 1 / (1 + links.mw_per_radian * _radians_per_mw(bus_branch, links))
        droop_mw = self._droop_mw(cases.voltage)
        file_mw = (links.zero_angle_mw + droop_mw).clip(*links.mw_range)
        is_limited = (np.abs(self.values[:, None] - links.mw_range) < AT_LIMIT_MW).any(axis=1)
        is_limited &= np.abs(file_mw - self.values) < AT_LIMIT_MW
        self._zero_angle_mw = np.where(is_limited, links.zero_angle_mw, self.values - droop_mw)
        if to_target is not None:
            shifted = links.zero_angle_mw + self.values - links.saved_mw
            self._zero_angle_mw[to_target] = shifted[to_target]

    def apply(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        link_power, scheduled = self._equipment.link_power, self._scheduled_mw[rows]
        cases.power[rows] += link_power(self.link_mw(rows)) - link_power(scheduled)

    def correction(self, cases: PowerFlowCases, rows: np.ndarray) -> np.ndarray:
        mw = self.values[rows]
        target_mw = self._zero_angle_mw[rows] + self._droop_mw(cases.voltage[rows])
        next_mw = (mw + self._damping * (target_mw - mw)).clip(*self._links.mw_range)
        return np.asarray((next_mw - mw) * self._is_energised[rows])

    def stop(
        self, cases: PowerFlowCases, rows: np.ndarray, hunts: np.ndarray, guess: np.ndarray
    ) -> None:
        """Does nothing. Droop is never disabled, so a case in which it hunts has no solution."""

    def link_mw(self, rows: np.ndarray) -> np.ndarray:
        """Returns (rows, all links), the present MW of every link, with or without droop."""
        link_mw = self._scheduled_mw[rows]
        link_mw[:, self._links.link] = self.values[rows]
        return link_mw

    def _droop_mw(self, voltage: np.ndarray) -> np.ndarray:
        start, end = self._links.nodes
        return self._links.mw_per_radian * np.angle(voltage[:, start] * voltage[:, end].conj())


def _radians_per_mw(bus_branch: BusBranchModel, links: DroopLinks) -> np.ndarray:
    """Returns (links,), the AC grid's DC-model reactance between each link's ends, in rad/MW."""
    count, columns = bus_branch.node_count, np.arange(len(links.link))
    places = bus_branch.end_node, bus_branch.far_node
    joined = sparse.csc_array((np.tile(bus_branch.dc_susceptance, 2), places), (count, count))
    # The DC susceptance matrix B is singular, and the tiny shunt makes it invertible. The reactance
    # is uᵀ B⁻¹ u, where u is +1 at one end of the link and −1 at the other.
    laplacian = sparse.diags_array(joined.sum(axis=0) + 1e-6) - joined
    sent = np.zeros((count, len(columns)))
    sent[links.nodes[0], columns] += 1
    sent[links.nodes[1], columns] -= 1
    return np.asarray((splu(sparse.csc_array(laplacian)).solve(sent) * sent).sum(axis=0))
