"""The options that name a Kafka cluster, and a deployment on it."""

import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from streambandit.cli.options import text_option
from streambandit.cli.values import parse_names
from streambandit.errors import InputError

if TYPE_CHECKING:
    from streambandit.kafka.connection import Connection
    from streambandit.kafka.names import Names
    from streambandit.kafka.tokens import Tokens

MAX_PARTITIONS = 1024

Anonymous = Annotated[
    bool, Option("--anonymous", help="An arrival with no user is an anonymous visitor.")
]
Partitions = Annotated[
    int | None, text_option("--partitions", "N", "For a new deployment.  [default: 4]")
]
Http = Annotated[
    str | None,
    text_option("--http", "[HOST:]PORT", "Status, metrics and health. HOST is 127.0.0.1."),
]
Replicas = Annotated[
    int | None, text_option("--replicas", "N", "For new topics.  [default: the cluster's]")
]
AcceptRetention = Annotated[
    bool,
    Option("--accept-retention", help="Run where the broker will not keep the state for ever."),
]


@dataclass(frozen=True)
class Cluster:
    bootstrap: Annotated[
        str | None, text_option("--bootstrap", "HOST:PORT", "Kafka brokers, with commas between.")
    ] = None
    name: Annotated[
        str, Option("--name", metavar="NAME", help="Names the consumer group and the topics.")
    ] = "streambandit"
    topics: Annotated[
        str | None,
        text_option(
            "--topics",
            "ROLE=TOPIC,...",
            "Other names for events, decisions, outcomes, rejected, state, sums or changes.",
        ),
    ] = None
    group: Annotated[
        str | None, text_option("--group", "NAME", "Another name for the consumer group.")
    ] = None
    client: Annotated[
        str, Option("--client", metavar="kafka-python|confluent", help="The client library.")
    ] = "kafka-python"
    client_setting: Annotated[
        list[str] | None,
        text_option("--client-setting", "NAME=VALUE", "Passed to the client library. Repeatable."),
    ] = None
    tls: Annotated[bool, Option("--tls", help="Use TLS. Any --tls-* file implies it.")] = False
    tls_ca: Annotated[
        Path | None, text_option("--tls-ca", "FILE", "Trust this authority's PEM certificate.")
    ] = None
    tls_certificate: Annotated[
        Path | None,
        text_option("--tls-certificate", "FILE", "Our own certificate, for mutual TLS."),
    ] = None
    tls_key: Annotated[Path | None, text_option("--tls-key", "FILE", "Its private key.")] = None
    sasl_user: Annotated[str | None, text_option("--sasl-user", "NAME", "Log in as this user.")] = (
        None
    )
    sasl_password_file: Annotated[
        Path | None,
        text_option(
            "--sasl-password-file", "FILE", "The password.  [default: $STREAMBANDIT_SASL_PASSWORD]"
        ),
    ] = None
    sasl_mechanism: Annotated[
        str, Option("--sasl-mechanism", metavar="NAME", help="PLAIN, SCRAM-SHA-256 or -512.")
    ] = "SCRAM-SHA-512"
    sasl_token_file: Annotated[
        Path | None,
        text_option("--sasl-token-file", "FILE", "Log in by OAUTHBEARER, with this file's token."),
    ] = None
    sasl_token_command: Annotated[
        str | None,
        text_option("--sasl-token-command", "COMMAND", "Or with the token that this prints."),
    ] = None

    def connection(self) -> "Connection":
        from streambandit.kafka.connection import Connection

        if not self.bootstrap:
            raise InputError("Say where Kafka is, with --bootstrap HOST:PORT.")
        return Connection(
            bootstrap=self.bootstrap,
            client=self.client,
            tls=self.tls,
            tls_ca=self.tls_ca,
            tls_certificate=self.tls_certificate,
            tls_key=self.tls_key,
            sasl_mechanism=self.sasl_mechanism.upper(),
            sasl_user=self.sasl_user,
            sasl_password=self._password(),
            tokens=self._tokens(),
            settings=_pairs("--client-setting", self.client_setting or []),
        )

    def names(self) -> "Names":
        from streambandit.kafka.names import Names

        topics = _pairs("--topics", parse_names("--topics", self.topics))
        return Names.of(self.name, topics, self.group)

    def _password(self) -> str | None:
        from streambandit.kafka.tokens import read_secret

        if self.sasl_password_file is None:
            return os.environ.get("STREAMBANDIT_SASL_PASSWORD")
        return read_secret(self.sasl_password_file, "--sasl-password-file")

    def _tokens(self) -> "Tokens | None":
        from streambandit.kafka.tokens import Tokens, output_of, read_secret

        path, command = self.sasl_token_file, self.sasl_token_command
        if path and command:
            raise InputError("Give --sasl-token-file or --sasl-token-command, not both.")
        if path:
            return Tokens(partial(read_secret, path, "--sasl-token-file"), "--sasl-token-file")
        return Tokens(partial(output_of, command), "--sasl-token-command") if command else None


def check_count(flag: str, count: int | None) -> None:
    if count is not None and not 1 <= count <= MAX_PARTITIONS:
        raise InputError(f"{flag} is {count}.", f"Give a number from 1 to {MAX_PARTITIONS:,}.")


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    # The text is not quoted back: it may hold a secret.
    if not all("=" in text for text in texts):
        raise InputError(f"{flag} lacks an '='.", "Give NAME=VALUE.")
    return {name.strip(): value.strip() for name, _, value in (t.partition("=") for t in texts)}
