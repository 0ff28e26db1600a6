"""The reply to a request that is not served. Its status follows from the error's code."""

from http import HTTPStatus

import msgspec
from starlette.responses import Response

from streambandit.errors import Code, StreambanditError

STATUSES = {
    Code.NOT_JSON: HTTPStatus.BAD_REQUEST,
    Code.UNAUTHORIZED: HTTPStatus.UNAUTHORIZED,
    Code.FORBIDDEN: HTTPStatus.FORBIDDEN,
    Code.NO_ROUTE: HTTPStatus.NOT_FOUND,
    Code.WRONG_METHOD: HTTPStatus.METHOD_NOT_ALLOWED,
    Code.ID_IN_USE: HTTPStatus.CONFLICT,
    Code.WINDOW_CLOSED: HTTPStatus.CONFLICT,
    Code.OTHER_USER: HTTPStatus.CONFLICT,
    Code.OTHER_ARM: HTTPStatus.CONFLICT,
    Code.TOO_MANY_REWARDS: HTTPStatus.CONFLICT,
    Code.TOO_LARGE: HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    Code.WRONG_MEDIA_TYPE: HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
    Code.TOO_MANY_WINDOWS: HTTPStatus.TOO_MANY_REQUESTS,
    Code.TOO_MANY_REQUESTS: HTTPStatus.TOO_MANY_REQUESTS,
    Code.FAILED: HTTPStatus.SERVICE_UNAVAILABLE,
    Code.UNAVAILABLE: HTTPStatus.SERVICE_UNAVAILABLE,
}
"""Any other code is a wrong field, and gets 422."""
_TEMPORARY = (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


class Problem(msgspec.Struct):
    """Why a request was not served. Programs should go by `code`, since `error` may be reworded."""

    error: str
    field: str | None
    code: str


def error_response(error: StreambanditError, method: str = "POST") -> Response:
    status = STATUSES.get(error.code, HTTPStatus.UNPROCESSABLE_ENTITY)
    headers = {"Retry-After": "1"} if status in _TEMPORARY else {}
    if error.code == Code.UNAUTHORIZED:  # A browser then asks for the token, to read a page.
        headers["WWW-Authenticate"] = "Bearer" if method == "POST" else 'Basic realm="token"'
    body = msgspec.json.encode(Problem(str(error), error.field, error.code))
    return Response(body, int(status), headers, "application/json")
