"""Text that is not UTF-8, and does not say what it is."""

import logging
import re

# Western words have an accent here and there. Other scripts have runs of high bytes, or bytes
# that Windows-1252 does not use.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x00\x81\x8d\x8f\x90\x9d]|\xff\xfe")


def has_utf8(data: bytes) -> bool:
    """Whether any character beyond ASCII is written as UTF-8."""
    return not data.decode(errors="ignore").isascii()


def looks_western(data: bytes) -> bool:
    """Whether text with bytes beyond ASCII is likely to be Windows-1252."""
    return not has_utf8(data) and not _NOT_WESTERN.search(data)


def warn_of_code_page(name: str, cure: str) -> None:
    logging.getLogger("streambandit").warning(
        f"{name} is not UTF-8, so it is read as Windows-1252. If names look wrong, {cure}."
    )
