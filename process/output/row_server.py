"""Sending the table's rows, as JSON Lines, to whoever connects over TCP."""

import logging
import re
import socket
import struct
import sys
import threading
from contextlib import suppress
from typing import NamedTuple

from ...core import InputError

logger = logging.getLogger("gridless")

MOST_CLIENTS = 32
_LOOPBACK = "127.0.0.1"
_UNSENT_BYTES = 2**17
_POLL_S = 0.1
_KEEPALIVE_S = 60
_RESET_ON_CLOSE = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


def parse_address(text: str) -> tuple[str, int]:
    """Read PORT, HOST:PORT or [IPV6]:PORT. Without a host it is the loopback address."""
    parts = re.fullmatch(r"(?:(?:\[([^\]]+)\]|([^\s:/\[\]]*)):)?([0-9]{1,5})", text.strip())
    if parts is None or int(parts[3]) > 65535:
        raise InputError(f"cannot serve on '{text}': give PORT or HOST:PORT, with a port up to 65535")
    return parts[1] or parts[2] or _LOOPBACK, int(parts[3])


def _address_text(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class _Client(NamedTuple):
    connection: socket.socket
    name: str


class RowServer:
    """Sends each client the rows from the moment that it connected. `send` never waits.

    The only queue is the system's own for each socket, and a client that lets it fill up is dropped.
    What clients send is thrown away.

    Attributes
    ----------
    address : where it listens, as HOST:PORT; port 0 has become a free one
    """

    kind = "jsonl"

    def __init__(self, address: str) -> None:
        host, port = parse_address(address)
        try:
            places = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
            family, *_, place = min(places, key=lambda found: found[0] != socket.AF_INET)
            self._listener = socket.create_server(place, family=family)
        except (OSError, UnicodeError) as error:
            cause = (getattr(error, "strerror", None) or str(error)).partition(" (while")[0]
            raise InputError(
                f"cannot serve on {_address_text(host, port)} ({cause}): choose a free port from 1024 up, "
                "on one of this computer's own addresses"
            ) from None
        self._listener.settimeout(_POLL_S)
        self.address = _address_text(*self._listener.getsockname()[:2])
        self._clients: list[_Client] = []
        self._lock, self._closed, self._was_full = threading.Lock(), threading.Event(), False
        self._thread = threading.Thread(target=self._accept, name="gridless-server", daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return len(self._clients)

    def send(self, text: str) -> None:
        data, slow = text.encode(), []
        with self._lock:
            for client in self._clients[:] if data else ():
                try:
                    if client.connection.send(data) == len(data):
                        continue
                    slow.append(client.name)
                except BlockingIOError:
                    slow.append(client.name)
                except OSError:
                    pass
                self._drop(client)
        for name in slow:
            logger.warning("client %s was dropped, because it does not read its rows", name)

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._listener.close()
        with self._lock:
            while self._clients:
                connection = self._clients.pop().connection
                _has_hung_up(connection)  # unread input would turn the close into a reset
                connection.close()

    def _drop(self, client: _Client) -> None:
        """A reset frees the queue at once, and tells the client that it has missed rows."""
        self._clients.remove(client)
        with suppress(OSError):
            client.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        client.connection.close()

    def _accept(self) -> None:
        while not self._closed.is_set():
            try:
                connection, place = self._listener.accept()
            except TimeoutError:
                continue
            except OSError:  # it left before it was greeted, or no descriptor is free
                self._closed.wait(_POLL_S)
                continue
            if not self._admit(_Client(connection, _address_text(*place[:2]))):
                connection.close()
                if not self._was_full:
                    self._was_full = True
                    logger.warning("%d clients are connected, so more are turned away", MOST_CLIENTS)

    def _admit(self, client: _Client) -> bool:
        connection = client.connection
        connection.setblocking(False)
        with suppress(OSError):
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _UNSENT_BYTES)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if hasattr(socket, "TCP_KEEPIDLE"):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, _KEEPALIVE_S)
        with self._lock:
            if len(self._clients) >= MOST_CLIENTS:
                # In silence no failed send shows who has left. One that has only closed its own
                # direction, as netcat does, looks the same: so this waits for need, and spares the old.
                gone = next((old for old in self._clients[::-1] if _has_hung_up(old.connection)), None)
                if gone is None:
                    return False
                self._drop(gone)
            self._clients.append(client)
        return True


def _has_hung_up(connection: socket.socket) -> bool:
    """Throw away what a client has sent, and return whether its input has ended."""
    try:
        return not all(connection.recv(2**16) for _ in range(16))
    except BlockingIOError:
        return False
    except OSError:
        return True
