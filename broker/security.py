"""What a production broker adds: TLS, logins, access rules and limits."""

import base64
import json
import secrets
import time
from pathlib import Path

from broker.java import TOPIC_POLICY, run

_MODULES = "org.apache.kafka.common.security"


class Security:
    """`admin` may do anything, and `guest` only what access rules allow.

    On the listener SASL they log in with `password` (guest by PLAIN alone) or a `token`. On the
    listener MUTUAL, admin shows `client_certificate`.
    """

    def __init__(self, folder: Path, host: str) -> None:
        self.password = secrets.token_hex(12)
        self.certificate, key = _self_signed(folder, "broker", host)
        self.client_certificate, self.client_key = _self_signed(folder, "admin", host)
        self._keystore = folder / "keystore.pem"
        self._keystore.write_text(key.read_text() + self.certificate.read_text())

    @staticmethod
    def token(user: str, seconds: float) -> str:
        """An unsigned JWT, which Kafka's default validator takes until it expires."""
        parts = [{"alg": "none"}, {"sub": user, "exp": time.time() + seconds}]
        encoded = (base64.urlsafe_b64encode(json.dumps(part).encode()) for part in parts)
        return "".join(f"{part.decode().rstrip('=')}." for part in encoded)

    def format_arguments(self) -> list[str]:
        login = f"[name=admin,password={self.password}]"
        return [f"--add-scram=SCRAM-SHA-{bits}={login}" for bits in (256, 512)]

    def settings(self) -> dict[str, object]:
        users = f'user_admin="{self.password}" user_guest="{self.password}"'
        logins = {
            "plain": f"plain.PlainLoginModule required {users}",
            "scram-sha-256": "scram.ScramLoginModule required",
            "scram-sha-512": "scram.ScramLoginModule required",
            "oauthbearer": "oauthbearer.OAuthBearerLoginModule required",
        }
        return {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self._keystore.as_posix(),
            "listener.name.mutual.ssl.client.auth": "required",
            "listener.name.mutual.ssl.truststore.type": "PEM",
            "listener.name.mutual.ssl.truststore.location": self.client_certificate.as_posix(),
            "sasl.enabled.mechanisms": ",".join(logins).upper(),
            **{
                f"listener.name.sasl.{mechanism}.sasl.jaas.config": f"{_MODULES}.{module};"
                for mechanism, module in logins.items()
            },
            # Only with this does a connection end when its token does.
            "listener.name.sasl.oauthbearer.connections.max.reauth.ms": 3_600_000,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS;User:admin;User:CN=admin",
            "create.topic.policy.class.name": TOPIC_POLICY.stem,
            "transaction.max.timeout.ms": 600_000,
        }


def _self_signed(folder: Path, name: str, host: str) -> tuple[Path, Path]:
    certificate, key = folder / f"{name}.pem", folder / f"{name}.key"
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes"]
    subject = ["-subj", f"/CN={name}", "-addext", f"subjectAltName=IP:{host}"]
    run(["openssl", "req", "-x509", *new_key, *subject, "-keyout", key, "-out", certificate])
    return certificate, key
