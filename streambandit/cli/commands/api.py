"""`streambandit api`: decisions over HTTP, from an engine of its own or from the Kafka workers."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from streambandit.cli.config import for_each_model
from streambandit.cli.kafka_options import Cluster
from streambandit.cli.options import (
    AdminTokenFile,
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
    Steering,
    read_token,
    text_option,
)
from streambandit.cli.printing import note
from streambandit.cli.stopping import report_stop, stop_requests
from streambandit.cli.values import parse_seconds
from streambandit.errors import InputError, StateError
from streambandit.limits import MAX_MODEL_BYTES, MAX_WAITING

if TYPE_CHECKING:
    from starlette.applications import Starlette

    from streambandit.kafka.front.relay import Relay
    from streambandit.stream.changes import Configuration
    from streambandit.stream.engine import Engine
    from streambandit.web.access import Access
    from streambandit.web.embedded.service import Embedded


@dataclass(frozen=True)
class Serving:
    """What each of several models has of its own, beside its settings."""

    state: Annotated[
        Path | None, text_option("--state", "FILE", "With no broker: keep the model in this file.")
    ] = None
    outcomes: Annotated[
        Path | None,
        text_option("--outcomes", "FILE", "Append each outcome here: .jsonl, .csv or .tsv."),
    ] = None
    arms: Annotated[
        str | None,
        text_option("--arms", "A,B,C", "The arms; with --bootstrap, those to fall back on."),
    ] = None
    retire: Retire = None
    positions: Positions = None
    context: Annotated[
        str, Option("--context", metavar="all|A,B", help="The keys of a request's context to use.")
    ] = "all"
    arm_features: ArmFeatures = None
    categories: Categories = None
    sets: Sets = None
    max_waiting: Annotated[
        int, Option("--max-waiting", metavar="N", min=1, help="More requests at once get 429.")
    ] = MAX_WAITING
    max_model_bytes: Annotated[
        int, Option("--max-model-bytes", metavar="N", min=1, help="A larger upload gets 413.")
    ] = MAX_MODEL_BYTES
    policy: Policy = None


def api(
    *,
    invocation: Context,
    listen: Annotated[
        str, Option("--listen", metavar="[HOST:]PORT", help="HOST is 127.0.0.1, or needs a token.")
    ] = "8080",
    token_file: Annotated[
        Path | None,
        text_option(
            "--token-file", "FILE", "The callers' bearer token.  [default: $STREAMBANDIT_API_TOKEN]"
        ),
    ] = None,
    admin_token_file: AdminTokenFile = None,
    deadline: Annotated[
        str, Option("--deadline", metavar="TIME", help="With --bootstrap: fall back after this.")
    ] = "500ms",
    serving: Serving,
    learning: Learning,
    joining: Joining,
    steering: Steering,
    cluster: Cluster,
    as_json: Json = False,
) -> None:
    """Answer requests for decisions over HTTP, and take their rewards.

    With --state it needs no broker, and each [models.NAME] table of --config is a model of its own.
    With --bootstrap it stands in front of the workers of `serve`. SIGTERM or Ctrl-C stops it once
    the waiting requests are answered.

    \b
    Examples:
      streambandit api --listen 8080 --arms sale,new-in,brands --state shop.state
      streambandit api --listen 8080 --bootstrap localhost:9092
    """
    from streambandit.logs.writing import check_outputs
    from streambandit.web.access import ADMIN_VARIABLE, TOKEN_VARIABLE, Access
    from streambandit.web.models import Models
    from streambandit.web.server import Server

    groups = serving, learning, joining, steering
    named = for_each_model(invocation, _Model, groups)
    if named and (serving.state or serving.outcomes or cluster.bootstrap):
        raise InputError(
            "With [models.NAME] tables, --state, --outcomes and --bootstrap have no use.",
            "Give each model its state and outcomes in its own table.",
        )
    if not named and bool(serving.state) == bool(cluster.bootstrap):
        raise InputError(
            "Give --state FILE to run with no broker, or else --bootstrap HOST:PORT to run in "
            "front of the Kafka workers."
        )
    if not (deadline_seconds := parse_seconds("--deadline", deadline)) or deadline_seconds > 3600:
        raise InputError(f"--deadline is {deadline}.", "Give a time such as 500ms, up to 1h.")
    models = list(named.values()) or [_Model(*groups)]
    check_outputs(
        [token_file, admin_token_file, *(each.serving.arm_features for each in models)],
        [path for each in models for path in each.outputs()],
    )
    token = read_token(token_file, "--token-file", TOKEN_VARIABLE)
    admin_token = read_token(admin_token_file, "--admin-token-file", ADMIN_VARIABLE)
    with ExitStack() as stack:
        server = stack.enter_context(Server(listen, "--listen"))
        access = Access(server, token, admin_token)
        service: Models | Embedded | Relay
        if named:
            openers = {name: partial(each.embedded, access, name) for name, each in named.items()}
            service = Models(openers, access, stack)
            app, metrics = service.app(), [each.metrics for each in service.services().values()]
        elif cluster.bootstrap:
            relay, app = stack.enter_context(models[0].front(cluster, deadline_seconds, access))
            service, metrics = relay, [relay.metrics]
        else:
            embedded, app = stack.enter_context(models[0].embedded(access))
            service, metrics = embedded, [embedded.metrics]
        should_stop = stack.enter_context(stop_requests())
        stack.enter_context(server.answering(app))
        note(f"The API and its status page are at {server.url}")
        service.run(lambda: server.has_drained(should_stop()))
    report_stop(metrics, as_json)


class _Model:
    """One model's flags. A mistake in them shows before any model is opened."""

    def __init__(
        self, serving: Serving, learning: Learning, joining: Joining, steering: Steering
    ) -> None:
        from streambandit.cli.model_flags import ModelFlags
        from streambandit.web.api.bodies import Reader

        self.serving = serving
        names = ("context", "positions", "categories", "sets", "arm_features")
        self._reading = Reading(**{name: getattr(serving, name) for name in names})
        self._reading.check_for_events()
        self._reader = Reader(self._reading.options().context, serving.positions)
        self._flags = ModelFlags(
            serving.policy, learning, joining, steering, serving.arms, serving.retire
        )

    def outputs(self) -> list[Path | None]:
        from streambandit.model.storage.files import journal_of

        state = self.serving.state
        return [state, state and journal_of(state), self.serving.outcomes]

    @contextmanager
    def embedded(
        self, access: "Access", name: str | None = None
    ) -> Iterator[tuple["Embedded", "Starlette"]]:
        from streambandit.warm_up import warm_up
        from streambandit.web.embedded.service import Embedded
        from streambandit.web.embedded.store import Store

        with Store(self.serving.state or Path(), self.serving.outcomes) as store:
            store.start(self._open_engine)
            warm_up(store.engine.bandit.settings)
            service = Embedded(store)
            yield service, self._app(service, access, name)

    def _open_engine(self) -> "Engine":
        engine = self._flags.open(self.serving.state, time.time())
        engine.bandit.describe_arms(self._reading.features(engine.bandit.arms))
        engine.bandit.add_labels(self._reading.options().categories)
        return engine

    @contextmanager
    def front(
        self, cluster: Cluster, deadline_seconds: float, access: "Access"
    ) -> Iterator[tuple["Relay", "Starlette"]]:
        from streambandit.cli.model_flags import FIXED
        from streambandit.kafka import rights
        from streambandit.kafka.deployment import open_deployment
        from streambandit.kafka.front.relay import Relay

        serving, flags, names = self.serving, self._flags, cluster.names()
        if serving.outcomes or serving.retire or serving.arm_features or flags.change.blocked:
            raise InputError(
                "With --bootstrap, the workers hold the model: give --retire, --block and "
                "--arm-features to serve, and read the outcomes from their topic."
            )
        if serving.categories:
            note("Warning: --categories is not used with --bootstrap. Give it to serve.")

        def check(configuration: "Configuration") -> None:
            flags.check(configuration, source := f"The state in {names.topics.state}", FIXED)
            try:
                flags.check(configuration, source)
            except StateError as error:
                logging.getLogger("streambandit").warning(f"{error.cause} A front changes nothing.")

        connection = cluster.connection()
        with open_deployment(connection, names, rights.to_answer_requests) as deployment:
            relay = Relay(deployment, connection, flags.change.added, deadline_seconds, check)
            yield relay, self._app(relay, access, None)

    def _app(self, backing: "Embedded | Relay", access: "Access", name: str | None) -> "Starlette":
        from streambandit.web.api.routes import Api

        routes = Api(backing, access, self._reader, self.serving.max_waiting)
        return routes.app(name, self.serving.max_model_bytes)
