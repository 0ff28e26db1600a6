"""How to reach a Kafka cluster. Importing this module is cheap, so the command line can."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from streambandit.errors import InputError, quoted, suggestion
from streambandit.kafka.client_settings import check_client_settings
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.tokens import Tokens
from streambandit.web.address import split_address

CLIENTS = ("kafka-python", "confluent")
SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER")

_SECRET_SETTING = re.compile("password|secret|jaas|key.pem|token|proxy")
_CHECK_PASSWORD = "check --sasl-user, the password and --sasl-mechanism."
_CHECK_TOKEN = "check the token, and that the broker offers OAUTHBEARER."
_CURES = [
    (
        "certificate.required|bad.certificate|certificate.unknown|unknown.ca",
        "It wants a client certificate that it trusts: check --tls-certificate and --tls-key.",
    ),
    ("certificate", "Its TLS certificate is not trusted: check --tls-ca and the host name."),
    ("authentication ?(failed|error)|mechanism", "The login was refused: {check_login}"),
    ("refused", "Nothing listens there: check --bootstrap, and that the broker runs."),
    ("resolve|dns", "The host name is unknown: check --bootstrap."),
]
_GENERAL_CURE = (
    "No broker answered: check --bootstrap, and whether it expects --tls, a client certificate "
    "or a login."
)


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
    tokens: Tokens | None = None
    """With these, the mechanism is OAUTHBEARER."""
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
                raise InputError(f"There is no {name} {quoted(value)}.", suggestion(value, choices))
        for path in self._tls_files:
            if not path.is_file():
                raise InputError(f"{path}: there is no such file.", "Give a PEM file for TLS.")
        if self.sasl_user and not self.sasl_password:
            raise InputError(
                "--sasl-user needs a password.",
                "Set STREAMBANDIT_SASL_PASSWORD, or give --sasl-password-file.",
            )
        if self.sasl_user and self.tokens:
            raise InputError("--sasl-user and a token are two logins.", "Give one of them.")
        if self.sasl_mechanism == "OAUTHBEARER" and not self.tokens:
            raise InputError("OAUTHBEARER needs --sasl-token-file or --sasl-token-command.")
        check_client_settings(self.settings)

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.bootstrap.split(",")]

    @property
    def mechanism(self) -> str | None:
        """None without a SASL login."""
        return "OAUTHBEARER" if self.tokens else self.sasl_mechanism if self.sasl_user else None

    @property
    def security_protocol(self) -> str:
        encrypted = self.tls or bool(self._tls_files)
        if self.mechanism:
            return "SASL_SSL" if encrypted else "SASL_PLAINTEXT"
        return "SSL" if encrypted else "PLAINTEXT"

    @property
    def _tls_files(self) -> list[Path]:
        return [path for path in (self.tls_ca, self.tls_certificate, self.tls_key) if path]

    def without_secrets(self, text: str) -> str:
        """A client library's message, fit for a log."""
        passed = [value for name, value in self.settings.items() if _SECRET_SETTING.search(name)]
        token = self.tokens.latest if self.tokens else None
        for secret in filter(None, [self.sasl_password, token, *passed]):
            text = text.replace(secret, "***")
        return text

    def unreachable(self, complaints: Sequence[str]) -> BrokerError:
        """The error for a first contact that failed, from the library's most telling complaint."""
        cures = list(_CURES)
        if self.mechanism:
            # A broker hangs up on a bad login, and its reason may be lost in that.
            cures.append(("disconnected", "It hung up: {check_login} Does it expect --tls?"))
        cure, cause = next(
            (
                (cure, complaint)
                for pattern, cure in cures
                for complaint in complaints
                if re.search(pattern, complaint, re.IGNORECASE)
            ),
            (_GENERAL_CURE, complaints[0]),
        )
        cure = cure.format(check_login=_CHECK_TOKEN if self.tokens else _CHECK_PASSWORD)
        cause = self.without_secrets(cause)
        return BrokerError(f"Cannot connect to Kafka at {self.bootstrap}.", f"{cure} ({cause})")
