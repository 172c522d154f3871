"""Readers of network files, with one sub-package for each format.

`load_network` reads one file and solves it as saved. `cases.py` reads a set of files that each
describe one instant. Every reader returns a `Grid`. Its `notes` say what was approximated or left
out, and become the network's warnings. A format's library is imported only when a file of that
format is read.

This package may import `grid.transfer`, `grid.power_flow`, `grid.model`, `tables` and `common`.
"""

from ..model.network import Network

__all__ = ["load_network"]


def load_network(content: bytes, name: str) -> Network:
    """Reads a network file, and solves its power flow as saved.

    Args:
        content: A MATPOWER, pandapower, PSS/E RAW, zipped CGMES, XIIDM or UCTE file, which
            may be gzipped.
        name: What messages call the file. Its suffix picks the format, or else the content does.

    Raises:
        InputError: The file cannot be used. What is only approximated or left out is in the
            network's `warnings` instead.
    """
    from .loading import read_network

    return read_network(content, name)
