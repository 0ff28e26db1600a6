"""The OpenAPI document."""

from typing import Any

import msgspec

from streambandit import __version__
from streambandit.limits import MAX_BODY_BYTES, MAX_ID_CHARACTERS, MAX_LISTED_ARMS
from streambandit.stream.control.report import Report
from streambandit.web.api.bodies import (
    JSON,
    Answer,
    Choose,
    ForgetUser,
    GiveReward,
    NoteInteraction,
)
from streambandit.web.api.changes import AddArm, AllSettings, Arms, Done, MakeChange, NewSettings
from streambandit.web.errors import Problem

_REFERENCE, _FILE = "#/components/schemas/{name}", "application/octet-stream"
_DENIALS = {
    401: "The token is missing or wrong.",
    404: "The path names no arm, or the Kafka workers hold the model.",
    403: "It came from a web page, or for another host; or it needs the admin's token.",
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


def document(model: str | None = None) -> dict[str, Any]:
    kinds = (Choose, GiveReward, NoteInteraction, ForgetUser, Answer, Problem)
    of_changes = (Report, Arms, AddArm, AllSettings, NewSettings, MakeChange, Done)
    references, schemas = msgspec.json.schema_components(
        kinds + of_changes, ref_template=_REFERENCE
    )
    choose, reward, interaction, forget, answer, problem = references[: len(kinds)]
    report, arms, add_arm, settings, new_settings, change, done = references[len(kinds) :]

    def operation(
        name: str, summary: str, success: Any, problems: dict[int, str]
    ) -> dict[str, Any]:
        failures = {str(status): _content(why, problem) for status, why in sorted(problems.items())}
        return {"operationId": name, "summary": summary, "responses": success | failures}

    def sending(name: str, summary: str, body: Any, example: Any, success: Any) -> dict[str, Any]:
        content = {JSON: {"schema": body, "example": example}}
        request = {"required": body is not add_arm, "content": content}
        return operation(name, summary, success, _PROBLEMS) | {"requestBody": request}

    def post(*about: Any) -> dict[str, Any]:
        return {"post": sending(*about)}

    def get(name: str, summary: str, media_type: str = JSON, schema: Any = None) -> dict[str, Any]:
        success = {"200": _content(summary, schema or {}, media_type)}
        return {"get": operation(name, summary, success, _DENIALS | {503: "It is not known yet."})}

    def probe(name: str, summary: str) -> dict[str, Any]:
        meanings = {"200": "Yes.", "503": "No, and why."}
        responses = {code: _content(text, {}, "text/plain") for code, text in meanings.items()}
        operation = {"operationId": name, "summary": summary, "security": []}
        return {"get": operation | {"responses": responses}}

    decided = {"200": _content("The decision.", answer)}
    stored = {"202": _content("It is stored.", {"type": "object"})}
    click, purchase = {"id": "visit-1", "reward": 1}, {"user": "u7", "arm": "sale"}
    changed, now_set = {"200": _content("It is stored.", done)}, {"200": _content("All.", settings)}
    arm = {"name": "arm", "in": "path", "required": True, "example": "sale"}
    arm["schema"] = {"type": "string", "minLength": 1, "maxLength": MAX_ID_CHARACTERS}
    add = sending("add_arm", "Add an arm", add_arm, {"features": {"price": 9.5}}, changed)
    upload = {
        "required": True,
        "content": {_FILE: {"schema": {"type": "string", "format": "binary"}}},
    }
    backup = get("get_model", "The whole state", _FILE)["get"]
    replace = operation("put_model", "Serve another model", changed, _PROBLEMS)
    return {
        "openapi": "3.1.0",
        "info": {"title": "streambandit", "version": __version__},
        "servers": [{"url": f"/models/{model}" if model else "/"}],
        "security": [{"token": []}, {}],
        "paths": {
            "/v1/choose": post("choose", "Pick what to show", choose, {"user": "u7"}, decided),
            "/v1/reward": post("reward", "Say what a decision earned", reward, click, stored),
            "/v1/interaction": post(
                "interaction", "Add to a user's history", interaction, purchase, stored
            ),
            "/v1/forget": post("forget", "Remove a user", forget, {"user": "u7"}, stored),
            "/v1/report": get("report", "The lift over the control group", schema=report),
            "/v1/arms": get("arms", "The arms", schema=arms),
            "/v1/arms/{arm}": {
                "parameters": [arm],
                "put": add,
                "delete": operation("block_arm", "Block an arm", changed, _PROBLEMS),
            },
            "/v1/settings": get("settings", "The settings", schema=settings)
            | {"patch": sending("set", "Change settings", new_settings, {"explore": 0.1}, now_set)},
            "/v1/change": post(
                "change", "Make several changes", change, {"add": ["sale"]}, changed
            ),
            "/v1/model": {"get": backup, "put": replace | {"requestBody": upload}},
            "/": get("status", "The status page", "text/html"),
            "/metrics": get("metrics", "Metrics for Prometheus", "text/plain"),
            "/openapi.json": get("openapi", "This document"),
            "/healthz": probe("health", "Is it alive?"),
            "/readyz": probe("readiness", "Can it do its work?"),
        },
        "components": {
            "schemas": schemas,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _content(description: str, schema: Any, media_type: str = JSON) -> dict[str, Any]:
    return {"description": description, "content": {media_type: {"schema": schema}}}
