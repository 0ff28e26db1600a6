"""Takes columns of names through the compiled loop, with the results of single calls."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import count, repeat
from operator import itemgetter
from typing import Any

import numpy as np

from streambandit.errors import InputError, RowError, quoted
from streambandit.learning.batch import UNKNOWN, Batch
from streambandit.learning.jit.compiled import direct_call
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_ARMS
from streambandit.model.arguments import as_list, checked_name, checked_user, is_missing
from streambandit.model.coded_names import CodedNames
from streambandit.model.directory import Directory
from streambandit.model.roster import Roster
from streambandit.settings import UNIT_RANGE

Column = Iterable[Any]
"""A list, an array, a generator or a table of one column."""


class BatchRun:
    """Checks every row when it is made, so that a bad row changes nothing."""

    def __init__(
        self,
        directory: Directory,
        users: Column,
        arms: Column | None = None,
        rewards: Column = (),
        *,
        reward_range: tuple[float, float] = UNIT_RANGE,
        offered: Column | None = None,
    ) -> None:
        """`offered` has the arms that each row allows, or None for a row that allows all."""
        self._directory = directory
        self.batch = batch = Batch()
        self._users, batch.user_codes = _encode("user", users, directory.users)
        lengths = {"users": len(batch.user_codes)}
        self._arms: list[str] = []
        if arms is not None:
            self._arms, batch.arm_codes = _encode("arm", arms, directory.arms)
            batch.rewards = _scaled_rewards(rewards, reward_range)
            lengths |= {"arms": len(batch.arm_codes), "rewards": len(batch.rewards)}
        self._offered = None if offered is None else _checked_offers(offered, directory)
        if self._offered is not None:
            lengths["lists of arms"] = len(self._offered)
        if len(set(lengths.values())) > 1:
            found = ", ".join(f"{length:,} {name}" for name, length in lengths.items())
            raise InputError(f"There are {found}. Give one of each for every visit.")
        self._check_arm_limit()

    def run(self, *, decide: bool) -> list[str]:
        """Go through the rows. Returns the arms chosen, if any."""
        batch, directory, policy = self.batch, self._directory, self._directory.policy
        rows = len(batch.user_codes)
        if decide:
            batch.chosen, batch.clusters = np.zeros((2, rows), np.int64)
            batch.probabilities = np.zeros(rows)
        batch.user_slots = _slots_of(self._users, directory.users)
        batch.arm_slots = _slots_of(self._arms, directory.arms)
        if decide and rows and (self._offered is not None or not directory.arms.slots):
            batch.rows_with_menus = 0
        go_on = direct_call(batch.run, policy, 0)
        chosen: list[str] = []
        row, self._departures = 0, directory.departures
        while (row := go_on(policy, row)) < rows or policy.needs_upkeep:
            if not policy.needs_upkeep:
                self._admit(row)
            else:
                if directory.is_sweep_due():  # It may retire arms, and reuse their slots.
                    chosen += _named(batch.chosen[len(chosen) : row], directory.arms)
                directory.upkeep()
            if directory.departures != self._departures:
                self._forget_slots()
        policy.menu.limited_count = 0
        return chosen + _named(batch.chosen[len(chosen) :], directory.arms)

    def _admit(self, row: int) -> None:
        """Do the next thing that the row waits for."""
        batch, directory = self.batch, self._directory
        if row >= batch.rows_with_menus:
            self._offer(row)
        elif batch.user_slots[code := batch.user_codes[row]] == UNKNOWN:
            slot = directory.user_slot(self._users[code])
            if directory.departures != self._departures:
                self._forget_slots()
            batch.user_slots[code] = slot
        else:
            code = batch.arm_codes[row]
            batch.arm_slots[code] = directory.shown_slot(self._arms[code])

    def _offer(self, row: int) -> None:
        batch, directory = self.batch, self._directory
        offered = self._offered[row] if self._offered else None
        if offered is None and self._arms and not directory.arms.slots:
            # With nothing else to choose from, the first row's own arm must do.
            directory.shown_slot(self._arms[batch.arm_codes[row]])
        directory.offer(offered)
        batch.rows_with_menus = row + 1 if self._offered else len(batch.user_codes)

    def _forget_slots(self) -> None:
        self.batch.user_slots[:] = self.batch.arm_slots[:] = UNKNOWN
        self._departures = self._directory.departures

    def _check_arm_limit(self) -> None:
        directory, codes = self._directory, self.batch.arm_codes
        every = set(self._arms).union(*filter(None, self._offered or ()))
        if len(directory.arms) + len(every.difference(directory.arms.slots)) <= MAX_ARMS:
            return
        new_arms: list[str] = []
        for row in range(len(self.batch.user_codes)):
            named = [*((self._offered and self._offered[row]) or ())]
            named += [self._arms[codes[row]]] if self._arms else []
            if not directory.arms.slots.keys() >= set(named).difference(new_arms):
                new_arms = _in_row(row, directory.unknown_arms, new_arms + named)


def scaled_reward(reward: Any, reward_range: tuple[float, float]) -> float:
    """The reward on the learner's scale, from 0 to 1."""
    low, high = reward_range
    with suppress(TypeError, ValueError, ArithmeticError):
        if low <= reward <= high:
            return (float(reward) - low) / (high - low)
    if is_missing(reward):
        raise InputError(
            f"The reward is missing ({reward}). If the visit earned nothing, give 0; "
            "if its reward is unknown, leave the visit out."
        )
    raise InputError(
        f"The reward {quoted(reward)} is not a number from {low:g} to {high:g}. "
        "For other units, make the Bandit with reward_range=(lowest, highest)."
    )


def _in_row(row: int, check: Callable[[Any], Any], value: Any) -> Any:
    try:
        return check(value)
    except InputError as error:
        raise RowError(row, str(error)) from None


def _checked_offers(offered: Column, directory: Directory) -> list[list[str] | None]:
    rows = offered.tolist() if isinstance(offered, np.ndarray) else as_list("arms", offered)
    return [
        None if arms is None else _in_row(row, directory.checked_offer, arms)
        for row, arms in enumerate(rows)
    ]


def _encode(kind: str, names: Column, known: Roster) -> tuple[list[Any], Ints]:
    """The distinct names in order of appearance, and each row's place among them."""
    if isinstance(names, CodedNames):
        return names.distinct, names.codes.astype(np.int64)
    check = checked_user if kind == "user" else partial(checked_name, kind)
    listed = as_list(f"{kind}s", names)
    code_of: defaultdict[Any, int] = defaultdict(count().__next__)
    try:
        codes = _look_up(code_of, listed)
        return [name if name in known.slots else check(name) for name in code_of], codes
    except (InputError, TypeError):
        for row, name in enumerate(listed):
            _in_row(row, check, name)
        raise


def _look_up(table: dict[Any, int], keys: Sequence[Any]) -> Ints:
    if len(keys) < 2:  # itemgetter gives a tuple only for several.
        return np.array([table[key] for key in keys], np.int64)
    # A third quicker than np.fromiter, which shows in the time of a batch.
    return np.frombuffer(struct.pack(f"{len(keys)}q", *itemgetter(*keys)(table)), np.int64)


def _scaled_rewards(rewards: Column, reward_range: tuple[float, float]) -> Floats:
    is_flat = isinstance(rewards, np.ndarray) and rewards.ndim == 1
    listed: Any = rewards if is_flat else as_list("rewards", rewards)
    (low, high), values = reward_range, np.empty(0, object)
    with suppress(ValueError):
        values = np.asarray(listed)
    is_numeric = values.ndim == 1 and values.dtype.kind in "biuf"
    if not (is_numeric and ((values >= low) & (values <= high)).all()):
        scale = partial(scaled_reward, reward_range=reward_range)
        cells = as_list("rewards", listed)
        return np.array([_in_row(row, scale, reward) for row, reward in enumerate(cells)])
    values = values.astype(np.float64, copy=False)
    return values if reward_range == UNIT_RANGE else (values - low) / (high - low)


def _slots_of(names: list[Any], roster: Roster) -> Ints:
    return np.fromiter(map(roster.slots.get, names, repeat(UNKNOWN)), np.int64, len(names))


def _named(slots: Ints, roster: Roster) -> list[str]:
    named: list[str] = np.array(roster.names, object)[slots].tolist()
    return named
