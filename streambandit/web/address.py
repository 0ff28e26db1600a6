"""HOST:PORT, as a flag gives it."""

import re

from streambandit.errors import InputError, quoted

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):([0-9]{1,5})")


def split_address(address: str, flag: str) -> tuple[str, int]:
    """
    >>> split_address("[::1]:9092", "--bootstrap")
    ('::1', 9092)
    """
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[2]) > 65535:
        raise InputError(f"{flag} is {quoted(address)}.", "Give HOST:PORT.")
    return match[1].strip("[]"), int(match[2])
