"""The files of one log: named one by one, by a pattern, or as a folder that a warehouse wrote."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from streambandit.errors import InputError
from streambandit.logs.text.source import open_source

_PACKED_NOTHING_BYTES = 300
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_TABLE_MARKS = {"Delta Lake": "_delta_log", "Hudi": ".hoodie", "Iceberg": "metadata/*.avro"}
_MANIFEST = re.compile(r"manifest(\.json)?|.*[._]manifest", re.IGNORECASE)


class File(NamedTuple):
    path: str
    partition: dict[str, str]
    """The columns that its folders' names hold, as in `day=2025-12-20`."""


def is_files(source: Any) -> bool:
    paths = source if isinstance(source, list | tuple) and source else [source]
    return all(isinstance(each, str | os.PathLike) for each in paths)


def files_of(source: Any) -> list[File]:
    """`source` is a path, or a list of them."""
    found: dict[str, File] = {}
    names = source if isinstance(source, list | tuple) else [source]
    for name in map(os.fspath, names):
        for file in _named_by(name, is_alone=len(names) == 1):
            if found.setdefault(os.path.realpath(file.path), file) is not file:
                raise InputError(f"{file.path} is given twice.", "Give each file once.")
    if not found:
        raise InputError(f"{names[0]} has no file to read.", "Check the path.")
    if [*map(os.fspath, names)] != [file.path for file in found.values()][:1]:  # Not one by name.
        _check_is_plain({folder for file in found.values() for folder in Path(file.path).parents})
    return list(found.values())


def paths_in(sources: Iterable[Any]) -> list[str]:
    """Of those that are given."""
    return [file.path for source in sources if source for file in files_of(source)]


def check_apart(impressions: list[File], rewards: list[File]) -> None:
    """After `--rewards clicks-*.csv`, the shell passes all files but the first as impressions."""

    def family(file: File) -> str:
        path = Path(file.path).resolve()
        return str(path.with_name(re.sub(r"\d+", "0", path.name)))

    own = os.path.realpath(rewards[0].path)
    for file in impressions:
        is_stray = len(impressions) > len(rewards) == 1 and family(file) == family(rewards[0])
        if is_stray or os.path.realpath(file.path) == own:
            raise InputError(
                f"{file.path} is given as impressions, but seems to hold rewards.",
                "Give --rewards its own file, a folder, or a pattern in quotes.",
            )


def _named_by(name: str, is_alone: bool) -> Iterator[File]:
    """One of several may come from a pattern that the shell has expanded."""
    path = Path(name)
    if name not in ("-", "") and path.is_dir():
        for entry in _entries_of(path) if is_alone or not _is_marker(path) else ():
            yield from _named_by(str(entry), is_alone=False)
    elif not path.exists() and (matches := sorted(glob.glob(name, recursive=True))):  # noqa: PTH207
        for match in matches:
            yield from _named_by(match, is_alone=False)
    elif is_alone:
        yield File(name, {})
    elif not (_is_marker(path) or "_temporary" in path.parts or _is_empty(path)):
        yield File(name, _partition_of(path.parent))


def _entries_of(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.", "Check its rights.") from None


def _is_marker(path: Path) -> bool:
    """Exports leave such as `_SUCCESS`."""
    is_hidden = path.name.startswith((".", "_")) and path.name != ".." and "=" not in path.name
    return is_hidden or bool(_MANIFEST.fullmatch(path.name))


def _is_empty(path: Path) -> bool:
    if not (path.is_file() and path.stat().st_size < _PACKED_NOTHING_BYTES):
        return False
    with open_source(path) as source:
        return not source.start


def _check_is_plain(folders: Iterable[Path]) -> None:
    for folder, (kind, mark) in product(folders, _TABLE_MARKS.items()):
        if any(folder.glob(mark)):
            raise InputError(
                f"{folder} is a {kind} table, whose files may hold rows that were deleted.",
                "Export it as plain Parquet.",
            )


def _partition_of(folder: Path) -> dict[str, str]:
    pairs = (map(unquote, part.split("=", 1)) for part in folder.parts if "=" in part[1:])
    return {name: "" if value == _HIVE_NULL else value for name, value in pairs}
