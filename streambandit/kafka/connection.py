"""How to reach a Kafka cluster. Importing this module is cheap, so the command line can."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from streambandit.errors import InputError, StreambanditError, quoted, suggestion
from streambandit.web.address import split_address

CLIENTS = ("kafka-python", "confluent")
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")

_SECRET_SETTING = re.compile("password|secret|jaas|key.pem|token|proxy")
# The guarantees rest on these.
_RESERVED_SETTINGS = frozenset(
    {
        "acks",
        "auto.offset.reset",
        "bootstrap.servers",
        "enable.auto.commit",
        "enable.idempotence",
        "group.id",
        "isolation.level",
        "partitioner",
        "request.required.acks",
        "transactional.id",
    }
)
_CHECK_LOGIN = "check --sasl-user, the password and --sasl-mechanism."
_CURES = [
    ("certificate", "Its TLS certificate is not trusted: check --tls-ca and the host name."),
    ("authentication ?(failed|error)|mechanism", f"The login was refused: {_CHECK_LOGIN}"),
    ("refused", "Nothing listens there: check --bootstrap, and that the broker runs."),
    ("resolve|dns", "The host name is unknown: check --bootstrap."),
]
_GENERAL_CURE = "No broker answered: check --bootstrap, and whether it expects --tls or a login."


class BrokerError(StreambanditError):
    """The cluster did not do what was asked. It may if asked again."""


class AccessError(StreambanditError):
    """The cluster's access rules forbid what was asked."""


@dataclass(frozen=True, kw_only=True)
class Connection:
    """A cluster's address and login, and the client library to use."""

    bootstrap: str
    client: str = CLIENTS[0]
    tls: bool = False
    tls_ca: Path | None = None
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    sasl_mechanism: str = "SCRAM-SHA-512"
    sasl_user: str | None = None
    sasl_password: str | None = field(default=None, repr=False)
    settings: dict[str, str] = field(default_factory=dict, repr=False)
    """Passed to the client library, by Kafka's dotted names."""

    def __post_init__(self) -> None:
        for address in self.addresses:
            split_address(address, "--bootstrap")
        for name, value, choices in [
            ("client", self.client, CLIENTS),
            ("SASL mechanism", self.sasl_mechanism, SASL_MECHANISMS),
        ]:
            if value not in choices:
                raise InputError(
                    f"There is no {name} {quoted(value)}. {suggestion(value, choices)}"
                )
        for path in self._tls_files:
            if not path.is_file():
                raise InputError(f"{path}: there is no such file. Give a PEM file for TLS.")
        if self.sasl_user and not self.sasl_password:
            raise InputError(
                "--sasl-user needs a password. "
                "Set STREAMBANDIT_SASL_PASSWORD, or give --sasl-password-file."
            )
        for name in self.settings:
            if name.replace("_", ".") in _RESERVED_SETTINGS:
                raise InputError(f"streambandit sets the client setting {name} itself. Remove it.")

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.bootstrap.split(",")]

    @property
    def security_protocol(self) -> str:
        encrypted = self.tls or bool(self._tls_files)
        if self.sasl_user:
            return "SASL_SSL" if encrypted else "SASL_PLAINTEXT"
        return "SSL" if encrypted else "PLAINTEXT"

    @property
    def _tls_files(self) -> list[Path]:
        return [path for path in (self.tls_ca, self.tls_certificate, self.tls_key) if path]

    def without_secrets(self, text: str) -> str:
        """A client library's message, fit for a log."""
        passed = [value for name, value in self.settings.items() if _SECRET_SETTING.search(name)]
        for secret in filter(None, [self.sasl_password, *passed]):
            text = text.replace(secret, "***")
        return text

    def unreachable(self, complaints: Sequence[str]) -> BrokerError:
        """The error for a first contact that failed, from the library's most telling complaint."""
        cures = list(_CURES)
        if self.sasl_user:
            # A broker hangs up on a bad login, and its reason may be lost in that.
            cures.append(("disconnected", f"It hung up: {_CHECK_LOGIN} Does it expect --tls?"))
        cure, cause = next(
            (
                (cure, complaint)
                for pattern, cure in cures
                for complaint in complaints
                if re.search(pattern, complaint, re.IGNORECASE)
            ),
            (_GENERAL_CURE, complaints[0]),
        )
        cause = self.without_secrets(cause)
        return BrokerError(f"Cannot connect to Kafka at {self.bootstrap}. {cure} ({cause})")
