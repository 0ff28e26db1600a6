"""The compiled side of `Bandit`'s calls: single visits, and batches of them."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import InputError, RowError
from streambandit.learning.jit.calls import bytes_of, utf8_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, Ints, array
from streambandit.limits import MAX_ARMS, MAX_ID_CHARACTERS
from streambandit.model.arguments import (
    as_list,
    checked_exclusion,
    checked_name,
    checked_offer,
    checked_position,
    checked_reward,
    checked_user,
)
from streambandit.model.arms import ArmStore
from streambandit.model.batch import Request, Row, request_in, texts_of, visit_of
from streambandit.model.driver import Driver, Handler
from streambandit.model.features.candidates import Candidates, checked_candidates
from streambandit.model.features.checks import context_rows, packed_context
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.spans import Texts, text_at
from streambandit.settings import UNIT_RANGE, scaled

Column = Iterable[Any]
"""A list, an array, a generator or a table of one column."""
UNCHECKED = -1
"""In the place of a result: nothing was done, because the arguments need Python's checks."""


@kernel
def decide_one(
    driver: Driver,
    user: object,
    arms: bytes,
    exclude: bytes,
    context: bytes,
    others: bytes,
    is_checked: bool,
) -> tuple[int, float, int]:
    seen, more = bytes_of(context), bytes_of(others)
    request = Request(utf8_of(user), bytes_of(arms), bytes_of(exclude), seen, more, 0)
    driver.offers.check(seen, more, seen[:0])
    if not (is_checked or 0 < len(request.user) <= MAX_ID_CHARACTERS):
        return UNCHECKED, 0.0, 0
    if not (driver.arms.ids.count and driver.arms.offer_known(request.arms)):
        return UNCHECKED, 0.0, 0
    if driver.arms.restricts(request.exclude):
        driver.check_request(request, request.arms[:0])
        driver.arms.offer_known(request.arms)
    driver.admit(seen, more)
    driver.arms.touch_offered()
    decision = driver.decide_as_offered(request)
    driver.note_shown(request.user, decision[0])
    driver.policy.unanswered.note_choice(decision[0])
    return decision


@kernel
def learn_one(
    driver: Driver,
    user: object,
    arm: object,
    reward: float,
    context: bytes,
    others: bytes,
    checked: int,
) -> int:
    """`checked` counts the arguments that Python has checked: the user, and then the arm."""
    name, slot = utf8_of(user), driver.arms.ids.find(utf8_of(arm))
    if not (checked or 0 < len(name) <= MAX_ID_CHARACTERS) or (slot == ABSENT and checked < 2):
        return UNCHECKED
    if slot == ABSENT:
        driver.check_arms(name[:0], utf8_of(arm))
    visit = visit_of(name, bytes_of(context), bytes_of(others))
    driver.offers.check(visit.context, visit.others, name[:0])
    driver.admit(visit.context, visit.others)
    slot = driver.arms.admit_shown(utf8_of(arm)) if slot == ABSENT else slot
    driver.learn_in_slot(visit, slot, reward, 0)
    return 0


class Choosing(Handler):
    arms: Ints = array("row")
    probabilities: Floats = array("row")
    clusters: Ints = array("row")

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        at, request = driver.row, request_in(row, text)
        driver.admit_features(row, text)
        self.arms[at], self.probabilities[at], self.clusters[at] = driver.decide(request)
        driver.note_shown(request.user, self.arms[at])
        driver.policy.unanswered.note_choice(self.arms[at])
        for arm in driver.ranker.arms[: driver.ranker.length if request.positions else 0]:
            driver.note_shown(request.user, arm)


class Learning(Handler):
    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        driver.admit_features(row, text)
        driver.learn(request_in(row, text), text_at(text, row.arm), row.reward, int(row.position))


def name_column(kind: str, names: list[Any]) -> Texts:
    """Checked users or arms."""
    with suppress(TypeError, UnicodeError):
        "".join(names)  # The quickest check that all are text.
        texts = texts_of(names)
        if not names or 0 < (lengths := texts.lengths).min() <= lengths.max() <= MAX_ID_CHARACTERS:
            return texts
    check = checked_user if kind == "user" else partial(checked_name, kind)
    with suppress(InputError, TypeError):
        return texts_of(list(map(lru_cache(None, typed=True)(check), names)))
    return texts_of(each_checked(check, names))


def reward_column(rewards: Column, reward_range: tuple[float, float]) -> Floats:
    """Checked rewards, from 0 to 1."""
    is_flat = isinstance(rewards, np.ndarray) and rewards.ndim == 1
    listed: Any = rewards if is_flat else as_list("rewards", rewards)
    (low, high), values = reward_range, np.empty(0, object)
    with suppress(ValueError):
        values = np.asarray(listed)
    if (
        values.ndim != 1
        or values.dtype.kind not in "biuf"
        or not ((values >= low) & (values <= high)).all()
    ):
        check = partial(checked_reward, reward_range=reward_range)
        values = np.array(each_checked(check, as_list("rewards", listed)))
    return values if reward_range == UNIT_RANGE else scaled(values.astype(np.float64), reward_range)


def position_column(positions: Column | None, visits: int) -> list[int] | None:
    if positions is None:
        return None
    checked = each_checked(partial(checked_position, "position"), as_list("positions", positions))
    check_lengths(users=visits, positions=len(checked))
    return checked


def context_column(contexts: Any, visits: int) -> Texts | None:
    if contexts is None:
        return None
    packed = each_checked(packed_context, context_rows(contexts))
    check_lengths(users=visits, contexts=len(packed))
    return texts_of([msgspec.Raw(each) if each else None for each in packed])


def candidates_by_row(candidates: Any, visits: int) -> list[Candidates | None]:
    """One map for all visits, or one for each."""
    if isinstance(candidates, Mapping):
        return [checked_candidates(candidates)] * visits
    checked = each_checked(checked_candidates, as_list("candidates", candidates))
    check_lengths(users=visits, maps_of_candidates=len(checked))
    return checked


def others_column(by_row: list[Candidates | None]) -> Texts:
    return texts_of([each and {"candidates": each} for each in by_row])


def with_candidates(arms: Any, candidates: Any) -> tuple[Any, bytes]:
    """The arms on offer, which are the candidates unless given, and a request's `others`."""
    if (checked := checked_candidates(candidates)) is None:
        return arms, b""
    return list(checked) if arms is None else arms, msgspec.msgpack.encode({"candidates": checked})


def exclusions_by_row(exclude: Column, offers: list[list[str] | None], store: ArmStore) -> Texts:
    """A list for each visit, of which none leaves no arm."""
    added = set[str]()

    def check(row: tuple[Any, list[str] | None]) -> list[str] | None:
        names = checked_exclusion(row[0])
        added.update(row[1] or ())
        barred = set(names or ())
        offered = row[1] or chain(store.slots, added)
        if (names or store.blocked) and all(a in barred or a in store.blocked for a in offered):
            store.refuse_exclusion()
        return names

    listed = as_list("exclude", exclude)
    listed = listed if _has_a_list_for_each(listed) else [listed] * len(offers)
    check_lengths(users=len(offers), lists_to_exclude=len(listed))
    return texts_of(each_checked(check, zip(listed, offers, strict=True)))


def _has_a_list_for_each(arms: Any) -> bool:
    return any(np.iterable(each) and not isinstance(each, str | bytes) for each in arms)


def offers_by_row(arms: Column | None, visits: int) -> list[list[str] | None]:
    """One checked list for all visits, or one for each."""
    if arms is None:
        return [None]
    if not (isinstance(arms, np.ndarray) and arms.ndim == 2):
        arms = as_list("arms", arms)
    if not _has_a_list_for_each(arms):
        return [checked_offer(arms)]
    offers = each_checked(lambda offer: None if offer is None else checked_offer(offer), arms)
    check_lengths(users=visits, lists_of_arms=len(offers))
    return offers


def each_checked(check: Callable[[Any], Any], cells: Iterable[Any]) -> list[Any]:
    checked: list[Any] = []
    try:
        checked.extend(map(check, cells))
    except InputError as error:
        raise RowError(len(checked), error) from None
    return checked


def check_lengths(**lengths: int) -> None:
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in lengths.items())
        raise InputError(f"There are {found}.", "Give one of each for every visit.")


def check_arm_limit(
    store: ArmStore, rows: Iterable[Iterable[str] | None], names: Iterable[Any]
) -> None:
    """Refuse a batch whose new arms cannot be added. `names` are all that its `rows` name."""
    new: list[str] = []

    def add(named: Iterable[str] | None) -> None:
        if not store.slots.keys() >= set(named or ()).difference(new):
            new[:] = store.requested([*new, *(named or ())])

    if store.is_closed or len(store.slots) + len(set(names).difference(store.slots)) > MAX_ARMS:
        each_checked(add, rows)
