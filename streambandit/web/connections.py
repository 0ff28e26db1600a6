"""What we change in uvicorn: requests that ask for an upgrade, and a limit on connections."""

import asyncio
import logging
import resource
import socket
from contextlib import suppress
from pathlib import Path

import httptools
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from streambandit.limits import MAX_CONNECTIONS

_SPARE_FILES = 64
"""For snapshots, metrics and Kafka's sockets."""
_KEPT_SHARE = 0.9
_FIRST_REQUEST_SECONDS = 5.0
_RETRY_SECONDS = 0.01


class Connection(HttpToolsProtocol):
    """Java's client and `curl --http2` ask to upgrade to HTTP/2, and go on in HTTP/1.1 if that is
    ignored. httptools skips the body of such a request, so it is parsed again without the header.
    """

    is_kept = True
    """If not, it is closed after one answer."""
    _head = b""

    def data_received(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserUpgrade as upgrade:
                data, self._head = self._head and self._head + data[upgrade.args[0] :], b""
                self.parser = httptools.HttpRequestParser(self)
            except httptools.HttpParserError:
                self.send_400_response("This is not a request in HTTP/1.1.")
                return

    def on_headers_complete(self) -> None:
        parser = self.parser
        if parser.should_upgrade() and parser.get_method() != b"CONNECT":
            version = parser.get_http_version().encode()
            lines = [b"%b %b HTTP/%b" % (parser.get_method(), self.url, version)]
            lines += [b"%b: %b" % header for header in self.headers if header[0] != b"upgrade"]
            self._head = b"\r\n".join([*lines, b"\r\n"])
            return
        super().on_headers_complete()
        if not self.is_kept:
            self.cycle.keep_alive = False
            self.headers.append((b"connection", b"close"))  # Older uvicorns go by this.

    def on_message_complete(self) -> None:
        if not self._head:
            super().on_message_complete()


class LimitedServer(uvicorn.Server):
    """Accepts connections itself, so that they cannot take all of the process's files.

    Near the limit, each new one is closed after one answer. At the limit, they wait their turn.
    """

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        free = files - len(list(Path("/dev/fd").iterdir())) - _SPARE_FILES
        is_unlimited = files == resource.RLIM_INFINITY
        self._limit = MAX_CONNECTIONS if is_unlimited else max(min(free, MAX_CONNECTIONS), 2)
        self._listener, self._has_warned = listener, False
        listener.setblocking(False)
        listener.listen(config.backlog)

    async def main_loop(self) -> None:
        accepting = asyncio.create_task(self._accept())
        await super().main_loop()
        accepting.cancel()
        with suppress(asyncio.CancelledError):
            await accepting
        self._listener.close()

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            try:
                if len(self.server_state.connections) < self._limit:
                    accepted, _ = await loop.sock_accept(self._listener)
                    await loop.connect_accepted_socket(self._connection, accepted)
                    continue
            except OSError:  # The caller has hung up already, or something else holds the files.
                pass
            await asyncio.sleep(_RETRY_SECONDS)

    def _connection(self) -> Connection:
        connection, kept = Connection(self.config, self.server_state, {}), _KEPT_SHARE * self._limit
        if len(self.server_state.connections) >= kept:
            connection.is_kept = False
            connection.timeout_keep_alive_task = connection.loop.call_later(
                _FIRST_REQUEST_SECONDS, connection.timeout_keep_alive_handler
            )
            if not self._has_warned:
                self._has_warned = True
                logging.getLogger("streambandit").warning(
                    f"{kept:,.0f} connections are open, so further ones are closed after one "
                    "answer. Keep fewer open, or raise `ulimit -n`."
                )
        return connection
