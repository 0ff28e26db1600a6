"""The public `Bandit`: user and arm names in, decisions out."""

import dataclasses
import math
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, Self

import msgspec
import numpy as np

from streambandit.errors import InputError, StateError, quoted
from streambandit.learning.batch import RETIRED
from streambandit.learning.jit.compiled import direct_call
from streambandit.learning.registry import build_policy
from streambandit.learning.setup import Truth
from streambandit.learning.state import Floats, Ints
from streambandit.model.arguments import as_list, checked_name, checked_user
from streambandit.model.batching import BatchRun, Column, scaled_reward
from streambandit.model.directory import Directory
from streambandit.model.locking import synchronized
from streambandit.model.questions import asking
from streambandit.model.storage import snapshot
from streambandit.model.storage.state_file import (
    Sections,
    load_sections,
    pack_sections,
    save_sections,
    unpack_sections,
)
from streambandit.model.summarising import summarise_model, summarise_user
from streambandit.settings import DEFAULT_POLICY, UNIT_RANGE, Settings
from streambandit.summary import ModelSummary, UserSummary

Name = str | int
"""A user or an arm: text, or a whole number that stands for its digits."""


class Decision(msgspec.Struct, frozen=True, gc=False):
    """The arm to show, the true chance that it had of being chosen, and the user's cluster."""

    arm: str
    probability: float
    cluster: int


class Decisions(msgspec.Struct, frozen=True, eq=False):
    """Many decisions, in columns. Indexing or iterating gives each `Decision`."""

    arms: list[str]
    probabilities: Floats
    clusters: Ints

    def __len__(self) -> int:
        return len(self.arms)

    def __getitem__(self, row: int) -> Decision:
        return Decision(self.arms[row], float(self.probabilities[row]), int(self.clusters[row]))


class Bandit:
    """Learns which arm to show each user. Threads may share it.

    >>> bandit = Bandit(arms=["sale", "new-in"], seed=1)
    >>> for _ in range(50):
    ...     decision = bandit.choose("user-17")
    ...     bandit.learn("user-17", decision.arm, decision.arm == "sale")
    >>> bandit.choose("user-17").arm
    'sale'

    `policy` is a name with any options, as in "kmeans-ucb:threshold=20". `clusters=None` leaves
    the number to the policy. `explore` is the share of uniform choices. Durations are seconds on
    the clock that `advance` moves; until it is called, each `learn` counts as one second.
    Rewards lie within `reward_range`. `clusterer` is a River clusterer for "kmeans-ucb", and
    `truth` is for simulations.
    """

    def __init__(
        self,
        arms: Iterable[Name] = (),
        policy: str = DEFAULT_POLICY,
        clusters: int | None = None,
        explore: float = 0.0,
        seed: int = 0,
        *,
        half_life: float | None = None,
        user_limit: int | None = None,
        user_idle_seconds: float | None = None,
        arm_idle_seconds: float | None = None,
        reward_range: tuple[float, float] = UNIT_RANGE,
        clusterer: Any = None,
        truth: Truth | None = None,
    ) -> None:
        self.settings = Settings(
            policy=policy,
            clusters=_plain(clusters),
            explore=_plain(explore),
            seed=_plain(seed),
            half_life=_plain(half_life),
            user_limit=_plain(user_limit),
            user_idle_seconds=_plain(user_idle_seconds),
            arm_idle_seconds=_plain(arm_idle_seconds),
            reward_range=reward_range,
        )
        objects = {} if clusterer is None else {"clusterer": clusterer}
        self.model = build_policy(self.settings, truth, **objects)
        self.directory = Directory(self.model, self.settings)
        self.lock = threading.RLock()
        """Every call holds it. Hold it yourself to make several calls as one."""
        self.on_forget: list[Callable[[str], bool]] = []
        """Each removes what is kept of a user outside the bandit, and says if there was any."""
        self._foreign_sections: Sections = {}
        # Short cuts for `choose` and `learn`, where each look-up shows in the time.
        self._user_slots: dict[Any, int] = self.directory.users.slots
        self._arm_slots: dict[Any, int] = self.directory.arms.slots
        self._has_unit_range = self.settings.reward_range == UNIT_RANGE
        self._arm_names: list[Any] = self.directory.arms.names
        self._decide: Callable[[int], tuple[int, float, int]] = self._compile_decide
        self._learn: Callable[[int, int, float], bool] = self._compile_learn
        self.add_arms(() if arms is None else arms)

    @classmethod
    def from_settings(
        cls, settings: Settings, arms: Iterable[str] = (), truth: Truth | None = None
    ) -> Self:
        return cls(arms, **msgspec.structs.asdict(settings), truth=truth)

    def choose(self, user: Name | None, arms: Iterable[Name] | None = None) -> Decision:
        """Pick an arm for the user, from `arms` if given. An arm never seen before is added.

        A user of None is anonymous: nothing is kept about them.
        """
        with self.lock:
            if arms is not None:
                return self._choose_among(user, arms)
            if not self._arm_slots:
                self.directory.require_arms()
            try:
                slot = self._user_slots[user]
            except (KeyError, TypeError):
                slot = self.directory.user_slot(user)
            arm, probability, cluster = self._decide(slot)
            return Decision(self._arm_names[arm], probability, cluster)

    def learn(self, user: Name | None, arm: Name, reward: float) -> None:
        """Learn from any arm that was really shown. A retired arm's reward is passed over."""
        try:
            is_scaled = self._has_unit_range and 0.0 <= reward <= 1.0
        except (TypeError, ValueError, ArithmeticError):
            is_scaled = False
        if not is_scaled:
            reward = scaled_reward(reward, self.settings.reward_range)
        with self.lock:
            try:
                user_slot, arm_slot = self._user_slots[user], self._arm_slots[arm]
            except (KeyError, TypeError):
                user = checked_user(user)
                arm_slot = self.directory.shown_slot(checked_name("arm", arm))
                user_slot = self.directory.user_slot(user)
                if arm_slot == RETIRED:
                    return self.directory.upkeep() if self.model.tick() else None
            if self._learn(user_slot, arm_slot, reward):
                self.directory.upkeep()
        return None

    @synchronized
    def choose_many(self, users: Column, arms: Column | None = None) -> Decisions:
        """What `choose` would give for each user in turn.

        `arms` is one list for all the users, or a list for each.
        """
        if arms is not None and not (isinstance(arms, np.ndarray) and arms.ndim == 2):
            arms = as_list("arms", arms)
        if arms is not None and _has_a_list_for_each(arms):
            run = BatchRun(self.directory, users, offered=arms)
        else:
            run = BatchRun(self.directory, users)
            self.directory.offer(arms)
        try:
            chosen = run.run(decide=True)
        finally:
            self.model.menu.limited_count = 0
        return Decisions(chosen, run.batch.probabilities, run.batch.clusters)

    @synchronized
    def learn_many(self, users: Column, arms: Column, rewards: Column) -> None:
        """`learn` from each visit in turn. If any is bad, none is learned."""
        ends = self.settings.reward_range
        BatchRun(self.directory, users, arms, rewards, reward_range=ends).run(decide=False)

    @synchronized
    def probabilities(
        self, user: Name | None, arms: Iterable[Name] | None = None
    ) -> dict[str, float]:
        """Each arm's chance in the user's next decision. It changes nothing."""
        menu = self.model.menu
        with asking(self.directory, checked_user(user), arms) as slot:
            self.model.weigh_arms(slot)
            return {self._arm_names[arm]: menu.chance_of(arm) for arm in menu.offered()}

    @synchronized
    def predict(self, user: Name | None, arms: Iterable[Name] | None = None) -> dict[str, float]:
        """Each arm's expected reward for the user, with no bonus. It changes nothing."""
        menu, (low, high) = self.model.menu, self.settings.reward_range
        with asking(self.directory, checked_user(user), arms) as slot:
            self.model.predict_arms(slot)
            rewards = (low + (high - low) * menu.scores.clip(0.0, 1.0)).tolist()
            return {self._arm_names[arm]: rewards[arm] for arm in menu.offered()}

    @synchronized
    def advance(self, time: float) -> None:
        """Say what time it is, in seconds, for the half-life and the idle times."""
        if not (isinstance(_plain(time), int | float) and math.isfinite(time)):
            raise InputError(f"The time {quoted(time)} is not a number. Give epoch seconds.")
        if self.model.advance(float(time)):
            self.directory.upkeep()

    @synchronized
    def add_arms(self, arms: Iterable[Name]) -> None:
        """Put arms in service until they are retired by name."""
        self.directory.pinned_arms.update(map(self.directory.arms.name_of, self.arm_slots(arms)))

    @synchronized
    def retire(self, *arms: Name) -> None:
        """Take arms out of service until they are added or offered again, and free their memory.

        It costs a pass over all users.
        """
        self.directory.retire(arms)

    @synchronized
    def forget(self, user: Name) -> bool:
        """Remove a user, their evidence and their open windows. Says whether they were known."""
        user = checked_name("user", user)
        is_known = True in [remove(user) for remove in self.on_forget]
        slot = self.directory.users.slots.get(user)
        if slot is not None:
            self.directory.drop_users(np.array([slot]), keep_evidence=False)
            self.model.refresh()
        if self._foreign_sections:
            kept = snapshot.without_user(self._foreign_sections, user)
            is_known |= kept != self._foreign_sections
            self._foreign_sections = kept
        return is_known or slot is not None

    @property
    @synchronized
    def arms(self) -> list[str]:
        return [arm for arm in self.directory.arms.names if arm is not None]

    @property
    def user_count(self) -> int:
        return len(self.directory.users)

    @property
    def drift_alarms(self) -> int:
        """How often a cluster's rewards have parted from its predictions."""
        return self.model.drift.alarms

    @synchronized
    def summary(self) -> ModelSummary:
        return summarise_model(self.directory)

    @synchronized
    def describe_user(self, user: Name) -> UserSummary:
        return summarise_user(self.directory, checked_name("user", user))

    @synchronized
    def export_sums(self) -> bytes:
        """This bandit's own evidence so far, for others' `absorb_sums`. It names no user."""
        return self.directory.sharing.export()

    @synchronized
    def absorb_sums(self, source: str, data: bytes) -> None:
        """Add another bandit's evidence, in place of what came from that source before."""
        self.directory.sharing.absorb(source, data)

    @synchronized
    def user_slots(self, users: Iterable[str]) -> Ints:
        """Admit users, and give the numbers by which `model` knows them."""
        return np.fromiter(map(self.directory.user_slot, users), np.int64)

    @synchronized
    def arm_slots(self, arms: Iterable[Name]) -> Ints:
        """Add arms, and give the numbers by which `model` knows them."""
        return self.directory.arm_slots(arms)

    @property
    def can_save(self) -> bool:
        return self.model.can_save

    @synchronized
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, whole or not at all."""
        save_sections(path, self.to_sections())

    @classmethod
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Open a saved bandit. With no `seed`, it makes the draws that the saved one would have.

        So copies that serve side by side each need a seed of their own.
        """
        bandit = load_sections(path, cls.from_sections)
        if seed is not None:
            bandit.reseed(seed)
        return bandit

    @synchronized
    def reseed(self, seed: int) -> None:
        """Start other random draws, as a forked or unpickled copy should."""
        self.settings = Settings(**msgspec.structs.asdict(self.settings) | {"seed": _plain(seed)})
        self.directory.settings = self.settings
        self.model.setup = dataclasses.replace(self.model.setup, seed=self.settings.seed)
        self.model.menu.dice.start(self.settings.seed, stream=0)

    @synchronized
    def to_bytes(self) -> bytes:
        """What `save` would write."""
        return pack_sections(self.to_sections())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return unpack_sections(data, cls.from_sections)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    def to_sections(self) -> Sections:
        """Views of the model's own arrays: hold `lock` until they are written."""
        if not self.can_save:
            raise StateError(
                f"The state of {self.settings.policy} cannot be saved, because part of it is not "
                "ours. Use the built-in clusterer, and a policy that is not told the truth."
            )
        return snapshot.take_snapshot(self.directory) | self._foreign_sections

    @classmethod
    def from_sections(cls, sections: Sections, keep_foreign: bool = True) -> Self:
        bandit = cls.from_settings(snapshot.settings_in(sections))
        snapshot.restore_snapshot(sections, bandit.directory)
        if keep_foreign:
            bandit._foreign_sections = snapshot.foreign_sections(sections)
        return bandit

    def drop_saved_windows(self) -> None:
        """Stop waiting for the decisions of an engine that is gone."""
        self._foreign_sections = {}
        self.model.waiting.first[:] = self.model.pending[:] = 0
        self.model.waiting.empty()

    def _compile_decide(self, user: int) -> tuple[int, float, int]:
        self._decide = direct_call(self.model.decide, 0)
        return self._decide(user)

    def _compile_learn(self, user: int, arm: int, reward: float) -> bool:
        self._learn = direct_call(self.model.learn, 0, 0, 0.0)
        return self._learn(user, arm, reward)

    def _choose_among(self, user: Name | None, arms: Iterable[Name]) -> Decision:
        checked_user(user)
        self.directory.offer(arms)
        try:
            return self.choose(user)
        finally:
            self.model.menu.limited_count = 0


def _has_a_list_for_each(arms: Any) -> bool:
    return any(np.iterable(each) and not isinstance(each, str | bytes) for each in arms)


def _plain(number: Any) -> Any:
    return number.item() if isinstance(number, np.generic) else number
