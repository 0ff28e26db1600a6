"""A scenario from what the user typed: a name, a TOML file or a matrix file."""

import re
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from streambandit.errors import InputError, quoted, suggestion
from streambandit.logs.formats.toml import read_toml
from streambandit.simulation.catalogue import SCENARIOS, named_scenario
from streambandit.simulation.scenario import Change, Feedback, Matrix, RandomTypes, Scenario

_TABLES: dict[str, type[msgspec.Struct]] = {
    "random_types": RandomTypes,
    "matrix": Matrix,
    "feedback": Feedback,
    "change": Change,
}
_PLAIN_WORDS = {
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text",
    "`bool`": "true or false",
    "`array`": "a list",
    "`object`": "a table",
    "`float | array`": "a number or a list",
    "Object missing required field": "Add the key",
}


def load_scenario(source: str | Path) -> Scenario:
    """The named scenario, the one in a `.toml` file, or that of any other file as a matrix."""
    path = Path(source)
    if source in SCENARIOS or not (path.suffix or path.is_file()):
        return named_scenario(str(source))
    if path.suffix.lower() != ".toml":
        return Scenario(matrix=Matrix(file=str(path)))
    table = read_toml(path)
    try:
        scenario = msgspec.convert(_known_keys(table, Scenario), Scenario, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(error)}") from None
    except InputError as error:
        raise error.at(str(path)) from None
    if scenario.matrix is None:
        return scenario
    beside = path.parent / scenario.matrix.file
    return replace(scenario, matrix=replace(scenario.matrix, file=str(beside)))


def _known_keys(table: dict[str, Any], kind: type[msgspec.Struct]) -> dict[str, Any]:
    """The table under the fields' own names, whatever the case and dashes of its keys."""
    known: dict[str, Any] = {}
    for key, value in table.items():
        name = re.sub(r"[- ]", "_", key.strip().lower())
        if name not in kind.__struct_fields__:
            cure = suggestion(name, kind.__struct_fields__)
            if name in Scenario.__struct_fields__:
                cure = "Move it above the first [table]."
            raise InputError(f"The key {quoted(key)} is not known here.", cure)
        if name in known:
            raise InputError(f"{name} is given twice.", "Remove one.")
        if name in _TABLES and isinstance(value, dict):
            value = _known_keys(value, _TABLES[name])
        elif name in ("order", "rewards") and isinstance(value, str):
            value = value.strip().lower()
        known[name] = value
    return known


def _explain(error: msgspec.ValidationError) -> str:
    problem, _, place = str(error).partition(" - at `$.")
    key = place.rstrip("`")
    if problem.startswith("Invalid enum value"):
        choices = "mixed or sequential" if key == "order" else "binary or fractional"
        problem = f"Give {choices}"
    problem = problem.replace(" | null", "")
    for term, words in _PLAIN_WORDS.items():
        problem = problem.replace(term, words)
    return f"{key + ': ' if key else ''}{problem.removesuffix('.')}."
