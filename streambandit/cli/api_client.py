"""Posts to a running API. It follows no proxy and no redirect, so a token goes nowhere else."""

from http.client import HTTPConnection, HTTPException, HTTPSConnection
from typing import TypeVar
from urllib.parse import urlsplit

import msgspec

from streambandit.cli.printing import printable
from streambandit.errors import InputError, StreambanditError, quoted
from streambandit.web.access import check_token
from streambandit.web.errors import Problem

_WAIT_SECONDS, _MOST_BYTES = 60.0, 1 << 20
Reply = TypeVar("Reply")


class ApiClient:
    def __init__(self, url: str, token: str | None) -> None:
        self._url, self._headers = url, {"Content-Type": "application/json"}
        self._headers |= {} if token is None else {"Authorization": f"Bearer {check_token(token)}"}
        try:
            address = urlsplit(url if "://" in url else f"http://{url}")
            kind = {"http": HTTPConnection, "https": HTTPSConnection}[address.scheme]
            self._connection = kind(address.hostname or " ", address.port, timeout=_WAIT_SECONDS)
        except (KeyError, ValueError, HTTPException):
            cure = "Give one such as http://127.0.0.1:8080."
            raise InputError(f"--url is {quoted(url)}.", cure) from None
        self._path = address.path.rstrip("/")

    def post(self, route: str, body: object, kind: type[Reply]) -> Reply:
        url, data = self._url, msgspec.json.encode(body)
        try:
            self._connection.request("POST", f"{self._path}/v1/{route}", data, self._headers)
            status, answer = (
                (reply := self._connection.getresponse()).status,
                reply.read(_MOST_BYTES),
            )
            if status < 300:
                return msgspec.json.decode(answer or b"{}", type=kind)
            problem = msgspec.json.decode(answer, type=Problem)
        except (OSError, HTTPException, UnicodeError, msgspec.DecodeError) as failure:
            cure = "Check --url, and that `streambandit api` runs there. It is safe to try again."
            raise StreambanditError(
                f"{url} did not confirm the request ({failure}).", cure
            ) from None
        error = StreambanditError if status >= 500 or status == 429 else InputError
        raise error(f"{url} answered {status}: {printable(problem.error)}")

    def close(self) -> None:
        self._connection.close()
