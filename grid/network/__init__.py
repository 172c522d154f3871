"""Network files, and the power flow on them. Only loading a file imports pandapower."""

from .network import Network

__all__ = ["Network", "load_network"]


def load_network(content: bytes, name: str) -> Network:
    """Reads a MATPOWER case or a pandapower net. The suffix of `name` picks the format."""
    from .loading import read_network

    return read_network(content, name)
