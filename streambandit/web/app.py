"""The application, and the routes that change nothing: the status page, metrics and health."""

from collections.abc import Callable, Sequence
from http import HTTPStatus

from prometheus_client import generate_latest
from prometheus_client.exposition import CONTENT_TYPE_LATEST
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from streambandit.errors import Code, InputError
from streambandit.web.access import Access
from streambandit.web.errors import error_response
from streambandit.web.prometheus import registry_of
from streambandit.web.status import Monitored, status_page

_HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}


def build_app(
    service: Monitored, access: Access | None = None, api_routes: Sequence[Route] = ()
) -> Starlette:
    """With no `access`, anyone may read. Anyone may ask about health."""
    registry = registry_of(service)
    routes = [
        *api_routes,
        reading("/", "text/html", lambda: status_page(service), access),
        reading("/metrics", CONTENT_TYPE_LATEST, lambda: generate_latest(registry), access),
        _probe("/healthz", service.why_unhealthy),
        _probe("/readyz", service.why_not_ready),
    ]

    def explain(request: Request, error: Exception) -> Response:
        is_missing = getattr(error, "status_code", None) == HTTPStatus.NOT_FOUND
        code = Code.NO_ROUTE if is_missing else Code.WRONG_METHOD
        listed = ", ".join(
            f"{'GET' if 'GET' in (r.methods or ()) else 'POST'} {r.path}" for r in routes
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
                access.check(request.scope)
        except InputError as error:
            return error_response(error, request.method)
        return Response(content(), media_type=media_type, headers=_HEADERS)

    return Route(path, answer)


def _probe(path: str, complain: Callable[[], str | None]) -> Route:
    async def answer(request: Request) -> Response:
        complaint = complain()
        status = HTTPStatus.SERVICE_UNAVAILABLE if complaint else HTTPStatus.OK
        return Response(f"{complaint or 'ok'}\n", status, _HEADERS, "text/plain")

    return Route(path, answer)
