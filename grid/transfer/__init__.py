"""Total transfer capability: how far each flowgate's flow can grow before a limit is met."""

from .simulator import Simulator
from .solutions import Solutions

__all__ = ["Simulator", "Solutions"]
