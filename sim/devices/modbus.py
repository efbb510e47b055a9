"""A Modbus TCP server on loopback, with the three functions that SunSpec uses."""

import socket
import socketserver
import struct
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Protocol

_READ, _WRITE_ONE, _WRITE_MANY = 3, 6, 16
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE, _NO_SUCH_UNIT = 1, 2, 3, 11
_MOST_REGISTERS = 125


class Registers(Protocol):
    """Both raise LookupError for an address that cannot be used, and ValueError for a value."""

    def read(self, address: int, count: int) -> Sequence[int]: ...

    def write(self, address: int, words: Sequence[int]) -> None: ...


@contextmanager
def modbus_server(registers: Registers, port: int = 0, unit: int = 1) -> Iterator[int]:
    """Yields the port, by default a free one. Leaving cuts every connection, as a loss of power would."""
    connections: set[socket.socket] = set()

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self) -> None:
            connections.add(self.connection)
            with suppress(OSError, struct.error, IndexError):
                while True:
                    transaction, _, length, asked = struct.unpack(">HHHB", self.rfile.read(7))
                    request = self.rfile.read(max(length - 1, 0))
                    body = _answer(registers, request) if asked == unit else _refusal(request, _NO_SUCH_UNIT)
                    self.wfile.write(struct.pack(">HHHB", transaction, 0, len(body) + 1, asked) + body)
            connections.discard(self.connection)

    class Server(socketserver.ThreadingTCPServer):
        allow_reuse_address = daemon_threads = True

    with Server(("127.0.0.1", port), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), name="modbus", daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
            for connection in tuple(connections):
                with suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)


def _answer(registers: Registers, request: bytes) -> bytes:
    function = request[0]
    try:
        address, count = struct.unpack_from(">HH", request, 1)
        if function == _READ:
            if not 0 < count <= _MOST_REGISTERS:
                return _refusal(request, _ILLEGAL_VALUE)
            return struct.pack(f">BB{count}H", function, 2 * count, *registers.read(address, count))
        if function not in (_WRITE_ONE, _WRITE_MANY):
            return _refusal(request, _ILLEGAL_FUNCTION)
        words = [count] if function == _WRITE_ONE else struct.unpack_from(f">{count}H", request, 6)
        registers.write(address, words)
        return request[:5]
    except LookupError:
        return _refusal(request, _ILLEGAL_ADDRESS)
    except (ValueError, struct.error):
        return _refusal(request, _ILLEGAL_VALUE)


def _refusal(request: bytes, code: int) -> bytes:
    return bytes([request[0] | 0x80, code])
