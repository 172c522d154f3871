"""Network files, read into plain arrays. A format's library is imported only to read a file."""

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
