"""Keep a name in a CSV file from running as a spreadsheet formula, and get it back unchanged."""

import re

_RISKY = re.compile(r"\A[-=+@＝＋－＠'\s\ufeff]|\s\Z")


def protect(name: str) -> str:
    """Put an apostrophe before a risky name. Spaces at its ends are kept from being trimmed.

    >>> [protect(name) for name in ("u7", "=1+1", "-5", " a ")]
    ['u7', "'=1+1", "'-5", "' a '"]
    """
    if not _RISKY.search(name):
        return name
    return f"'{name}'" if name[-1].isspace() or name[-1] == "'" else f"'{name}"


def unprotect(cell: str) -> str:
    """The name that `protect` was given."""
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell
