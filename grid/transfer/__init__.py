"""Total transfer capability (TTC): how far each flowgate's flow can grow before a limit is reached.

`Simulator` is the entry point. `direction.py` defines how a transfer changes the injections, and
`limits.py` decides which limits count. `search.py` follows one case to its first limit by a
continuation power flow. `capability.py` takes the lowest limit over all contingencies, after
`screening.py` has ruled out most of them. `explanation.py`, `cautions.py` and `curve.py` serve
`gridmargin ttc`.

Throughout, x is the size of a transfer in MW, and a negative x reverses it. A limit *counts* if the
study's rules let it restrict the transfer. A violation at x = 0 is *cleared* if some reverse
transfer removes it. If none does, it may be *set aside*: it is reported, and the search is repeated
without it (see `search_cases`).

This package may import `grid.power_flow`, `grid.model` and `common`.
"""

from .simulator import Simulator
from .solutions import Solutions

__all__ = ["Simulator", "Solutions"]
