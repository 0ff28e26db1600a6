"""Turns a request's candidates and vectors into the policy's `Signals`."""

from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import InputError, RowError
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.signals import SCORE, SIMILARITY, VALUE
from streambandit.learning.state import Bytes, Floats, Ints, State, linked, scratch
from streambandit.limits import MAX_VECTOR_KEYS
from streambandit.model.batch import Batch, unpacked
from streambandit.model.features.candidates import Candidates, Described, described
from streambandit.model.features.checks import Features
from streambandit.model.features.vectors import (
    ArmVectors,
    as_array,
    is_vector,
    may_hold_vectors,
    standardised,
    with_lengths,
)

ON_OFFER = -1
"""In the place of one arm's slot."""


class OfferStore(State):
    """It is plain Python, and costs nothing to a request that has neither."""

    policy: Policy = linked()
    has_vectors: bool = scratch()

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy=policy)
        self.lengths: dict[str, int] = {}
        """Of each key's vectors. The first to come settles it."""
        self.slot_of: Callable[[str], int] = lambda arm: -1
        self._arm_vectors: dict[str, ArmVectors] = {}
        self._parsed = lru_cache(1)(_parsed)  # A reward mostly follows its choice.

    @kernel
    def check(self, context: Bytes, others: Bytes, arm_features: Bytes) -> None:
        """Refuse a vector of the wrong length. Call it before changing anything."""
        if len(others) or len(arm_features) or (self.has_vectors and len(context)):
            self.check_packed(context, others, arm_features)

    @kernel
    def admit(self, context: Bytes, others: Bytes) -> None:
        """Note the lengths of new keys' vectors."""
        if len(others) or len(context):
            self.admit_packed(context, others)

    @kernel
    def load(self, context: Bytes, others: Bytes, arm: int) -> None:
        """For one arm, or those ON_OFFER."""
        self.policy.signals.is_given = False
        if len(others) or (self.has_vectors and len(context)):
            self.load_packed(context, others, arm)

    @callback
    def check_packed(self, context: Bytes, others: Bytes, arm_features: Bytes) -> None:
        given = (_with_vectors(bytes(each)) for each in (context, others, arm_features))
        _check_lengths(dict(self.lengths), *given)

    def check_batch(self, batch: Batch) -> None:
        """As if each row were taken in turn."""
        has_features = batch.rows["context"].any() or batch.rows["others"].any()
        if has_features and may_hold_vectors(batch.text.data):
            lengths, columns = dict(self.lengths), map(batch.texts, ("context", "others"))
            for row, (context, others) in enumerate(zip(*map(unpacked, columns), strict=True)):
                try:
                    _check_lengths(lengths, context or {}, others or {}, {})
                except InputError as error:
                    raise RowError(row, error) from None

    @callback
    def admit_packed(self, context: Bytes, others: Bytes) -> None:
        candidates = _with_vectors(bytes(others)).get("candidates", {})
        self.note_lengths([_with_vectors(bytes(context)), *candidates.values()])

    def note_lengths(self, maps: Iterable[Features]) -> None:
        for features in maps:
            for key, value in features.items():
                if is_vector(value) and len(self.lengths) < MAX_VECTOR_KEYS:
                    self.lengths.setdefault(key, len(value))  # type: ignore[arg-type]
        self.has_vectors = bool(self.lengths)

    def restore(self, lengths: dict[str, int], by_arm: dict[str, Features]) -> None:
        self.lengths, self.has_vectors = lengths, bool(lengths)
        for name, features in by_arm.items() if lengths else ():
            if (slot := self.slot_of(name)) >= 0:
                self.describe_arm(slot, features)

    def describe_arm(self, arm: int, features: Features) -> None:
        """Give a slot these features' vectors, in place of any that it had."""
        vectors: dict[str, Any] = {key: each for key, each in features.items() if is_vector(each)}
        for key in (vectors.keys() & self.lengths.keys()) - self._arm_vectors.keys():
            self._arm_vectors[key] = ArmVectors(self.lengths[key])
        for key, table in self._arm_vectors.items():
            table.put(arm, vectors.get(key))

    @callback
    def load_packed(self, context: Bytes, others: Bytes, arm: int) -> None:
        policy, signals = self.policy, self.policy.signals
        queries, candidates, found = self._parsed(bytes(context), bytes(others))
        if not (found or queries.keys() & self._arm_vectors.keys()):
            return
        menu, rows = policy.menu, policy.arm_count + 1  # The last takes any arm not in service.
        if len(signals.opinions) < rows:
            signals.resize("signalled arm", rows)
        offered = menu.limited[: menu.limited_count] if menu.limited_count else menu.in_use()
        arms = offered if arm == ON_OFFER else np.array([arm])
        slots = np.array(list(map(self.slot_of, candidates)), np.int64)
        opinions, has_opinion = signals.opinions, signals.has_opinion
        opinions[arms] = signals.spans[arms] = has_opinion[:] = 0
        signals.has_candidates = bool(found)
        if found:
            signals.spans[slots], signals.codes, signals.values = found[1:]
            if found.scores is not None:
                opinions[arms, SCORE] = found.scores.min(axis=0) - [0.0, 1.0]
                opinions[slots, SCORE], has_opinion[SCORE] = found.scores, True
                signals.scores = found.scores[:, VALUE]
        for key, query in queries.items():
            similarities = self._similarities(key, query, arms, slots, candidates)
            if similarities is not None:
                opinions[arms, SIMILARITY] += similarities[0]
                earlier = np.resize(signals.products, len(sample := similarities[1]))
                signals.products = sample + earlier if has_opinion[SIMILARITY] else sample
                has_opinion[SIMILARITY] = True
        signals.is_given = signals.has_candidates or has_opinion[SIMILARITY]
        if signals.is_given:
            policy.widen_signals()

    def _similarities(
        self, key: str, query: Any, arms: Ints, slots: Ints, candidates: Candidates
    ) -> tuple[Floats, Floats] | None:
        """A candidate's own vector stands in for its arm's."""
        table = self._arm_vectors.get(key)
        found = table.similarities(arms, query) if table else None
        cells: list[Any] = [features.get(key) for features in candidates.values()]
        own = [at for at, each in enumerate(cells) if is_vector(each) and len(each) == len(query)]
        if own:
            products = (as_array([cells[at] for at in own]) @ query).astype(np.float64)
            found = (np.zeros((len(arms), 2)) if found is None else found[0]), products
            places = arms.searchsorted(slots[own]).clip(max=len(arms) - 1)
            is_wanted = arms[places] == slots[own]
            rows = np.c_[products, standardised(products, products)]
            found[0][places[is_wanted]] = rows[is_wanted]
        return found


def _with_vectors(packed: bytes) -> dict[str, Any]:
    """A packed map, unless it surely holds none."""
    return msgspec.msgpack.decode(packed) if may_hold_vectors(packed) else {}


def _check_lengths(
    lengths: dict[str, int], context: Features, others: dict[str, Any], by_arm: dict[str, Features]
) -> None:
    maps = {"arm_features": by_arm.values(), "context": [context]}
    for field, each in (maps | {"candidates": others.get("candidates", {}).values()}).items():
        try:
            with_lengths(lengths, each)
        except InputError as error:
            raise InputError(error.cause, error.cure, field=field) from None


def _parsed(context: bytes, others: bytes) -> tuple[dict[str, Any], Candidates, Described | None]:
    """The context's vectors, and the candidates."""
    queries = {k: as_array(v) for k, v in _with_vectors(context).items() if is_vector(v)}
    candidates = msgspec.msgpack.decode(others).get("candidates", {}) if others else {}
    return queries, candidates, described(candidates, queries) if candidates else None
