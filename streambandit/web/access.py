"""Who may use the API: those with its token, or else programs on this machine. No web page may."""

import base64
import hashlib
import hmac
import re
from contextlib import suppress

from starlette.types import Scope

from streambandit.errors import Code, InputError
from streambandit.web.server import Server

TOKEN_VARIABLE, ADMIN_VARIABLE = "STREAMBANDIT_API_TOKEN", "STREAMBANDIT_ADMIN_TOKEN"
_LOOPBACK = r"localhost|127(\.\d{1,3}){3}|\[::1\]"


class Access:
    """Where there is a token, only the admin's may change or download the model."""

    def __init__(self, server: Server, token: str | None, admin_token: str | None = None) -> None:
        if token is None and not server.is_loopback:
            raise InputError(
                f"Other machines can reach {server.url}, so it needs a token.",
                f"Put one in {TOKEN_VARIABLE} or --token-file, or give --listen a port alone.",
            )
        if token is not None and token == admin_token:
            raise InputError("The admin's token is the callers' too.", "Give it one of its own.")
        self._callers, self._admin = (_digest_of(each) for each in (token, admin_token))
        hosts = rf"({_LOOPBACK}|{re.escape(server.host)})(:\d+)?"
        self._is_our_host = re.compile(hosts.encode(), re.IGNORECASE).fullmatch

    def check(
        self, scope: Scope, *, is_for_admin: bool = False, allows_any_origin: bool = False
    ) -> dict[bytes, bytes]:
        """Raises `InputError`, or returns the headers."""
        headers = dict(scope["headers"])
        host, origin = headers.get(b"host", b"localhost"), headers.get(b"origin")
        if origin is not None and origin.partition(b"://")[2] != host and not allows_any_origin:
            raise _forbidden(
                "A page on another origin may not call here.", "Call from your server."
            )
        if not (self._callers or self._is_our_host(host)):
            # A web page can point its own name at loopback.
            cause = "With no token, the Host header must be this machine's loopback."
            raise _forbidden(cause, f"Behind a proxy, set {TOKEN_VARIABLE}.")
        if self._callers or (self._admin and is_for_admin):
            allows_basic = scope["method"] in ("GET", "HEAD") and not is_for_admin
            self._check_token(
                _token_in(headers.get(b"authorization", b""), allows_basic), is_for_admin
            )
        return headers

    def _check_token(self, token: bytes, is_for_admin: bool) -> None:
        digest = hashlib.sha256(token).digest()  # So that not even its length shows in the time.
        if hmac.compare_digest(digest, self._admin):
            return
        if not hmac.compare_digest(digest, self._callers):
            cure = "Send Authorization: Bearer TOKEN."
            raise InputError("The token is missing or wrong.", cure, code=Code.UNAUTHORIZED)
        if is_for_admin:
            raise _forbidden(
                "The callers' token may not change or download the model.",
                f"Send the one that the API was given in {ADMIN_VARIABLE} or --admin-token-file.",
            )


def check_token(token: str) -> str:
    if not re.fullmatch("[!-~]+", token):
        raise InputError(
            "The token is empty, or has a character that a header cannot.",
            "Give visible ASCII with no spaces, as `openssl rand -hex 32` prints.",
        )
    return token


def _digest_of(token: str | None) -> bytes:
    return b"" if token is None else hashlib.sha256(check_token(token).encode()).digest()


def _forbidden(cause: str, cure: str) -> InputError:
    return InputError(cause, cure, code=Code.FORBIDDEN)


def _token_in(authorization: bytes, allows_basic: bool) -> bytes:
    """A browser may give it as a password, but only to read: it would send that for any page."""
    scheme, _, credentials = authorization.partition(b" ")
    if scheme.lower() == b"basic" and allows_basic:
        with suppress(ValueError):
            return base64.b64decode(credentials).partition(b":")[2]
    return credentials.strip() if scheme.lower() == b"bearer" else b""
