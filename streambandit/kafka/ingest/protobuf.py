"""Protobuf messages as objects, by a registry's schemas and with no generated code."""

import base64
import binascii
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC
from importlib import import_module
from pathlib import Path
from typing import Any

from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.json_format import MessageToDict
from google.protobuf.message_factory import GetMessageClass

_WELL_KNOWN = re.compile(r"(google/(?:protobuf|type)|confluent(?:/types?)?)/\w+\.proto")
_IMPORT = re.compile(r"""\bimport\s+(?:public\s+|weak\s+)?["']([^"']+)["']""")
_MAIN = "record.schema.proto"


def reader(text: str, references: Mapping[str, str]) -> Callable[[bytes], Any]:
    files: dict[str, Any] = {}
    for name, each in (*references.items(), (_MAIN, text)):
        if not _WELL_KNOWN.fullmatch(name):
            _add(files, name, each)
    pool = DescriptorPool()
    for file in files.values():
        pool.Add(file)
    main, classes = files[_MAIN], dict[tuple[int, ...], Any]()

    def read(payload: bytes) -> Any:
        path, start = _message_path(payload)
        if path not in classes:
            names, nested = [main.package], main.message_type
            for index in path:
                names, nested = [*names, nested[index].name], nested[index].nested_type
            classes[path] = GetMessageClass(
                pool.FindMessageTypeByName(".".join(filter(None, names)))
            )
        return _plain(classes[path].FromString(payload[start:]))

    return read


def _add(files: dict[str, Any], name: str, text: str) -> None:
    """`text` is a descriptor in base64, or the source."""
    file = None
    with suppress(binascii.Error, ValueError):
        file = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    for needed in file.dependency if file else _IMPORT.findall(text):
        _add_well_known(files, needed)
    files[name] = file = file or _compiled(text, files)
    file.name = name


def _add_well_known(files: dict[str, Any], name: str) -> None:
    if name not in files and _WELL_KNOWN.fullmatch(name):
        package = "confluent_kafka.schema_registry." * name.startswith("confluent")
        module = import_module(f"{package}{name.removesuffix('.proto').replace('/', '.')}_pb2")
        file = FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        for needed in file.dependency:
            _add_well_known(files, needed)
        files[name] = file


def _compiled(text: str, files: Mapping[str, Any]) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, _MAIN).write_text(text, encoding="utf-8")
        Path(folder, "known").write_bytes(
            FileDescriptorSet(file=files.values()).SerializeToString()
        )
        flags = ["-I.", "--descriptor_set_in=known", "--descriptor_set_out=out", _MAIN]
        command = [sys.executable, "-m", "grpc_tools.protoc", *flags]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode and _MAIN not in done.stderr:
            raise OSError(f"protoc ended with {done.returncode}: {done.stderr[-200:]}")
        if done.returncode:
            raise ValueError(done.stderr.replace(_MAIN, "line").partition("\n")[0])
        return FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]


def _message_path(payload: bytes) -> tuple[tuple[int, ...], int]:
    """Which of the schema's messages it is, and where it starts. A count and the indices lead it,
    as zigzag varints."""
    numbers: list[int] = []
    at = number = shift = 0
    while not numbers or len(numbers) <= numbers[0]:
        number, shift, at = number | (payload[at] & 0x7F) << shift, shift + 7, at + 1
        if payload[at - 1] < 0x80:
            numbers, number, shift = [*numbers, number >> 1], 0, 0
    return tuple(numbers[1:]) or (0,), at


def _plain(message: Any) -> Any:
    """Unlike Protobuf's JSON, it keeps fields' names, 64-bit numbers, and default values."""
    kind = message.DESCRIPTOR
    if kind.full_name == "google.protobuf.Timestamp":
        return message.ToDatetime(UTC)
    if kind.file.name == "google/protobuf/wrappers.proto":
        return message.value
    if kind.file.name == "google/protobuf/struct.proto":
        return MessageToDict(message)
    given = (each for each in kind.fields if not each.has_presence or message.HasField(each.name))
    return {each.name: _field(each, getattr(message, each.name)) for each in given}


def _field(field: Any, value: Any) -> Any:
    if not field.is_repeated:
        return _single(field, value)
    if field.message_type and field.message_type.GetOptions().map_entry:
        of_values = field.message_type.fields_by_name["value"]
        return {str(key): _single(of_values, each) for key, each in value.items()}
    return [_single(field, each) for each in value]


def _single(field: Any, value: Any) -> Any:
    if field.enum_type and value in field.enum_type.values_by_number:
        return field.enum_type.values_by_number[value].name
    return _plain(value) if field.message_type else value
