"""How a fit fails."""

from ..common.errors import GridmarginError


class TrainingError(GridmarginError):
    """No sound model could be trained. The message says why."""
