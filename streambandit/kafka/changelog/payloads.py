"""The format of the state and sums topics: payloads of any size, cut into small records."""

import zlib
from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import msgspec
import pyarrow

from streambandit.errors import StateError
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.errors import LostStateError

FORMAT_VERSION = 3
CHUNK_BYTES = 512 * 1024

Kind = Literal["manifest", "snapshot", "journal", "arms", "overview", "sums"]


class Payload(NamedTuple):
    kind: Kind
    serial: int
    body: bytes
    offset: int
    """Of its first record."""


class _Versioned(msgspec.Struct):
    version: int


class _Chunk(_Versioned):
    kind: Kind
    serial: int
    index: int
    count: int
    body_bytes: int
    checksum: int
    """CRC-32 of all the payload's chunks together."""
    data: bytes


def pack(kind: Kind, serial: int, body: bytes) -> list[tuple[bytes, bytes]]:
    """The keys and values of a payload's records."""
    data = pyarrow.Codec("zstd", compression_level=1).compress(body, asbytes=True)
    starts, checksum = range(0, len(data), CHUNK_BYTES), zlib.crc32(data)
    shared = {"count": len(starts), "body_bytes": len(body), "checksum": checksum}
    chunks = (
        _Chunk(FORMAT_VERSION, kind, serial, index, data=data[at : at + CHUNK_BYTES], **shared)
        for index, at in enumerate(starts)
    )
    return [(kind.encode(), msgspec.msgpack.encode(chunk)) for chunk in chunks]


class Assembler:
    """Assembles one partition's payloads. Kinds may interleave; an unfinished one is dropped."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._unfinished: dict[Kind, tuple[int, list[_Chunk]]] = {}

    def feed(self, records: Iterable[Record]) -> Iterator[Payload]:
        for record in records:
            chunk = self._decode(record)
            if chunk.index == 0:
                self._unfinished[chunk.kind] = (record.offset, [])
            offset, chunks = self._unfinished.pop(chunk.kind, (0, []))
            if chunk.index != len(chunks) or (chunks and chunks[0].serial != chunk.serial):
                continue
            chunks.append(chunk)
            if len(chunks) == chunk.count:
                yield Payload(chunk.kind, chunk.serial, self._unpack(chunks, offset), offset)
            else:
                self._unfinished[chunk.kind] = (offset, chunks)

    def _decode(self, record: Record) -> _Chunk:
        value = record.value or b""
        try:
            version = msgspec.msgpack.decode(value, type=_Versioned).version
            if version <= FORMAT_VERSION:
                return msgspec.msgpack.decode(value, type=_Chunk)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            raise self._damaged(record.offset) from None
        raise StateError(
            f"{self._source} has format version {version}, and this streambandit reads up to "
            f"{FORMAT_VERSION}.",
            "Upgrade streambandit.",
        )

    def _unpack(self, chunks: list[_Chunk], offset: int) -> bytes:
        data = b"".join(chunk.data for chunk in chunks)
        if zlib.crc32(data) != chunks[0].checksum:
            raise self._damaged(offset)
        body: bytes = pyarrow.Codec("zstd").decompress(data, chunks[0].body_bytes, asbytes=True)
        return body

    def _damaged(self, offset: int) -> LostStateError:
        return LostStateError(
            f"{self._source}, offset {offset}: the record is damaged, or streambandit did not "
            "write it. Check --topics. If that is right, the state is lost."
        )
