"""Several models in one service, each under /models/NAME. One that fails leaves the others."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from threading import Thread

from starlette.applications import Starlette
from starlette.responses import RedirectResponse
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.report.pages import render
from streambandit.web.access import Access
from streambandit.web.app import app_of, monitoring_routes
from streambandit.web.embedded.service import TICK_SECONDS, Embedded
from streambandit.web.errors import error_response
from streambandit.web.prometheus import registry_of
from streambandit.web.status import REFRESH_SECONDS

Opener = Callable[[], AbstractContextManager[tuple[Embedded, ASGIApp]]]
_log = logging.getLogger("streambandit")


@dataclass
class _Model:
    """Its routes while it runs, and 503 with the cause once it has failed."""

    name: str
    access: Access
    service: Embedded | None = None
    app: ASGIApp | None = None
    failure: StreambanditError | None = None

    def fail(self, error: Exception) -> None:
        cause = str(error) if isinstance(error, StreambanditError) else f"{error!r}."
        cause = f"The model {self.name} has stopped. {cause}"
        self.failure = StreambanditError(cause, "Then restart the API.", code=Code.UNAVAILABLE)
        _log.warning("%s The others go on.", cause)

    def why_not_ready(self) -> str | None:
        return (
            self.service.why_not_ready() if self.service and not self.failure else str(self.failure)
        )

    def run(self, is_done: Callable[[], bool]) -> None:
        try:
            if self.service:
                self.service.run(is_done)
        except Exception as error:
            self.fail(error)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self.app and not self.failure:
            return await self.app(scope, receive, send)
        error = StreambanditError("This model has stopped.", code=Code.UNAVAILABLE)
        try:
            self.access.check(scope)
        except InputError:  # The cause names files, so not everyone may read it.
            return await error_response(error)(scope, receive, send)
        return await error_response(self.failure or error)(scope, receive, send)


class Models:
    """Within `stack`, it opens them all. It is an error only if none opens."""

    def __init__(self, openers: Mapping[str, Opener], access: Access, stack: ExitStack) -> None:
        self._models, self._access = [_Model(name, access) for name in openers], access
        for model in self._models:
            try:
                model.service, model.app = stack.enter_context(openers[model.name]())
            except Exception as error:
                if model is self._models[-1] and not self.services():
                    raise
                model.fail(error)

    def services(self) -> dict[str, Embedded]:
        return {each.name: each.service for each in self._models if each.service}

    def app(self) -> Starlette:
        registry = registry_of(self._running)
        probes = self._why_unhealthy, self._why_not_ready
        routes: list[Route | Mount] = [
            *monitoring_routes(self._page, registry, *probes, self._access)
        ]
        for model in self._models:
            path = f"/models/{model.name}"
            routes += [Mount(path, model), Route(path, RedirectResponse(f"{model.name}/"))]
        return app_of(routes)

    def run(self, is_done: Callable[[], bool]) -> None:
        """Until it is done, or all have stopped. An error says which failed while they ran."""
        running = [each for each in self._models if each.service]
        threads = [Thread(target=each.run, args=[is_done], daemon=True) for each in running]
        for thread in threads:
            thread.start()
        while any(thread.is_alive() for thread in threads):
            time.sleep(TICK_SECONDS)  # A signal does not wake a thread that joins another.
        if failures := [each.failure.cause for each in running if each.failure]:
            raise StreambanditError("\n".join(failures))

    def _running(self) -> dict[str, Embedded | None]:
        return {each.name: None if each.failure else each.service for each in self._models}

    def _page(self) -> str:
        models = {each.name: each.why_not_ready() for each in self._models}
        return render("models.html", title="Models", models=models, refresh_seconds=REFRESH_SECONDS)

    def _why_unhealthy(self) -> str | None:
        running = filter(None, self._running().values())
        return next(filter(None, (each.why_unhealthy() for each in running)), None)

    def _why_not_ready(self) -> str | None:
        """Only if none is, or a balancer would take the others out too."""
        causes = [each.why_not_ready() for each in self._models]
        return "\n".join(map(str, causes)) if all(causes) else None
