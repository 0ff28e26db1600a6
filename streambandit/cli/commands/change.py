"""`streambandit change`: add, describe and block arms, and set settings, wherever a model is."""

import time
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from streambandit.cli.kafka_options import Cluster
from streambandit.cli.options import (
    AdminTokenFile,
    ArmFeatures,
    Categories,
    Json,
    Reading,
    Sets,
    Url,
    read_token,
    text_option,
)
from streambandit.cli.printing import note, printable, show, show_json
from streambandit.cli.values import parse_names, parse_range, parse_seconds
from streambandit.errors import InputError, quoted, suggestion

if TYPE_CHECKING:
    from streambandit.stream.changes import Change


def change(
    *,
    url: Url = None,
    state: Annotated[
        Path | None, text_option("--state", "FILE", "A state that nothing is using.")
    ] = None,
    add: Annotated[
        list[str] | None, text_option("--add", "A,B", "Put these in service, even if blocked.")
    ] = None,
    block: Annotated[
        list[str] | None, text_option("--block", "A,B", "Never show these, until they are added.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        text_option("--set", "NAME=VALUE", "As explore=0.1, half-life=7d or user-limit=none."),
    ] = None,
    arm_features: ArmFeatures = None,
    categories: Categories = None,
    sets: Sets = None,
    admin_token_file: AdminTokenFile = None,
    cluster: Cluster,
    as_json: Json = False,
) -> None:
    """Add, describe or block arms, and change settings, with no restart.

    Give one of --url, --bootstrap and --state. The change is made whole, or not at all.

    \b
    Examples:
      streambandit change --url http://127.0.0.1:8080 --block sku-1 --set explore=0.1
      streambandit change --bootstrap localhost:9092 --add sku-1 --set control=0.05
    """
    import msgspec

    from streambandit.web.access import ADMIN_VARIABLE
    from streambandit.web.api.changes import change_in

    if sum(map(bool, (url, state, cluster.bootstrap))) != 1:
        raise InputError("Say where the model is, with one of --url, --bootstrap and --state.")
    body = {
        "add": [arm for text in add or () for arm in parse_names("--add", text)],
        "block": [arm for text in block or () for arm in parse_names("--block", text)],
        "features": Reading(arm_features=arm_features, categories=categories, sets=sets).features(),
        "settings": dict(map(_parse_setting, settings or ())),
    }
    if not any(body.values()):
        raise InputError(
            "There is nothing to change.", "Give --add, --block, --set or --arm-features."
        )
    checked = msgspec.structs.replace(change_in(msgspec.json.encode(body)), time=time.time())
    if url:
        token = read_token(admin_token_file, "--admin-token-file", ADMIN_VARIABLE)
        _post(url, body, token)
    elif state:
        _change_file(state, checked)
    else:
        _send(cluster, checked)
    if as_json:
        return show_json(body | {"features": list(body["features"])})
    delay = " Workers and fronts make it within 2 seconds." * bool(cluster.bootstrap)
    return show(f"The change is stored.{delay}")


def _parse_setting(pair: str) -> tuple[str, Any]:
    """A name is a flag's or the library's.

    >>> [_parse_setting(each) for each in ("half-life=2m", "user_idle=none", "show-once=true")]
    [('half_life', 120.0), ('user_idle_seconds', None), ('show_once', True)]
    """
    from streambandit.settings import JoinRules, Settings, values_of

    known = values_of(Settings(), JoinRules())
    key, equals, text = (part.strip() for part in pair.partition("="))
    name = key.lower().lstrip("-").replace("-", "_")
    name += "_seconds" * (f"{name}_seconds" in known)
    if not (equals and text):
        raise InputError(f"--set has {quoted(pair)}.", "Give NAME=VALUE, as explore=0.1.")
    if name not in known:
        flags = (each.removesuffix("_seconds").replace("_", "-") for each in known)
        raise InputError(f"There is no setting {quoted(key)}.", suggestion(key, flags))
    if text.lower() in ("none", "null"):
        return name, None
    if name == "half_life" or name.endswith("_seconds"):
        return name, parse_seconds(key, text)
    if name in ("baseline", "reward_range"):
        return name, parse_names(key, text) if name == "baseline" else parse_range(text)
    for kind in () if isinstance(known[name], str) else (int, float):
        with suppress(ValueError):
            if abs(number := kind(text)) < 2**63:  # JSON would make null of NaN.
                return name, number
    return name, {"true": True, "false": False}.get(text.lower(), text)


def _change_file(state: Path, change: "Change") -> None:
    from streambandit.model.storage.files import locked
    from streambandit.stream.engine import Engine

    with locked(state):
        engine = Engine.load(state)
        engine.change(change)
        engine.save(state)


def _send(cluster: Cluster, change: "Change") -> None:
    """It is tried first on a copy of one partition's state, so that a refusal shows here."""
    from streambandit.kafka import rights
    from streambandit.kafka.changelog.feed import ChangeFeed
    from streambandit.kafka.deployment import open_deployment
    from streambandit.kafka.retrying import retry

    with open_deployment(cluster.connection(), cluster.names(), rights.to_change) as deployment:
        [log], feed = deployment.committed_logs(1), ChangeFeed(deployment)
        retry(feed.catch_up)
        log.hear(feed.after(log.position))
        log.engine.change(change)
        feed.send(change)


def _post(url: str, body: object, token: str | None) -> None:
    from streambandit.cli.api_client import ApiClient
    from streambandit.web.api.changes import Done

    with closing(ApiClient(url, token)) as api:
        for warning in api.post("change", body, Done).warnings:
            note(f"Warning: {printable(warning)}")
