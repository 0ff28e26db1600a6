"""What `api_speed` compares with: a route that reads nothing and gives `{}`, on the API's stack."""

import signal

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route

from streambandit.web.server import Server


async def answer(request: Request) -> JSONResponse:
    return JSONResponse({})


if __name__ == "__main__":
    routes = [Route(f"/v1/{name}", answer, methods=["POST"]) for name in ("choose", "reward")]
    with Server("0", "--listen") as server, server.answering(Starlette(routes=routes)):
        print(f"The handler and no status page are at {server.url}", flush=True)
        signal.pause()
