"""A connection, and the settings that an operator passed, as kafka-python's arguments."""

from collections.abc import Mapping
from typing import Any

import msgspec
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.coordinator.assignors.roundrobin import RoundRobinPartitionAssignor
from kafka.net.sasl.oauth import AbstractTokenProvider

from streambandit.errors import InputError, quoted, suggestion
from streambandit.kafka.client_settings import names_in
from streambandit.kafka.clients import interface
from streambandit.kafka.connection import Connection
from streambandit.kafka.tokens import Tokens

_ASSIGNORS = {each.name: each for each in (RangePartitionAssignor, RoundRobinPartitionAssignor)}
_DEFAULTS = (
    KafkaAdminClient.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG
)
_OBJECT_ENDINGS = ("serializer", "_context", "_provider")


class _TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens

    def token(self) -> str:
        return self._tokens.get()


def common_settings(connection: Connection) -> dict[str, object]:
    settings = {
        "bootstrap_servers": connection.addresses,
        "client_id": "streambandit",
        "bootstrap_timeout_ms": int(interface.CONNECT_SECONDS * 1000),
        "request_timeout_ms": int(interface.REQUEST_SECONDS * 1000),
        "reconnect_backoff_max_ms": 1000,
        "security_protocol": connection.security_protocol,
        "ssl_cafile": connection.tls_ca and str(connection.tls_ca),
        "ssl_certfile": connection.tls_certificate and str(connection.tls_certificate),
        "ssl_keyfile": connection.tls_key and str(connection.tls_key),
        "sasl_mechanism": connection.mechanism,
        "sasl_plain_username": connection.sasl_user,
        "sasl_plain_password": connection.sasl_password,
        "sasl_oauth_token_provider": connection.tokens and _TokenProvider(connection.tokens),
    }
    return {name: value for name, value in settings.items() if value is not None}


def passed_settings(settings: Mapping[str, str], kind: Any) -> dict[str, object]:
    """Those that this kind of client takes. All are checked."""
    parsed = {name.replace(".", "_"): _parse(name, text) for name, text in settings.items()}
    return {name: value for name, value in parsed.items() if name in kind.DEFAULT_CONFIG}


def _parse(written: str, text: str) -> object:
    """A setting's text as the type that the library wants."""
    name = written.replace(".", "_")
    if name not in _DEFAULTS:
        known = [each.replace("_", ".") for each in _DEFAULTS]
        raise InputError(
            f"kafka-python has no setting {quoted(written)}.", suggestion(written, known)
        )
    default = _DEFAULTS[name]
    if name == "partition_assignment_strategy":
        return [_ASSIGNORS[each] for each in names_in(text)]
    if name == "api_version" and all(map(str.isdecimal, text.split("."))):
        return tuple(map(int, text.split(".")))
    if isinstance(default, bool | int | float) or name.endswith("_bytes"):
        try:
            return msgspec.json.decode(text.lower(), type=bool | int | float)
        except msgspec.DecodeError:
            raise InputError(
                f"The client setting {written} is {quoted(text)}.", "Give a number, true or false."
            ) from None
    if name.endswith(_OBJECT_ENDINGS) or not isinstance(default, str | None):
        raise InputError(f"The client setting {written} takes a Python object.", "Remove it.")
    return text
