"""POST /v1/choose, /v1/reward, /v1/interaction and /v1/forget."""

from collections.abc import Callable

import msgspec
from starlette.applications import Starlette
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.limits import MAX_BODY_BYTES
from streambandit.stream.events import Event
from streambandit.web.access import Access
from streambandit.web.api.backing import Backing, Reply
from streambandit.web.api.bodies import Reader
from streambandit.web.api.openapi import document
from streambandit.web.app import build_app, reading
from streambandit.web.errors import error_response

_JSON = "application/json"
_encode = msgspec.json.Encoder().encode


class Api:
    """The routes are one ASGI callable, to spare them Starlette's request objects."""

    def __init__(self, backing: Backing, access: Access, reader: Reader, max_waiting: int) -> None:
        self._backing, self._access = backing, access
        self._max_waiting, self._waiting = max_waiting, 0
        self._readers: dict[str, Callable[[bytes], Event]] = {
            "/v1/choose": reader.arrival,
            "/v1/reward": reader.reward,
            "/v1/interaction": reader.interaction,
            "/v1/forget": reader.forget,
        }

    def app(self) -> Starlette:
        routes = [Route(path, self, methods=["POST"]) for path in self._readers]
        routes.append(reading("/openapi.json", _JSON, lambda: _encode(document()), self._access))
        return build_app(self._backing, self._access, routes)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"].rstrip()  # Starlette lets a path end in a line feed.
        try:
            self._check_headers(scope)
            reply = await self._take(self._readers[path](await _body_of(receive)))
        except InputError as error:
            reply = error
        if isinstance(reply, StreambanditError):
            response = error_response(reply)
            self._backing.metrics.requests[path, response.status_code] += 1
            return await response(scope, receive, send)
        status, body = (202, b"{}") if reply is None else (200, _encode(reply))
        self._backing.metrics.requests[path, status] += 1
        headers = [(b"content-type", b"application/json"), (b"content-length", b"%d" % len(body))]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        return await send({"type": "http.response.body", "body": body})

    def _check_headers(self, scope: Scope) -> None:
        media_type = self._access.check(scope).get(b"content-type", b"").partition(b";")[0]
        # A page may post forms and plain text to any origin, but must ask before it posts JSON.
        if media_type.strip().lower() != b"application/json":
            raise InputError(
                "The body must be JSON.", f"Send Content-Type: {_JSON}.", code=Code.WRONG_MEDIA_TYPE
            )

    async def _take(self, event: Event) -> Reply:
        if self._waiting >= self._max_waiting:
            return StreambanditError(
                f"{self._waiting:,} requests are waiting, which is the limit.",
                "Try again, or raise --max-waiting.",
                code=Code.TOO_MANY_REQUESTS,
            )
        self._waiting += 1
        try:
            return await self._backing.take(event)
        finally:
            self._waiting -= 1


async def _body_of(receive: Receive) -> bytes:
    body, has_more = b"", True
    while has_more and len(body) <= MAX_BODY_BYTES:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise InputError("The body was cut short.", "Send it again.", code=Code.NOT_JSON)
        body, has_more = body + message.get("body", b""), message.get("more_body", False)
    if len(body) > MAX_BODY_BYTES:
        raise InputError(
            f"The body is over {MAX_BODY_BYTES:,} bytes.",
            "Offer fewer arms, or less context.",
            code=Code.TOO_LARGE,
        )
    return body
