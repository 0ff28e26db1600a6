"""Gives a bandit a history: checks its columns, admits its users and arms, and has it fitted."""

import math
from collections.abc import Callable
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.history.interactions import Pairs
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_HISTORY_ROWS
from streambandit.model.arguments import as_list, checked_name, checked_time, is_null
from streambandit.model.driver import Driver
from streambandit.model.visits import Column, check_lengths, each_checked
from streambandit.summary import HistorySummary


class History:
    """Checked rows, which may be added a run at a time. Each name is kept once."""

    def __init__(self) -> None:
        self.rows = self.anonymous_rows = 0
        self._users: dict[str, int] = {}
        self._arms: dict[str, int] = {}
        self._runs: list[Pairs] = []

    def add(self, users: Column, arms: Column, times: Column | None) -> None:
        listed, named = as_list("users", users), as_list("arms", arms)
        seconds = np.full(len(listed), np.nan) if times is None else _seconds(times)
        check_lengths(users=len(listed), arms=len(named), times=len(seconds))
        if self.rows + len(listed) > MAX_HISTORY_ROWS:
            raise InputError(
                f"The history has over {MAX_HISTORY_ROWS:,} rows, which is the limit.",
                "Keep the latest, or one row for each user and arm.",
            )
        user_codes, arm_codes = (
            _coded("user", listed, self._users),
            _coded("arm", named, self._arms),
        )
        kept = np.flatnonzero(user_codes >= 0)
        self._runs.append(Pairs(user_codes, arm_codes, np.ones(len(listed)), seconds).take(kept))
        self.rows += len(listed)
        self.anonymous_rows += len(listed) - len(kept)

    def teach(self, driver: Driver, on_progress: Callable[[float], None]) -> HistorySummary:
        """Add it to the history that the bandit holds, and fit them together."""
        if self.rows == self.anonymous_rows:
            raise InputError(
                "The history has no row with a user.", "Give who bought or clicked each arm."
            )
        policy, store = driver.policy, driver.arms
        pairs = Pairs(*map(np.concatenate, zip(*self._runs, strict=True))).distinct(np.add)
        is_used = np.isin(np.arange(len(self._arms)), pairs.arms)
        wanted = [arm for arm, code in self._arms.items() if is_used[code]]
        store.add(wanted := [arm for arm in wanted if arm not in store.retired], pinned=True)
        arms = np.array([store.slots.get(arm, -1) for arm in self._arms])[pairs.arms]
        users = np.array([_slot_of(driver, user) for user in self._users])[pairs.users]
        pairs = pairs._replace(users=users, arms=arms).take(np.flatnonzero(arms >= 0))
        # The larger count, so that a history may be given again with its later rows added.
        pairs = pairs.joined(policy.history.pairs()).distinct(np.maximum)
        tested = policy.fit_history(pairs, not driver.shows_once, on_progress)
        policy.history.replace(pairs)
        driver.users.keep_within(driver.users.limit)
        sizes = len(self._users), len(wanted), len(pairs.users)
        return HistorySummary(self.rows, self.anonymous_rows, *sizes, tested)


def _slot_of(driver: Driver, user: str) -> int:
    slot = driver.users.ids.slot_of(user)
    return driver.users.enrol(bytes_of(user.encode())) if slot is None else slot


def _coded(kind: str, names: list[Any], codes: dict[str, int]) -> Ints:
    """A user who is missing has the code -1."""
    known: dict[tuple[type, Any], int] = {}

    def code_of(name: Any) -> int:
        try:
            return known[type(name), name]
        except (KeyError, TypeError):
            if kind == "user" and (is_null(name) or (isinstance(name, str) and not name)):
                return -1
            code = codes.setdefault(checked_name(kind, name), len(codes))
            return known.setdefault((type(name), name), code)

    return np.array(each_checked(code_of, names), np.int64)


def _seconds(times: Column) -> Floats:
    if isinstance(times, np.ndarray) and times.dtype.kind == "M":
        times = times.astype("datetime64[us]")  # Nanoseconds would become plain numbers.
    return np.array(each_checked(_seconds_of, as_list("times", times)), np.float64)


def _seconds_of(time: Any) -> float:
    """A moment with no zone is in UTC."""
    if type(time) is float and not math.isinf(time):
        return time
    if is_null(time):
        return math.nan
    if isinstance(time, datetime):
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
    if isinstance(time, date):
        return datetime(time.year, time.month, time.day, tzinfo=UTC).timestamp()
    return checked_time(time)
