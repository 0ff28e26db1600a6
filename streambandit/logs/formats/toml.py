"""TOML files, as editors and word processors really save them."""

import contextlib
import re
import tomllib
from pathlib import Path
from typing import Any

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_LINE_BYTES
from streambandit.logs.text.code_pages import looks_western, warn_of_code_page
from streambandit.stream.parsing import marked_encoding

_PLAIN_FORMS = {0xA0: " ", 0x201C: '"', 0x201D: '"', 0x2018: "'", 0x2019: "'"}


def read_toml(path: Path) -> dict[str, Any]:
    """The file's tables. Anything unreadable is an InputError that names the line."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_LINE_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from None
    if len(data) > MAX_LINE_BYTES:
        raise InputError(f"{path} is over {MAX_LINE_BYTES:,} bytes.", "Is it the right file?")
    lines = re.split(r"\r*\n|\r", _decode(data, path).rstrip("\x1a"))
    with contextlib.suppress(RecursionError, ValueError):
        return tomllib.loads("\n".join(lines))
    try:
        return tomllib.loads("\n".join(map(_tidy, lines)))
    except tomllib.TOMLDecodeError as error:
        raise _explain(str(error), lines, path) from None
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} nests too deeply or holds an endless number.", "Is it the right file?"
        ) from None


def _decode(data: bytes, path: Path) -> str:
    encoding = marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # In a comment, any code page gives the same result.
    text = data.decode(encoding or "utf-8", "replace")
    with contextlib.suppress(RecursionError, ValueError):
        if "\ufffd" not in repr(tomllib.loads(text)):
            return text
    if encoding is None and looks_western(data):
        warn_of_code_page(str(path), "save it as UTF-8")
        return data.decode("cp1252")
    raise InputError(f"{path}, line {line}: the text is not UTF-8.", "Save the file as UTF-8.")


def _tidy(line: str) -> str:
    """Undo what a word processor does to spaces and quotes, up to the line's first plain quote."""
    before, quote, rest = re.split(r"""(["']|$)""", line, maxsplit=1)
    return before.translate(_PLAIN_FORMS) + quote + rest


def _explain(message: str, lines: list[str], path: Path) -> InputError:
    found = re.search(r" \(at line (\d+), column \d+\)", message)
    number = int(found[1]) if found else len(lines)
    line = lines[number - 1].strip()
    if "\\" in line:
        cure = "Put text that has backslashes in single quotes."
    elif re.search(r"=\s*-?\d+,\d", line):
        cure = "Write numbers with a decimal point and no commas."
    else:
        cure = 'Write key = value, with text in quotes: policy = "uniform".'
    cause = message.partition(" (at ")[0]
    return InputError(f"{path}, line {number}: {cause} in {quoted(line)}.", cure)
