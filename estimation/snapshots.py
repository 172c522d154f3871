"""An EMS's solved snapshots, which take the place of meters and of the state estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grid.day_model import DayModel
from ..grid.formats.cases import read_cases
from ..grid.model.matching import MatchedCase, match_cases
from ..grid.model.network import Network
from ..grid.model.points import OperatingPoints
from .estimate import Estimate


@dataclass(frozen=True)
class Snapshots:
    """Solved network files in order of time. Its fields mirror those of a StateTable."""

    name: str  # what messages call them
    seconds: np.ndarray  # since 1970, rising
    networks: tuple[Network, ...]
    warnings: tuple[str, ...] = ()

    @classmethod
    def read(cls, source: str | bytes, name: str, timezone: str) -> "Snapshots":
        """Reads a network file, or a folder or zip of them. See `read_cases`."""
        times, networks = zip(*read_cases(source, name, timezone), strict=True)
        return cls(name, np.array([time.timestamp() for time in times]), networks)

    def rows(self, chosen: slice | np.ndarray) -> "Snapshots":
        rows = np.arange(len(self.seconds))[chosen]
        networks = tuple(self.networks[row] for row in rows)
        return replace(self, seconds=self.seconds[rows], networks=networks)


def estimate_from_snapshots(
    model: DayModel, networks: Sequence[Network]
) -> tuple[DayModel, Estimate, list[MatchedCase]]:
    """Returns the states that the snapshots hold, which are taken to be exact.

    Returns:
        The model, extended with any equipment that only the snapshots have. Then the states, in
        that model's rows. Then the result of matching each snapshot to the model.

    Raises:
        InputError: A snapshot is of another grid.
    """
    assert model.network is not None
    network, matched = match_cases(model.network, networks)
    model = model.on_network(network)
    points = OperatingPoints.join([case.point for case in matched])
    voltage = np.array([case.voltage for case in matched])
    # The study's reactive limits may change the losses. As in `gridmargin ttc`, the slack takes
    # that change.
    solution = model.simulator.solve(points, balance=False, limits=False, start=voltage)
    solved = solution.solved[:, None]
    points = replace(points, unit_mw=np.where(solved, solution.unit_mw, points.unit_mw))
    voltage = np.where(solved, solution.voltage, voltage)
    return model, Estimate.exact(model.simulator, points, voltage), matched
