"""The routes that report on a model, and those that change it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import msgspec
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.stream.changes import Change, doubts
from streambandit.web.access import Access
from streambandit.web.api.backing import Backing, HoldsModel
from streambandit.web.api.bodies import JSON, body_of, check_is_json, check_length
from streambandit.web.api.changes import Arms, Done, change_in, change_of_arm, change_of_settings
from streambandit.web.app import HEADERS
from streambandit.web.errors import error_response

Handler = Callable[[Request], Awaitable[Any]]


class Control:
    """Whatever may wait for the engine runs in another thread than the visitors' requests."""

    def __init__(self, backing: Backing, access: Access, max_model_bytes: int) -> None:
        self._backing, self._access, self._max_model_bytes = backing, access, max_model_bytes
        self._moving_model = asyncio.Lock()

    def routes(self) -> list[Route]:
        table: dict[str, dict[str, Handler]] = {
            "/v1/report": {"GET": self._report},
            "/v1/arms": {"GET": self._arms},
            "/v1/arms/{arm:path}": {"PUT": self._add_arm, "DELETE": self._block_arm},
            "/v1/settings": {"GET": self._settings, "PATCH": self._set},
            "/v1/change": {"POST": self._change},
            "/v1/model": {"GET": self._get_model, "PUT": self._put_model},
        }
        return [self._route(path, handlers) for path, handlers in table.items()]

    def _route(self, path: str, handlers: dict[str, Handler]) -> Route:
        async def answer(request: Request) -> Response:
            method = "GET" if request.method == "HEAD" else request.method
            is_for_admin = method != "GET" or path == "/v1/model"
            try:
                self._access.check(request.scope, is_for_admin=is_for_admin)
                found = await handlers[method](request)
            except StreambanditError as error:
                response = error_response(error, "POST" if is_for_admin else method)
            else:
                is_file = isinstance(found, bytes)
                body = found if is_file else msgspec.json.encode(found)
                response = Response(
                    body, 200, HEADERS, "application/octet-stream" if is_file else JSON
                )
            self._backing.metrics.requests[path.replace(":path", ""), response.status_code] += 1
            return response

        return Route(path, answer, methods=list(handlers))

    async def _report(self, request: Request) -> Any:
        return await asyncio.to_thread(lambda: self._backing.overview().report())

    async def _arms(self, request: Request) -> Arms:
        def find() -> Arms:
            return Arms(self._backing.arms(), sorted(self._backing.configuration().blocked))

        return await asyncio.to_thread(find)

    async def _settings(self, request: Request) -> dict[str, Any]:
        return (await asyncio.to_thread(self._backing.configuration)).values()

    async def _add_arm(self, request: Request) -> Done:
        return await self._make(change_of_arm(_arm_in(request), await _json_in(request)))

    async def _block_arm(self, request: Request) -> Done:
        return await self._make(change_of_arm(_arm_in(request), None))

    async def _set(self, request: Request) -> dict[str, Any]:
        await self._make(change_of_settings(await _json_in(request)))
        return await self._settings(request)

    async def _change(self, request: Request) -> Done:
        return await self._make(change_in(await _json_in(request)))

    async def _make(self, change: Change) -> Done:
        def make() -> Done:
            known = {*self._backing.arms(), *self._backing.configuration().blocked}
            self._backing.change(change)
            return Done(list(doubts(change, known)))

        return await asyncio.to_thread(make)

    async def _get_model(self, request: Request) -> bytes:
        async with self._moving_model:
            return await asyncio.to_thread(self._holder().model)

    async def _put_model(self, request: Request) -> Done:
        holder, limit = self._holder(), self._max_model_bytes
        cure = "Raise --max-model-bytes, or stop the API and replace its state file."
        check_length(int(request.headers.get("content-length", 0)), limit, cure)
        async with self._moving_model:  # One at a time, so that memory has a limit too.
            data = await body_of(request.receive, limit, cure)
            await asyncio.to_thread(holder.replace_model, data)
        return Done([])

    def _holder(self) -> HoldsModel:
        if isinstance(self._backing, HoldsModel):
            return self._backing
        raise InputError(
            "The workers hold the model.",
            "Export it with `streambandit inspect --bootstrap ... --export FILE`.",
            code=Code.NO_ROUTE,
        )


def _arm_in(request: Request) -> str:
    """Starlette would drop a line feed at the end, and so name another arm."""
    arm: str = request.path_params["arm"]
    return arm if request.scope["path"].endswith(f"/arms/{arm}") else f"{arm}\n"


async def _json_in(request: Request) -> bytes:
    if body := await body_of(request.receive):
        check_is_json(dict(request.scope["headers"]))
    return body
