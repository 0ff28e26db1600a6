"""A read-only HTTP server: the status page, metrics, health and readiness."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from typing import NamedTuple, Protocol

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_LATEST

from streambandit.errors import InputError
from streambandit.web.address import split_address


class Monitored(Protocol):
    """A service that the routes report on."""

    registry: CollectorRegistry

    def page(self) -> str: ...

    def why_unhealthy(self) -> str | None: ...

    def why_not_ready(self) -> str | None: ...


class Reply(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain; charset=utf-8"


def answer(service: Monitored, path: str) -> Reply:
    match path:
        case "/":
            return Reply(HTTPStatus.OK, service.page().encode(), "text/html; charset=utf-8")
        case "/metrics":
            return Reply(HTTPStatus.OK, generate_latest(service.registry), CONTENT_TYPE_LATEST)
        case "/healthz":
            return _verdict(service.why_unhealthy())
        case "/readyz":
            return _verdict(service.why_not_ready())
    return Reply(HTTPStatus.NOT_FOUND, b"Try /, /metrics, /healthz or /readyz.\n")


def _verdict(complaint: str | None) -> Reply:
    code = HTTPStatus.SERVICE_UNAVAILABLE if complaint else HTTPStatus.OK
    return Reply(code, f"{complaint or 'ok'}\n".encode())


class _Handler(BaseHTTPRequestHandler):
    server: "Server"
    timeout = 10

    def do_GET(self) -> None:
        reply = answer(self.server.service, self.path.partition("?")[0])
        with suppress(ConnectionError):
            self.send_response(reply.status)
            self.send_header("Content-Type", reply.content_type)
            self.send_header("Content-Length", str(len(reply.body)))
            self.send_header("X-Content-Type-Options", "nosniff")
            self.end_headers()
            self.wfile.write(reply.body)

    def log_message(self, format: str, *args: object) -> None:
        """Probes and scrapes would drown the log."""


class Server(ThreadingHTTPServer):
    """Takes its port at once, so that a port in use stops a worker before it has done anything."""

    service: Monitored

    def __init__(self, address: str) -> None:
        """`address` is HOST:PORT, or a port alone for loopback."""
        if address.removeprefix(":").isdigit():
            address = f"127.0.0.1:{address.removeprefix(':')}"
        host, port = split_address(address, "--http")
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        try:
            super().__init__((host, port), _Handler)
        except OSError as error:
            raise InputError(f"--http {address}: {error.strerror}. Give another.") from None
        self.url = f"http://{address.rpartition(':')[0]}:{self.server_port}/"

    @contextmanager
    def answering(self, service: Monitored) -> Iterator[None]:
        self.service = service
        Thread(target=self.serve_forever, args=(0.1,), name="http", daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()
