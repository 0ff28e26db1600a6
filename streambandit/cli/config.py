"""The `--config` file: any flag as a key, at the top or under a command's name."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from streambandit.errors import InputError, quoted, suggestion
from streambandit.logs.formats.toml import read_toml


def read_defaults(
    path: Path, command: str, flags: Mapping[str, Mapping[str, Any]]
) -> dict[str, object]:
    """The file's values for one command, as they would be typed, by parameter name.

    `flags` holds every command's options, since one file may serve them all.
    """
    document = _by_flag(read_toml(path), path)
    sections = {name: document.pop(name) for name in flags if isinstance(document.get(name), dict)}
    any_flag = {flag for options in flags.values() for flag in options}
    _check_keys(document, any_flag, set(flags), str(path))
    for name, section in sections.items():
        sections[name] = _by_flag(section, path)
        _check_keys(sections[name], set(flags[name]), set(), f"{path}, [{name}]")
    options = flags[command]
    return {
        options[flag].name: _as_typed(flag, value, options[flag].multiple)
        for flag, value in (document | sections.get(command, {})).items()
        if flag in options
    }


def _by_flag(table: dict[str, Any], path: Path) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        flag = key.strip().lower().replace("_", "-").replace(" ", "-").lstrip("-")
        if flag in values:
            raise InputError(f"{path}: {quoted(flag)} is set twice.", "Remove one of them.")
        values[flag] = value
    return values


def _check_keys(table: Mapping[str, Any], flags: set[str], sections: set[str], place: str) -> None:
    known = flags - {"config"}
    for key in table:
        if key not in known:
            hint = suggestion(key, known | (sections - {key}))
            raise InputError(f"{place}: there is no option {quoted(key)}.", hint)


def _as_typed(flag: str, value: object, repeatable: bool) -> str | list[str]:
    if isinstance(value, dict):
        parts = [f"{key}={_word(item)}" for key, item in value.items()]
    else:
        parts = [_word(item) for item in (value if isinstance(value, list) else [value])]
    if repeatable:
        return parts
    if not isinstance(value, dict | list):
        return parts[0]
    line = io.StringIO()
    csv.writer(line, delimiter=":" if flag == "reward-range" else ",").writerow(parts)
    return line.getvalue().removesuffix("\r\n")


def _word(value: object) -> str:
    if isinstance(value, list):
        return "+".join(map(_word, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
