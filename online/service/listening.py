"""The service's socket."""

import ipaddress
import os
import socket

from ...common.errors import InputError

TOKEN_SETTING = "GRIDMARGIN_TOKEN"


def token_for(host: str) -> str | None:
    """The token that requests must carry. Only a loopback address may go without one."""
    token = os.environ.get(TOKEN_SETTING, "").strip()
    try:
        loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        loopback = host == "localhost"
    if not loopback and not token:
        raise InputError(
            f"--host {host} would open the service to other machines: set {TOKEN_SETTING} first."
        )
    return token or None


def listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=512)
    except OSError as error:
        raise InputError(
            f"Cannot listen on {host}, port {port}: {error.strerror}. Try another --host or --port."
        ) from error
    # Connections inherit this. Without it, each answer waits 40 ms for a delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
