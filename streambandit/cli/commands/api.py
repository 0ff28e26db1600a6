"""`streambandit api`: decisions over HTTP, from an engine of its own or from the Kafka workers."""

import os
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambandit.cli.kafka_options import Cluster, check_manifest
from streambandit.cli.options import (
    ArmFeatures,
    Categories,
    Joining,
    Json,
    Learning,
    Policy,
    Positions,
    Reading,
    Retire,
    Sets,
    open_engine,
    text_option,
)
from streambandit.cli.printing import note
from streambandit.cli.stopping import report_stop, stop_requests
from streambandit.cli.values import parse_names, parse_retired, parse_seconds
from streambandit.errors import InputError
from streambandit.limits import MAX_WAITING

if TYPE_CHECKING:
    from streambandit.kafka.front.relay import Relay
    from streambandit.stream.engine import Engine
    from streambandit.web.embedded.service import Embedded


def api(
    *,
    listen: Annotated[
        str, Option("--listen", metavar="[HOST:]PORT", help="HOST is 127.0.0.1, or needs a token.")
    ] = "8080",
    state: Annotated[
        Path | None, text_option("--state", "FILE", "With no broker: keep the model in this file.")
    ] = None,
    outcomes: Annotated[
        Path | None,
        text_option("--outcomes", "FILE", "Append each outcome here: .jsonl, .csv or .tsv."),
    ] = None,
    arms: Annotated[
        str | None,
        text_option("--arms", "A,B,C", "The arms; with --bootstrap, those to fall back on."),
    ] = None,
    retire: Retire = None,
    positions: Positions = None,
    context: Annotated[
        str, Option("--context", metavar="all|A,B", help="The keys of a request's context to use.")
    ] = "all",
    arm_features: ArmFeatures = None,
    categories: Categories = None,
    sets: Sets = None,
    token_file: Annotated[
        Path | None,
        text_option(
            "--token-file", "FILE", "The bearer token.  [default: $STREAMBANDIT_API_TOKEN]"
        ),
    ] = None,
    max_waiting: Annotated[
        int, Option("--max-waiting", metavar="N", min=1, help="More requests at once get 429.")
    ] = MAX_WAITING,
    deadline: Annotated[
        str, Option("--deadline", metavar="TIME", help="With --bootstrap: fall back after this.")
    ] = "500ms",
    policy: Policy = None,
    learning: Learning,
    joining: Joining,
    cluster: Cluster,
    as_json: Json = False,
) -> None:
    """Answer requests for decisions over HTTP, and take their rewards.

    With --state it needs no broker. With --bootstrap it stands in front of the workers of `serve`.
    SIGTERM or Ctrl-C stops it once the waiting requests are answered.

    \b
    Examples:
      streambandit api --listen 8080 --arms sale,new-in,brands --state shop.state
      streambandit api --listen 8080 --bootstrap localhost:9092
    """
    from streambandit.kafka.tokens import read_secret
    from streambandit.web.access import TOKEN_VARIABLE, Access
    from streambandit.web.api.bodies import Reader
    from streambandit.web.api.routes import Api
    from streambandit.web.server import Server

    if bool(state) == bool(cluster.bootstrap):
        raise InputError(
            "Give --state FILE to run with no broker, or else --bootstrap HOST:PORT to run in "
            "front of the Kafka workers."
        )
    if not state and (outcomes or retire or arm_features):
        raise InputError(
            "With --bootstrap, the workers hold the model: give --retire and --arm-features to "
            "serve, and read the outcomes from their topic."
        )
    if categories and not state:
        note("Warning: --categories is not used with --bootstrap. Give it to serve.")
    reading = Reading(
        context=context,
        positions=positions,
        categories=categories,
        sets=sets,
        arm_features=arm_features,
    )
    reading.check_for_events()
    added, retired = parse_names("--arms", arms), parse_retired(retire, arms)
    reader = Reader(reading.options().context, positions)
    if not (deadline_seconds := parse_seconds("--deadline", deadline)) or deadline_seconds > 3600:
        raise InputError(f"--deadline is {deadline}.", "Give a time such as 500ms, up to 1h.")
    token = read_secret(token_file, "--token-file") if token_file else os.getenv(TOKEN_VARIABLE)

    def engine_of_flags() -> "Engine":
        # A service that has outgrown these two must be able to change them, and keep its model.
        fixed = replace(joining, reward_window=None, pending_limit=None)
        engine = open_engine(state, policy, added, learning, fixed)
        engine.rules = joining.rules(engine.rules)
        engine.bandit.describe_arms(reading.features(engine.bandit.arms))
        engine.bandit.add_labels(reading.options().categories)
        engine.bandit.retire(*retired)
        return engine

    with ExitStack() as stack:
        server = stack.enter_context(Server(listen, "--listen"))
        access = Access(server, token)
        backing: Embedded | Relay
        if state:
            from streambandit.logs.writing import check_outputs
            from streambandit.model.storage.files import journal_of
            from streambandit.warm_up import warm_up
            from streambandit.web.embedded import service
            from streambandit.web.embedded.store import Store

            check_outputs([arm_features, token_file], [state, journal_of(state), outcomes])
            store = stack.enter_context(Store(state, outcomes))
            store.start(engine_of_flags)
            warm_up(store.engine.bandit.settings)
            backing = service.Embedded(store)
        else:
            from streambandit.kafka import rights
            from streambandit.kafka.deployment import open_deployment
            from streambandit.kafka.front import relay

            connection = cluster.connection()
            opened = open_deployment(connection, cluster.names(), rights.to_answer_requests)
            deployment = stack.enter_context(opened)
            check = partial(check_manifest, learning, joining, policy, deployment.names)
            backing = relay.Relay(deployment, connection, added, deadline_seconds, check)
        should_stop = stack.enter_context(stop_requests())
        stack.enter_context(server.answering(Api(backing, access, reader, max_waiting).app()))
        note(f"The API and its status page are at {server.url}")
        backing.run(lambda: server.has_drained(should_stop()))
    report_stop(backing.metrics, as_json)
