"""`State`: named numbers and arrays that Python and kernels share.

>>> class Totals(State):
...     total: float
...     pulls: Floats = array("arm")
>>> totals = Totals()
>>> totals.resize("arm", 2)
>>> totals.pulls[1] = totals.total = 3.0
>>> totals.pulls, totals.total
(array([0., 3.]), 3.0)
"""

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from streambandit.learning.jit.annotations import element_type, evaluated
from streambandit.learning.jit.binding import array_words, bind, words_for
from streambandit.learning.jit.calls import callback, entry_point, virtual_methods

Floats = NDArray[np.float64]
ShortFloats = NDArray[np.float32]
Ints = NDArray[np.int64]
ShortInts = NDArray[np.int32]
Bytes = NDArray[np.uint8]
Flags = NDArray[np.bool_]
CopyArray = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True)
class ArraySpec:
    axes: tuple[str | int, ...]
    fill: float
    dtype: DTypeLike | None
    scratch: bool
    shared: bool | str
    decays: bool


def array(
    *axes: str | int,
    fill: float = 0,
    dtype: DTypeLike | None = None,
    scratch: bool = False,
    shared: bool | str = False,
    decays: bool = False,
) -> Any:
    """Declare an array field. An axis is a fixed length or a name, such as "user" or "arm".

    Named axes start empty and grow by `State.resize`; a departed user's or retired arm's cells
    return to `fill`. A `scratch` array is not saved. A `shared` array is a sum over users, to
    which other partitions' sums are added: by its stored name, or by the name that `shared` gives.
    `decays` says that a half-life shrinks it.
    """
    return ArraySpec(axes, fill, dtype, scratch, shared, decays)


@dataclass(frozen=True)
class _Unsaved:
    default: float


def scratch(default: float = 0) -> Any:
    """Declare a number that is not saved."""
    return _Unsaved(default)


def linked() -> Any:
    """Declare a State that is not part of this one: it is not made, resized or saved with it."""
    return _Unsaved(0)


class State:
    """A structure that a kernel takes as one argument, and whose kernel methods it may call.

    Each annotated field is an int, a float, a bool, an `array(...)` or another State. Numbers
    start at their default or zero. Attributes that are not declared stay Python's alone.
    A part may be given to the constructor, and must be if it takes arguments or is `linked`.
    """

    section: ClassVar[str] = ""
    """If set, it is saved under this name, wherever it stands."""
    version: ClassVar[int] = 1
    """Of its section. See `upgraded`."""
    stored_names: ClassVar[dict[str, str]] = {}
    """The name that a renamed field is still saved under."""
    former_names: ClassVar[dict[str, str]] = {}
    """Fields and methods that had another name in an earlier release, which still works."""
    _kinds: ClassVar[dict[str, Any]] = {"_owner": int}
    _unsaved: ClassVar[frozenset[str]] = frozenset(["_owner"])
    _specs: ClassVar[dict[str, ArraySpec]] = {}
    _defaults: ClassVar[dict[str, Any]] = {}
    _offsets: ClassVar[dict[str, int]]
    _word_count: ClassVar[int]

    def __init_subclass__(cls) -> None:
        cls._kinds, cls._specs, cls._defaults = {**cls._kinds}, {**cls._specs}, {**cls._defaults}
        for name, kind in inspect.get_annotations(cls).items():
            if not str(kind).removeprefix("typing.").startswith("ClassVar"):
                cls._declare(name, evaluated(kind, cls.__module__), vars(cls).get(name, 0))
        cls._offsets, cls._word_count = {}, 0
        for name, kind in cls._kinds.items():
            cls._offsets[name] = cls._word_count
            setattr(cls, name, _field(name, kind, cls._word_count))
            cls._word_count += words_for(kind)
        for old, new in cls.former_names.items():
            if old in vars(cls):
                setattr(cls, new, vars(cls)[old])
            setattr(cls, old, _alias(new) if new in cls._kinds else getattr(cls, new))
        bind(cls)

    @classmethod
    def _declare(cls, name: str, kind: Any, default: Any) -> None:
        if isinstance(default, ArraySpec):
            dtype = default.dtype or element_type(kind)
            if dtype is None:
                raise TypeError(f"{cls.__name__}.{name} has no element type. Annotate it Floats.")
            cls._kinds[name] = (np.dtype(dtype), len(default.axes))
            cls._specs[name] = default
        else:
            if isinstance(default, _Unsaved):
                cls._unsaved, default = cls._unsaved | {name}, default.default
            cls._kinds[name], cls._defaults[name] = kind, default

    def __init__(self, **parts: "State") -> None:
        self._words = np.zeros(self._word_count, np.int64)
        memory = self._words.data.cast("B")
        self._ints, self._floats = memory.cast("q"), memory.cast("d")
        self._address = self._words.ctypes.data
        self._owner = id(self)  # For kernels to call back.
        for name, spec in self._specs.items():
            shape = [axis if isinstance(axis, int) else 0 for axis in spec.axes]
            if any(shape):
                setattr(self, name, np.full(shape, spec.fill, self._kinds[name][0]))
            else:  # Its words are already zero, and a batch should be cheap to make.
                vars(self)[name] = np.empty(shape, self._kinds[name][0])
        for name, default in self._defaults.items():
            kind = self._kinds[name]
            if name in parts or (issubclass(kind, State) and name not in self._unsaved):
                setattr(self, name, parts[name] if name in parts else kind())
            elif default:
                setattr(self, name, default)

    def __reduce__(self) -> Any:
        raise TypeError("A State holds addresses and cannot be pickled. Use Bandit.save.")

    def connect(self, inputs: Mapping[str, "State"]) -> None:
        """Give it, and the states inside it, those of `inputs` that they declare `linked`."""
        for _, part in self.parts():
            for name in part._unsaved & inputs.keys():
                setattr(part, name, inputs[name])

    def upgraded(self, fields: dict[str, Any], version: int) -> dict[str, Any]:
        """The numbers and arrays of an earlier `version` of its section, as this one has them."""
        return fields

    def copy(self, copy_array: CopyArray = np.copy) -> Self:
        """Its declared fields, at any depth, but no other attribute. Linked states are shared."""
        copy = object.__new__(type(self))
        fields = {name: vars(self)[name] for name in self._kinds if name in vars(self)}
        State.__init__(copy, **{n: each for n, each in fields.items() if isinstance(each, State)})
        copy._words[:], copy._owner = self._words, id(copy)
        for name, value in fields.items():
            if name in self._specs:
                setattr(copy, name, copy_array(value))
            elif name not in self._unsaved:
                setattr(copy, name, value.copy(copy_array))
        return copy

    def parts(self, prefix: str = "") -> Iterator[tuple[str, "State"]]:
        """This state and those inside it, each with the dotted prefix of its stored names."""
        prefix = f"{self.section}." if self.section else prefix
        yield prefix, self
        for name in self._defaults:
            if name not in self._unsaved and isinstance(part := getattr(self, name), State):
                yield from part.parts(f"{prefix}{self.stored_names.get(name, name)}.")

    def fields(self) -> dict[str, tuple["State", str]]:
        """The owner and the attribute of every array and saved number, by stored name."""
        return {
            prefix + part.stored_names.get(name, name): (part, name)
            for prefix, part in self.parts()
            for name, kind in part._kinds.items()
            if name in part._specs or (kind in (int, float, bool) and name not in part._unsaved)
        }

    def arrays(self) -> Iterator[tuple[str, ArraySpec, NDArray[Any]]]:
        """Every array field, at any depth, by stored name."""
        for prefix, part in self.parts():
            for name, spec in part._specs.items():
                yield prefix + part.stored_names.get(name, name), spec, getattr(part, name)

    def numbers(self) -> dict[str, int | float | bool]:
        """Every saved number, at any depth, by stored name."""
        fields = self.fields().items()
        return {key: getattr(part, name) for key, (part, name) in fields if name not in part._specs}

    def assign(self, values: Mapping[str, Any]) -> None:
        """Set fields, at any depth, by their stored names."""
        fields = self.fields()
        for key, value in values.items():
            setattr(*fields[key], value)

    def resize(self, axis: str, length: int) -> None:
        """Give every array that has this axis the new length, and keep what fits."""
        for _, part in self.parts():
            for name, spec in part._specs.items():
                if axis in spec.axes:
                    lengths = zip(spec.axes, getattr(part, name).shape, strict=True)
                    part._reshape(name, [length if a == axis else n for a, n in lengths])

    def _reshape(self, name: str, shape: list[int]) -> None:
        if list(vars(self)[name].shape) == shape:
            return
        fill, values = self._specs[name].fill, vars(self).pop(name)
        try:
            if not fill and list(values.shape[1:]) == shape[1:]:
                # In place, since a copy would for a moment double the largest arrays' memory.
                # numpy refuses if anyone else holds the array.
                with contextlib.suppress(ValueError):
                    values.resize(shape)
            if list(values.shape) != shape:
                kept = tuple(map(slice, map(min, shape, values.shape)))
                copy = np.full(shape, fill, values.dtype) if fill else np.zeros(shape, values.dtype)
                copy[kept] = values[kept]
                values = copy
        finally:
            setattr(self, name, values)

    def clear(self, axis: str, slots: Ints) -> None:
        """Return these slots of an axis to their fill."""
        for _, part in self.parts():
            part._clear_own(axis, slots)

    def _clear_own(self, axis: str, slots: Ints) -> None:
        for name, spec in self._specs.items():
            for place in (place for place, each in enumerate(spec.axes) if each == axis):
                np.moveaxis(getattr(self, name), place, 0)[slots] = spec.fill


def _field(name: str, kind: Any, offset: int) -> Any:
    if kind in (int, float, bool):
        return _number_field(kind, offset)
    return (_ArrayField if isinstance(kind, tuple) else _StateField)(name, kind, offset)


def _alias(name: str) -> property:
    return property(attrgetter(name), lambda state, value: setattr(state, name, value))


def _number_field(kind: type, offset: int) -> property:
    if kind is float:
        return property(
            lambda state: state._floats[offset],
            lambda state, value: state._floats.__setitem__(offset, value),
        )
    return property(
        lambda state: kind(state._ints[offset]),
        lambda state, value: state._ints.__setitem__(offset, int(value)),
    )


@dataclass(frozen=True)
class _StateField:
    """Python keeps the object, and kernels get its address. Reading is a plain attribute read."""

    name: str
    kind: Any
    offset: int

    def __set__(self, state: State, value: Any) -> None:
        is_polymorphic = hasattr(self.kind, "entry_points") and isinstance(value, self.kind)
        if type(value) is not self.kind and not is_polymorphic:
            raise TypeError(f"{self.name} must be exactly a {self.kind.__name__}")
        state._ints[self.offset] = value._address
        vars(state)[self.name] = value


class _ArrayField(_StateField):
    def __set__(self, state: State, value: Any) -> None:
        dtype, axes = self.kind
        values = np.ascontiguousarray(value, dtype)
        if values.ndim != axes:
            raise TypeError(f"{self.name} has {axes} axes")
        if not values.flags.behaved:
            values = values.copy()
        for offset, word in enumerate(array_words(values), self.offset):
            state._ints[offset] = word
        vars(state)[self.name] = values


class Dispatching(State):
    """A State with `@virtual` methods. Each is compiled when first called, and so never if not."""

    entry_points: Ints = array(8, scratch=True)

    @callback
    def link(self, number: int) -> int:
        return entry_point(self, number)

    def link_all(self) -> None:
        """Compile them now, and those of the states inside it."""
        for part in (part for _, part in self.parts() if isinstance(part, Dispatching)):
            for number in range(len(virtual_methods(type(part)))):
                part.entry_points[number] = part.link(number)
