"""Tokens for SASL OAUTHBEARER, from a file or a command, fetched again before they expire."""

import base64
import logging
import math
import re
import shlex
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from threading import Lock

import msgspec

from streambandit.errors import InputError

REFRESH_SECONDS = 60.0
COMMAND_SECONDS = 10.0
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750
_log = logging.getLogger("streambandit")


class _Claims(msgspec.Struct):
    exp: float = math.inf


class Tokens:
    """Shared by all of a process's connections. No message quotes what was fetched."""

    def __init__(self, fetch: Callable[[], str], source: str) -> None:
        self.latest = ""
        self.refresh_at = 0.0
        """In epoch seconds."""
        self._fetch = fetch
        self._source = source
        self._lock = Lock()

    def get(self) -> str:
        """Only the first fetch raises. After that, the last token may well be good for longer."""
        with self._lock:
            if time.time() >= self.refresh_at:
                try:
                    self.latest = self._checked(self._fetch().strip())
                except InputError as error:
                    if not self.latest:
                        raise
                    _log.warning("%s Until then, the last token is used.", error)
                left_seconds = _expiry_of(self.latest) - time.time()
                self.refresh_at = time.time() + min(max(left_seconds / 2, 1), REFRESH_SECONDS)
            return self.latest

    def _checked(self, token: str) -> str:
        if not _BEARER.fullmatch(token):
            raise InputError(
                f"{self._source} gave no token.",
                "It must give the token alone: not JSON, and without the word Bearer.",
            )
        if (age_seconds := time.time() - _expiry_of(token)) > 0:
            raise InputError(
                f"The token of {self._source} expired {age_seconds:,.0f} s ago.", "Renew it."
            )
        return token


def output_of(command: str) -> str:
    """It runs without a shell, and what it prints may be secret."""
    try:
        done = subprocess.run(
            shlex.split(command) or [""],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=COMMAND_SECONDS,
        )
    except subprocess.TimeoutExpired:
        cause = f"took over {COMMAND_SECONDS:g} s"
    except OSError as error:
        cause = f"could not be run ({error.strerror})"
    except ValueError:
        cause = "has a quote that is not closed"
    else:
        if not done.returncode:
            return done.stdout.decode(errors="replace")
        cause = f"ended with status {done.returncode}"
    raise InputError(f"--sasl-token-command {cause}.", "Run it by hand, and mend it.")


def read_secret(path: Path, flag: str) -> str:
    try:
        return path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.", f"Check {flag}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text.", "Save it as UTF-8.") from None


def _expiry_of(token: str) -> float:
    """A JWT says when it expires. Any other token is taken to last."""
    try:
        claims = base64.urlsafe_b64decode(token.split(".")[1] + "==")
        return msgspec.json.decode(claims, type=_Claims).exp
    except (IndexError, ValueError, msgspec.DecodeError):
        return math.inf
