"""The files of one log: named one by one, by a pattern, or as a folder that a warehouse wrote."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from streambandit.errors import InputError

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
    return list(found.values())


def paths_in(sources: Iterable[Any]) -> list[str]:
    """Of those that are given."""
    return [file.path for source in sources if source for file in files_of(source)]


def check_apart(impressions: list[File], rewards: list[File]) -> None:
    """After `--rewards clicks-*.csv`, the shell passes all files but the first as impressions."""

    def family(file: File) -> str:
        return re.sub(r"\d+", "0", os.path.realpath(file.path))

    families, own = set(map(family, rewards)), os.path.realpath(rewards[0].path)
    for file in impressions:
        is_stray = len(impressions) > 1 and family(file) in families
        if is_stray or os.path.realpath(file.path) == own:
            raise InputError(
                f"{file.path} is given as impressions, but seems to hold rewards.",
                "Give --rewards its own file, a folder, or a pattern in quotes.",
            )


def _named_by(name: str, is_alone: bool) -> Iterator[File]:
    path = Path(name)
    if name not in ("-", "") and path.is_dir():
        yield from _in_folder(path)
    elif not path.exists() and (matches := sorted(glob.glob(name, recursive=True))):  # noqa: PTH207
        for match in matches:
            yield from _named_by(match, is_alone=False)
    else:  # One of several may come from a pattern that the shell has expanded.
        yield from [File(name, {})] if is_alone else _data_file(path)


def _in_folder(folder: Path) -> Iterator[File]:
    for kind, mark in _TABLE_MARKS.items():
        if any(folder.glob(mark)):
            raise InputError(
                f"{folder} is a {kind} table, whose files may hold rows that were deleted.",
                "Export it as plain Parquet.",
            )
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"Cannot read {folder}: {error.strerror}.", "Check its rights.") from None
    for entry in entries:
        if not entry.is_dir():
            yield from _data_file(entry)
        elif not entry.name.startswith((".", "_")) or "=" in entry.name:
            yield from _in_folder(entry)


def _data_file(path: Path) -> Iterator[File]:
    """Unless it is empty, or one of the markers that exports leave, such as `_SUCCESS`."""
    is_marker = path.name.startswith((".", "_")) or _MANIFEST.fullmatch(path.name)
    if not (is_marker or (path.is_file() and not path.stat().st_size)):
        yield File(str(path), _partition_of(path.parent))


def _partition_of(folder: Path) -> dict[str, str]:
    pairs = (map(unquote, part.split("=", 1)) for part in folder.parts if "=" in part[1:])
    return {name: "" if value == _HIVE_NULL else value for name, value in pairs}
