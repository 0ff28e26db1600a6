"""A schema registry that speaks Confluent's API. It needs the extra `[registry]`."""

import io
import json
import math
import re
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NoReturn

import fastavro
from confluent_kafka.schema_registry import SchemaRegistryClient, SchemaRegistryError

from streambandit.errors import InputError
from streambandit.kafka.clients.interface import REQUEST_SECONDS
from streambandit.kafka.errors import RefusedError, RegistryError
from streambandit.kafka.ingest import protobuf
from streambandit.kafka.ingest.formats import Decode
from streambandit.stream.decoding import decode_object

_NO_SUCH_SCHEMA, _LARGEST_ID = 40403, 2**31 - 1
_UNKNOWN_SECONDS, _MOST_UNKNOWN = 5.0, 1000
"""For so long, and for so many ids, it is remembered that the registry has no such schema."""
_SERIALIZED = "serialized"
"""Asks for Protobuf as descriptors. A registry may give the source text all the same."""


class Registry:
    """Each record is read by the schema that it was written with, so schemas may evolve."""

    def __init__(self, url: str, settings: Mapping[str, object]) -> None:
        """`settings` are those of Confluent's client."""
        self.url = re.sub(r"//[^/,]*@", "//", url)
        if "@" in self.url:
            cure = "Give it with --schema-registry-user, or write its / and , as %2F and %2C."
            raise InputError("The login in --schema-registry cannot be told from its host.", cure)
        self._decoders: dict[int, Decode] = {}
        self._unknown: dict[int, float] = {}
        fixed = {"url": url, "timeout": REQUEST_SECONDS, "max.retries": 0}
        try:
            self._client = SchemaRegistryClient({**fixed, **settings})
        except (ValueError, OSError) as error:
            reason = re.sub(r"[^/\s]*@", "", str(error))
            cure = "Give a URL such as https://HOST:8081, one login, and PEM files for TLS."
            raise InputError(f"--schema-registry cannot be used ({reason}).", cure) from None

    def close(self) -> None:
        self._client.close()

    def decoder(self, number: int) -> Decode:
        """An `InputError` is the record's fault. After a `RegistryError`, ask again."""
        if number not in self._decoders:
            if not (schema := self._find(number)):
                raise InputError(
                    f"the record has schema {number}, which {self.url} does not know.",
                    "Check that its producer uses that registry.",
                )
            self._decoders[number] = self._decoder_of(number, schema)
        return self._decoders[number]

    def _find(self, number: int) -> Any:
        if number > _LARGEST_ID or time.monotonic() < self._unknown.get(number, -math.inf):
            return None
        if schema := self._ask(partial(self._client.get_schema, number, fmt=_SERIALIZED)):
            return schema
        if len(self._unknown) >= _MOST_UNKNOWN:
            self._unknown.clear()
        self._unknown[number] = time.monotonic() + _UNKNOWN_SECONDS
        return None

    def _ask(self, request: Callable[[], Any]) -> Any:
        """None only if the registry itself says so: a wrong URL must not reject every record."""
        try:
            return request()
        except SchemaRegistryError as error:
            if error.error_code in range(_NO_SUCH_SCHEMA - 2, _NO_SUCH_SCHEMA + 1):
                return None
            cause = f"The schema registry at {self.url} answered {error.http_status_code}."
            if error.http_status_code in (401, 403):
                cure = "Check --schema-registry-user and its password, and that it may read."
                raise RefusedError(cause, cure) from None
            raise RegistryError(cause, "Check the URL, and that the registry is well.") from None
        except Exception as error:  # Its HTTP library's, or a reply that is not a schema.
            cause = f"The schema registry at {self.url} does not answer ({error})."
            raise RegistryError(cause, "Check the URL, and any --schema-registry-ca.") from None

    def _references(self, schema: Any, found: dict[str, str]) -> dict[str, str]:
        """Their texts by name, each after those that it needs."""
        for each in schema.references or ():
            if each.name not in found:
                found[each.name] = ""
                ask = partial(
                    self._client.get_version, each.subject, each.version, True, _SERIALIZED
                )
                version = self._ask(ask)
                if version:
                    self._references(version.schema, found)
                del found[each.name]
                found |= {each.name: version.schema.schema_str} if version else {}
        return found

    def _decoder_of(self, number: int, schema: Any) -> Decode:
        kind, text = str(schema.schema_type or "AVRO").upper(), schema.schema_str
        if kind == "JSON":
            return decode_object
        references = self._references(schema, {})
        try:
            read = (protobuf.reader if kind == "PROTOBUF" else _avro_reader)(text, references)
        except OSError as error:  # This machine's fault, and not the record's.
            cause = f"Schema {number} could not be compiled ({error})."
            raise RegistryError(cause, "Check that TMPDIR can be written to.") from None
        except Exception as error:  # Neither library has one kind of error.
            reason = str(error).strip()[:300]
            return partial(_refuse, f"the record's schema {number} cannot be read ({reason}).")

        def decode(payload: bytes) -> dict[str, Any]:
            with suppress(Exception):
                if isinstance(found := read(payload), dict):
                    return found
            return _refuse(f"the record is not an object that fits its schema, {number}.", payload)

        return decode


def _refuse(cause: str, payload: bytes) -> NoReturn:
    raise InputError(cause, "Check its producer, and that both use one registry.")


def _avro_reader(text: str, references: Mapping[str, str]) -> Callable[[bytes], Any]:
    named: dict[str, Any] = {}
    known = {name: fastavro.parse_schema(json.loads(t), named) for name, t in references.items()}
    # A topic of several types has a union of references, whose bare names fastavro would not find.
    members = given if isinstance(given := json.loads(text), list) else [given]
    members = [known.get(each, each) if isinstance(each, str) else each for each in members]
    schema = fastavro.parse_schema(members if isinstance(given, list) else members[0], named)

    def read(payload: bytes) -> Any:
        found = fastavro.schemaless_reader(stream := io.BytesIO(payload), schema)
        return found if stream.tell() == len(payload) else None

    return read
