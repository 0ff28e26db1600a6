"""Who may use the API: those with its token, or else programs on this machine. No web page may."""

import base64
import hashlib
import hmac
import re
from contextlib import suppress

from starlette.types import Scope

from streambandit.errors import Code, InputError
from streambandit.web.server import Server

TOKEN_VARIABLE = "STREAMBANDIT_API_TOKEN"
_LOOPBACK = r"localhost|127(\.\d{1,3}){3}|\[::1\]"


class Access:
    def __init__(self, server: Server, token: str | None) -> None:
        if token is None and not server.is_loopback:
            raise InputError(
                f"Other machines can reach {server.url}, so it needs a token.",
                f"Put one in {TOKEN_VARIABLE} or --token-file, or give --listen a port alone.",
            )
        if token is not None and not re.fullmatch("[!-~]+", token):
            raise InputError(
                "The token is empty, or has a character that a header cannot.",
                "Give visible ASCII with no spaces, as `openssl rand -hex 32` prints.",
            )
        self._digest = None if token is None else hashlib.sha256(token.encode()).digest()
        hosts = rf"({_LOOPBACK}|{re.escape(server.host)})(:\d+)?"
        self._is_our_host = re.compile(hosts.encode(), re.IGNORECASE).fullmatch

    def check(self, scope: Scope) -> dict[bytes, bytes]:
        """Raises `InputError`, or returns the headers."""
        headers, is_post = dict(scope["headers"]), scope["method"] == "POST"
        host, origin = headers.get(b"host", b"localhost"), headers.get(b"origin")
        if is_post and origin is not None and origin.partition(b"://")[2] != host:
            raise InputError(
                "A page on another origin may not post here.",
                "Call from your server.",
                code=Code.FORBIDDEN,
            )
        if self._digest:
            token = _token_in(headers.get(b"authorization", b""), allows_basic=not is_post)
            # Digests, so that not even the token's length shows in the time.
            if not hmac.compare_digest(hashlib.sha256(token).digest(), self._digest):
                raise InputError(
                    "The token is missing or wrong.",
                    "Send Authorization: Bearer TOKEN.",
                    code=Code.UNAUTHORIZED,
                )
        elif not self._is_our_host(host):  # A web page can point its own name at loopback.
            raise InputError(
                "With no token, the Host header must be this machine's loopback.",
                f"Behind a proxy, set {TOKEN_VARIABLE}.",
                code=Code.FORBIDDEN,
            )
        return headers


def _token_in(authorization: bytes, allows_basic: bool) -> bytes:
    """A browser may give it as a password, but only to read: it would send that for any page."""
    scheme, _, credentials = authorization.partition(b" ")
    if scheme.lower() == b"basic" and allows_basic:
        with suppress(ValueError):
            return base64.b64decode(credentials).partition(b":")[2]
    return credentials.strip() if scheme.lower() == b"bearer" else b""
