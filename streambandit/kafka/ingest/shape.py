"""The fast way to read JSON: only the wanted paths, and no dictionary for each object."""

from collections.abc import Collection
from operator import attrgetter
from typing import Any

import msgspec


class Shape:
    """`decode` refuses whatever `nested.value_at` might read otherwise, and Connect's envelope.

    >>> shape = Shape(["a.b", "c"])
    >>> record = shape.decode(b'{"a": {"b": 1, "x": 2}}')
    >>> shape.getters["a.b"](record), shape.getters["c"](record)
    (1, None)
    """

    def __init__(self, paths: Collection[str]) -> None:
        self._names: dict[str, str] = {}
        if any(path.partition(".")[0] == "payload" for path in paths):
            raise ValueError("The envelope has that key too.")
        self.decode = msgspec.json.Decoder(self._type_of(paths, refused=["payload"])).decode
        self.getters = {p: attrgetter(".".join(map(self._name, p.split(".")))) for p in paths}

    def _name(self, key: str) -> str:
        """A key need not be an identifier."""
        return self._names.setdefault(key, f"key{len(self._names)}")

    def _type_of(self, paths: Collection[str], refused: Collection[str] = ()) -> Any:
        inner: dict[str, list[str]] = {}
        for head, dot, rest in (path.partition(".") for path in paths):
            inner.setdefault(head, []).extend([rest] * len(dot))
        fields: dict[str, tuple[Any, Any]] = dict.fromkeys(paths, (Any, None))
        for head in (head for head, rests in inner.items() if rests):
            if head in paths:
                raise ValueError(f"{head} is wanted both whole and in parts.")
            fields[head] = (kind := self._type_of(inner[head])), kind()
        fields |= dict.fromkeys([*refused, *(path for path in paths if "." in path)], (None, None))
        return msgspec.defstruct(
            "Shape",
            [(self._name(key), *field) for key, field in fields.items()],
            rename={self._name(key): key for key in fields},
            frozen=True,
            gc=False,
        )
