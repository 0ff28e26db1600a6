"""A request that is not served, and the reply that says why."""

from http import HTTPStatus

import msgspec
from starlette.responses import Response

_TEMPORARY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


class Problem(msgspec.Struct):
    """Why a request was not served."""

    error: str
    field: str | None


class HttpError(Exception):
    def __init__(self, status: int, message: str, field: str | None = None) -> None:
        super().__init__(message)
        self.status, self.field = int(status), field
        self.headers = {"Retry-After": "1"} if status in _TEMPORARY else {}

    def response(self) -> Response:
        body = msgspec.json.encode(Problem(str(self), self.field))
        return Response(body, self.status, self.headers, "application/json")
