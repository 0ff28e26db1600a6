"""Runs an ASGI application on uvicorn, in a thread, so that the main one is left for the work."""

import ipaddress
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Thread
from typing import Self

import uvicorn
from starlette.types import ASGIApp

from streambandit.errors import InputError, StreambanditError
from streambandit.web.address import split_address
from streambandit.web.connections import LimitedServer

DRAIN_SECONDS = 10
_IDLE_CONNECTION_SECONDS = 75
"""Longer than load balancers keep theirs, or they would send requests down closing connections."""


class Server:
    """Takes its port at once, so that a port in use stops a command before it has done anything."""

    def __init__(self, address: str, flag: str) -> None:
        """`address` is HOST:PORT, or a port alone for loopback."""
        if address.removeprefix(":").isdigit():
            address = f"127.0.0.1:{address.removeprefix(':')}"
        self.host, port = split_address(address, flag)
        self._socket = socket.socket(socket.AF_INET6 if ":" in self.host else socket.AF_INET)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._socket.bind((self.host, port))
        except (OSError, UnicodeError) as error:
            self._socket.close()
            cause = getattr(error, "strerror", "Not a host's name")
            raise InputError(f"{flag} {address}: {cause}.", "Give another.") from None
        bound, port = self._socket.getsockname()[:2]
        self.is_loopback = ipaddress.ip_address(bound).is_loopback
        self.url = f"http://{address.rpartition(':')[0]}:{port}/"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    @contextmanager
    def answering(self, app: ASGIApp) -> Iterator[None]:
        config = uvicorn.Config(
            app,
            lifespan="off",
            ws="none",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
            server_header=False,
            timeout_keep_alive=_IDLE_CONNECTION_SECONDS,
            timeout_graceful_shutdown=DRAIN_SECONDS,
        )
        try:
            self._uvicorn = LimitedServer(config, self._socket)
        except OSError as error:
            cause = f"Cannot listen at {self.url}: {error.strerror}."
            raise StreambanditError(cause, "Give another port.") from None
        self._thread = Thread(target=self._uvicorn.run, args=([],), daemon=True)
        self._thread.start()
        while not self._uvicorn.started:
            if not self._thread.is_alive():
                raise StreambanditError(
                    f"The server at {self.url} did not start.", "See the log above."
                )
            time.sleep(0.005)
        try:
            yield
        finally:
            self._uvicorn.should_exit = True
            self._thread.join(DRAIN_SECONDS + 1)

    def has_drained(self, should_stop: bool) -> bool:
        """Once told to stop it takes no more requests. Those that it has still need answers."""
        self._uvicorn.should_exit |= should_stop
        return not self._thread.is_alive()
