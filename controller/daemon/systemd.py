"""The sd_notify protocol: one datagram to the socket that systemd names."""

import os
import socket
from contextlib import suppress


def notify(*assignments: str) -> None:
    """Such as `notify("READY=1")`. Does nothing outside systemd."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    message = "\n".join(" ".join(assignment.splitlines()) for assignment in assignments)
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.setblocking(False)
        channel.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)
