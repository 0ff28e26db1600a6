"""The OpenAPI document."""

from typing import Any

import msgspec

from streambandit import __version__
from streambandit.limits import MAX_BODY_BYTES, MAX_LISTED_ARMS
from streambandit.web.api.bodies import Answer, Choose, ForgetUser, GiveReward, NoteInteraction
from streambandit.web.errors import Problem

_REFERENCE = "#/components/schemas/{name}"
_DENIALS = {
    401: "The token is missing or wrong.",
    403: "It came from a web page, or for another host.",
}
_PROBLEMS = _DENIALS | {
    400: "The body is not JSON.",
    409: "The id is another visit's, or the reward does not fit its decision.",
    413: f"The body is over {MAX_BODY_BYTES:,} bytes, or a list has over {MAX_LISTED_ARMS:,} arms.",
    415: "The Content-Type is not application/json.",
    422: "A field is wrong. `field` names it.",
    429: "Too many requests or decisions are waiting. Try again.",
    503: "It could not be stored. Try again.",
}


def document() -> dict[str, Any]:
    kinds = (Choose, GiveReward, NoteInteraction, ForgetUser, Answer, Problem)
    references, schemas = msgspec.json.schema_components(kinds, ref_template=_REFERENCE)
    choose, reward, interaction, forget, answer, problem = references

    def problems(table: dict[int, str]) -> dict[str, Any]:
        return {str(status): _content(why, problem) for status, why in sorted(table.items())}

    def post(name: str, summary: str, body: Any, example: Any, success: Any) -> dict[str, Any]:
        content = {"application/json": {"schema": body, "example": example}}
        operation = {"operationId": name, "summary": summary}
        operation |= {"requestBody": {"required": True, "content": content}}  # type: ignore[dict-item]
        return {"post": operation | {"responses": success | problems(_PROBLEMS)}}

    def get(name: str, summary: str, media_type: str) -> dict[str, Any]:
        responses = {"200": _content(summary, {}, media_type)} | problems(_DENIALS)
        return {"get": {"operationId": name, "summary": summary, "responses": responses}}

    def probe(name: str, summary: str) -> dict[str, Any]:
        meanings = {"200": "Yes.", "503": "No, and why."}
        responses = {code: _content(text, {}, "text/plain") for code, text in meanings.items()}
        operation = {"operationId": name, "summary": summary, "security": []}
        return {"get": operation | {"responses": responses}}

    decided = {"200": _content("The decision.", answer)}
    stored = {"202": _content("It is stored.", {"type": "object"})}
    click, purchase = {"id": "visit-1", "reward": 1}, {"user": "u7", "arm": "sale"}
    return {
        "openapi": "3.1.0",
        "info": {"title": "streambandit", "version": __version__},
        "security": [{"token": []}, {}],
        "paths": {
            "/v1/choose": post("choose", "Pick what to show", choose, {"user": "u7"}, decided),
            "/v1/reward": post("reward", "Say what a decision earned", reward, click, stored),
            "/v1/interaction": post(
                "interaction", "Add to a user's history", interaction, purchase, stored
            ),
            "/v1/forget": post("forget", "Remove a user", forget, {"user": "u7"}, stored),
            "/": get("status", "The status page", "text/html"),
            "/metrics": get("metrics", "Metrics for Prometheus", "text/plain"),
            "/openapi.json": get("openapi", "This document", "application/json"),
            "/healthz": probe("health", "Is it alive?"),
            "/readyz": probe("readiness", "Can it do its work?"),
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _content(description: str, schema: Any, media_type: str = "application/json") -> dict[str, Any]:
    return {"description": description, "content": {media_type: {"schema": schema}}}
