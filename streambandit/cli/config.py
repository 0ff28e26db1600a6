"""The `--config` file: any flag as a key, at the top, or under a command's or a model's name."""

import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from typer import BadParameter

from streambandit.errors import InputError, quoted, suggestion

MODELS, SOURCES = "models", "sources"
Model = TypeVar("Model")


def read_defaults(
    path: Path, command: str, flags: Mapping[str, Mapping[str, Any]]
) -> tuple[dict[str, object], dict[str, Any]]:
    """The file's values for one command, as they would be typed, by parameter name. Then the tables
    that no flag stands for: the same for each of the API's MODELS, and the SOURCES of `ingest`.

    `flags` holds every command's options, since one file may serve them all.
    """
    from streambandit.logs.formats.toml import read_toml

    document = _by_flag(read_toml(path), path)
    models = document.pop(MODELS, {})
    sections = {name: document.pop(name) for name in flags if isinstance(document.get(name), dict)}
    tables = {MODELS: models, SOURCES: sections.get("ingest", {}).pop(SOURCES, None)}
    any_flag = {flag for options in flags.values() for flag in options}
    _check_keys(document, any_flag, {*flags, MODELS}, str(path))
    for name, section in sections.items():
        sections[name] = _by_flag(section, path)
        _check_keys(sections[name], set(flags[name]), set(), f"{path}, [{name}]")
    if not (isinstance(models, dict) and all(isinstance(each, dict) for each in models.values())):
        raise InputError(
            f"{path}: models is not a table of tables.", "Begin each with [models.NAME]."
        )
    for name, table in models.items():
        if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
            cure = "Use up to 64 ASCII letters, digits, dashes and underscores."
            raise InputError(f"{path}: {quoted(name)} cannot name a model.", cure)
        table = _by_flag(table, path)
        _check_keys(table, set(flags["api"]), set(), f"{path}, [{MODELS}.{name}]")
        models[name] = _by_parameter(table, flags["api"])
    return _by_parameter(document | sections.get(command, {}), flags[command]), tables


def for_each_model(
    context: Any, make: Callable[..., Model], groups: Sequence[Any]
) -> dict[str, Model]:
    """Each is made of these groups of options, with its table's values in their place."""
    options, models = {option.name: option for option in context.command.params}, {}
    for name, table in context.meta.get(MODELS, {}).items():
        try:
            if shared := table.keys() - {key for group in groups for key in vars(group)}:
                flag = options[min(shared)].opts[0]
                raise InputError(f"{flag} is for the whole service.", "Set it outside this table.")
            if "state" not in table:
                raise InputError("There is no state.", 'Give it a file, as state = "shop.state".')
            values = {key: _converted(context, options[key], text) for key, text in table.items()}
            own = (replace(g, **{k: values[k] for k in vars(g) if k in values}) for g in groups)
            models[name] = make(*own)
        except InputError as error:
            raise error.at(f"[{MODELS}.{name}]") from None
    return models


def _converted(context: Any, option: Any, text: str) -> Any:
    try:
        value = option.process_value(context, text)
    except BadParameter as error:
        raise InputError(f"{option.opts[0]} is wrong: {error.message}") from None
    return Path(value) if option.metavar == "FILE" else value


def _by_parameter(table: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, object]:
    return {
        options[flag].name: _as_typed(flag, value, options[flag].multiple)
        for flag, value in table.items()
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
