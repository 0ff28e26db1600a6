"""A throwaway `streambandit api` on loopback, and a caller, for tests and benchmarks."""

import json
import re
from http.client import HTTPConnection
from pathlib import Path
from typing import Any, Self

from broker.rig import PATIENCE_SECONDS, WorkerProcess

HOST = "127.0.0.1"
_STARTED = "status page are at"


class Caller:
    """One connection, for one thread."""

    def __init__(self, port: int) -> None:
        self.port = port
        self._connection = HTTPConnection(HOST, port, timeout=PATIENCE_SECONDS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._connection.close()

    def request(self, method: str, path: str, body: Any = None, **headers: str) -> tuple[int, Any]:
        """The status, and the JSON, bytes or text. An underscore in a header's name is a dash."""
        named = {"Content_Type": "application/json"} | headers
        sent = {name.replace("_", "-"): value for name, value in named.items()}
        self._connection.request(method, path, body, sent)
        reply = self._connection.getresponse()
        kind, data = reply.getheader("Content-Type", "").partition("/")[2], reply.read()
        read = {"json": json.loads, "octet-stream": bytes}.get(kind, bytes.decode)
        return reply.status, read(data)

    def post(self, route: str, **fields: object) -> tuple[int, Any]:
        return self.request("POST", f"/v1/{route}", json.dumps(fields).encode())


class ApiProcess(WorkerProcess):
    """Listens on a free port by the time that it is made."""

    def __init__(
        self,
        folder: Path,
        *flags: object,
        module: str = "streambandit api",
        checkout: Path | None = None,
    ) -> None:
        log = folder / f"api-{len(list(folder.glob('api-*.log')))}.log"
        super().__init__([*module.split(), "--listen", "0", *map(str, flags)], log, checkout)
        self.await_log(_STARTED)
        self.port = int(re.findall(rf"{_STARTED} http://{HOST}:(\d+)/", self.log)[0])
        self.url = f"http://{HOST}:{self.port}"

    def __exit__(self, *_: object) -> None:
        self.kill()
        self.wait()
