"""The application, and the routes that change nothing: the status page, metrics and health."""

from collections.abc import Callable, Sequence
from functools import partial
from http import HTTPStatus

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.exposition import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Mount, Route

from streambandit.errors import Code, InputError
from streambandit.web.access import Access
from streambandit.web.errors import error_response
from streambandit.web.prometheus import registry_of
from streambandit.web.status import Monitored, status_page

HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


def build_app(
    service: Monitored,
    access: Access | None = None,
    api_routes: Sequence[Route] = (),
    model: str | None = None,
) -> Starlette:
    """With no `access`, anyone may read. `model` labels the metrics."""
    page, probes = partial(status_page, service), (service.why_unhealthy, service.why_not_ready)
    return app_of(
        [*api_routes, *monitoring_routes(page, registry_of(service, model), *probes, access)]
    )


def monitoring_routes(
    page: Callable[[], str],
    registry: CollectorRegistry,
    why_unhealthy: Callable[[], str | None],
    why_not_ready: Callable[[], str | None],
    access: Access | None,
) -> list[Route]:
    """Anyone may ask about health."""
    return [
        reading("/", "text/html", page, access),
        reading("/metrics", CONTENT_TYPE_LATEST, lambda: generate_latest(registry), access),
        _probe("/healthz", why_unhealthy),
        _probe("/readyz", why_not_ready),
    ]


def app_of(routes: Sequence[Route | Mount]) -> Starlette:
    def explain(request: Request, error: Exception) -> Response:
        is_missing = getattr(error, "status_code", None) == HTTPStatus.NOT_FOUND
        code = Code.NO_ROUTE if is_missing else Code.WRONG_METHOD
        listed = ", ".join(
            f"{method} {route.path_format}"
            for route in routes
            for method in sorted(
                getattr(route, "methods", None) or ["…"] * isinstance(route, Mount)
            )
            if method != "HEAD"
        )
        response = error_response(
            InputError("There is no such route.", f"Try {listed}.", code=code)
        )
        response.headers.update(getattr(error, "headers", None) or {})
        return response

    app = Starlette(routes=routes, exception_handlers={404: explain, 405: explain})
    app.router.redirect_slashes = False
    return app


def reading(
    path: str, media_type: str, content: Callable[[], str | bytes], access: Access | None
) -> Route:
    def answer(request: Request) -> Response:
        try:
            if access:
                access.check(request.scope, allows_any_origin=True)
        except InputError as error:
            return error_response(error, request.method)
        return Response(content(), media_type=media_type, headers=HEADERS)

    return Route(path, answer)


def _probe(path: str, complain: Callable[[], str | None]) -> Route:
    async def answer(request: Request) -> Response:
        complaint = complain()
        status = HTTPStatus.SERVICE_UNAVAILABLE if complaint else HTTPStatus.OK
        return Response(f"{complaint or 'ok'}\n", status, HEADERS, "text/plain")

    return Route(path, answer)
