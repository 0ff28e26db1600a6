"""POST /v1/choose, /v1/reward, /v1/interaction and /v1/forget."""

from collections.abc import Callable

import msgspec
from starlette.applications import Starlette
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.limits import MAX_MODEL_BYTES
from streambandit.stream.events import Event
from streambandit.web.access import Access
from streambandit.web.api.backing import Backing, Reply
from streambandit.web.api.bodies import JSON, Reader, body_of, check_is_json
from streambandit.web.api.control import Control
from streambandit.web.api.openapi import document
from streambandit.web.app import build_app, reading
from streambandit.web.errors import error_response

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

    def app(self, model: str | None = None, max_model_bytes: int = MAX_MODEL_BYTES) -> Starlette:
        """With a `model`, it is for mounting under that name."""
        routes = [Route(path, self, methods=["POST"]) for path in self._readers]
        routes += Control(self._backing, self._access, max_model_bytes).routes()
        routes += [reading("/openapi.json", JSON, lambda: _encode(document(model)), self._access)]
        return build_app(self._backing, self._access, routes, model)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"].removeprefix(scope.get("root_path", ""))
        path = path.rstrip()  # Starlette lets a path end in a line feed.
        try:
            check_is_json(self._access.check(scope))
            reply = await self._take(self._readers[path](await body_of(receive)))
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
