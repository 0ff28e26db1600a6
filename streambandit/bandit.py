"""The public `Bandit`: user and arm names in, decisions out."""

import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack
from itertools import chain
from threading import Lock
from typing import Any, Self

import msgspec
import numpy as np
from fastrlock.rlock import FastRLock

from streambandit.errors import StateError
from streambandit.learning.jit.ahead import compile_ahead
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import direct_call
from streambandit.learning.registry import build_policy
from streambandit.learning.setup import Truth
from streambandit.learning.state import CopyArray, Floats
from streambandit.limits import MAX_ARMS
from streambandit.model import visits
from streambandit.model.arguments import (
    as_list,
    checked_blocks,
    checked_exclusion,
    checked_name,
    checked_offer,
    checked_position,
    checked_reward,
    checked_time,
    checked_user,
    plain,
)
from streambandit.model.batch import Batch, texts_of
from streambandit.model.decisions import Decision as Decision
from streambandit.model.decisions import Decisions as Decisions
from streambandit.model.driver import Driver
from streambandit.model.features.checks import checked_arm_features, packed_context
from streambandit.model.features.history import History
from streambandit.model.features.vectors import with_lengths
from streambandit.model.locking import synchronized
from streambandit.model.questions import asking
from streambandit.model.sharing import Sharing
from streambandit.model.storage import snapshot
from streambandit.model.storage.migrations import Sections
from streambandit.model.storage.state_file import (
    Copy,
    load_sections,
    pack_sections,
    save_sections,
    unpack_sections,
)
from streambandit.model.summarising import summarise_model, summarise_user
from streambandit.model.visits import UNCHECKED, Column
from streambandit.settings import DEFAULT_POLICY, UNIT_RANGE, Settings, changed, scaled, unscaled
from streambandit.summary import HistorySummary, ModelSummary, UserSummary

_pack = msgspec.msgpack.Encoder().encode

Name = str | int
"""A user or an arm: text, or a whole number that stands for its digits."""
Names = Iterable[Name] | None
Context = Mapping[str, Any] | None
Candidates = Mapping[Any, Mapping[str, Any] | None] | None


class Bandit:
    """Learns which arm to show each user. Threads may share it.

    Users and arms are text; a whole number stands for its digits. Bad input raises `InputError`,
    and changes nothing. Durations are seconds on the clock that `advance` moves.

    Parameters
    ----------
    arms
        The arms to start with. Others are added as they are offered or shown.
    policy
        A policy's name, with any options, as in "kmeans-ucb:threshold=20".
    clusters
        The number of clusters, or for the default policy the most. None leaves it to the policy.
    explore
        The share of choices that are uniform, from 0 to 1. Offline evaluation needs some.
    seed
        Seeds every random draw.
    half_life
        Evidence counts half as much after this long. None keeps it whole.
    user_limit
        The most users to keep. The longest unseen are evicted, and stay in their clusters' sums.
    user_idle_seconds
        Evict a user who has not been seen for this long.
    arm_idle_seconds
        Retire an arm that has not been offered or shown for this long, unless added by name.
    reward_range
        The lowest and highest reward, such as (0, 500) for revenue. `learn` and `predict` use
        these units; summaries stay from 0 to 1.
    show_once
        Never give a user an arm twice while one that they have not had is on offer.
    closed_arms
        Refuse a call that names an arm which is not in service, instead of adding it.
    clusterer
        A River clusterer, for "kmeans-ucb". Such a bandit cannot be saved.
    truth
        The true types, for the policies that only a simulation can run.

    Examples
    --------
    >>> bandit = Bandit(arms=["sale", "new-in"], seed=1)
    >>> for _ in range(50):
    ...     decision = bandit.choose("user-17")
    ...     bandit.learn("user-17", decision.arm, decision.arm == "sale")
    >>> bandit.choose("user-17").arm
    'sale'

    References
    ----------
    Bui, Johari and Mannor, "Clustered Bandits", arXiv:1206.4169.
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
        show_once: bool = False,
        closed_arms: bool = False,
        clusterer: Any = None,
        truth: Truth | None = None,
    ) -> None:
        self.settings = Settings(
            policy=policy,
            clusters=plain(clusters),
            explore=plain(explore),
            seed=plain(seed),
            half_life=plain(half_life),
            user_limit=plain(user_limit),
            user_idle_seconds=plain(user_idle_seconds),
            arm_idle_seconds=plain(arm_idle_seconds),
            reward_range=reward_range,
            show_once=plain(show_once),
            closed_arms=plain(closed_arms),
        )
        """The arguments that it was made with, as `configure` has left them."""
        objects = {} if clusterer is None else {"clusterer": clusterer}
        self.policy = build_policy(self.settings, truth, **objects)
        """@private"""
        self.driver = Driver(self.policy, self.settings)
        """@private The bandit as compiled code uses it. Hold `lock` meanwhile."""
        self.sharing = Sharing(self.driver, self.settings)
        """@private"""
        self.lock = FastRLock()  # Python's own would be a tenth of a call's time.
        """Every call holds it. Hold it yourself to make several calls as one."""
        self._saving = Lock()
        self.on_forget: list[Callable[[str], bool]] = []
        """@private Each removes what is kept of a user elsewhere, and says if there was any."""
        self._foreign_sections: Sections = {}
        self._has_unit_range = self.settings.reward_range == UNIT_RANGE
        self._arm_names: list[Any] = self.driver.arms.names
        self._decide: Callable[..., Any] = self._compile_decide
        self._learn: Callable[..., Any] = self._compile_learn
        self.add_arms(() if arms is None else arms)

    @classmethod
    def from_settings(
        cls, settings: Settings, arms: Iterable[str] = (), truth: Truth | None = None
    ) -> Self:
        """@private A bandit with the `settings` of another."""
        return cls(arms, **msgspec.structs.asdict(settings), truth=truth)

    def choose(
        self,
        user: Name | None,
        arms: Names = None,
        context: Context = None,
        exclude: Names = None,
        candidates: Candidates = None,
    ) -> Decision:
        """Pick an arm for a user.

        Parameters
        ----------
        user
            None is an anonymous visitor, about whom nothing is kept.
        arms
            The arms on offer, by default all. One that is new or retired is put in service.
        context
            What is known of this visit, as {"device": "phone", "hour": 21}. Text, booleans and the
            items of a list of text are categories. Numbers need no scaling. NaN is missing. A list
            of numbers is a vector, which is compared with the arms' vectors under the same key.
        exclude
            Arms that must not be chosen.
        candidates
            The arms on offer, unless `arms` is given, each with its features for this visit, as
            {"sku-1": {"score": 3.2, "in_stock": 4}}. `score` is your own opinion, higher being
            better, and gives the order until rewards say otherwise.

        Examples
        --------
        >>> Bandit(["a", "b"]).choose("u7", arms=["b"])
        Decision(arm='b', probability=1.0, cluster=0)
        """
        seen = b"" if context is None else packed_context(context)
        barred = b"" if exclude is None else _packed_exclusion(exclude)
        others = b""
        if candidates is not None:
            arms, others = visits.with_candidates(arms, candidates)
        self.lock.acquire()  # `with` is slower.
        try:
            # The kernel does the usual checks itself, and says if they are not enough.
            packed, decide = b"" if arms is None else _packed_if_plain(arms), self._decide
            arm, probability, cluster = decide(user, packed, barred, seen, others, user is None)
            if arm == UNCHECKED:
                user, offered = checked_user(user), None if arms is None else checked_offer(arms)
                packed = _pack(offered) if offered else b""
                if packed:
                    self.driver.arms.check_any_left(bytes_of(packed), bytes_of(barred))
                self.driver.arms.admit(offered or ())
                self.driver.arms.refuse_if_none()
                arm, probability, cluster = self._decide(user, packed, barred, seen, others, True)
            return Decision(self._arm_names[arm], probability, cluster)
        finally:
            self.lock.release()

    @synchronized
    def rank(
        self,
        user: Name | None,
        count: int,
        arms: Names = None,
        context: Context = None,
        exclude: Names = None,
        candidates: Candidates = None,
    ) -> list[Decision]:
        """Pick an arm for each of several positions, best first, and no arm twice.

        A decision's probability is that of its arm in its position. `learn` from each, clicked or
        not, with its `position`.

        Parameters
        ----------
        count
            How many positions to fill, up to 100. With fewer arms on offer, the list is shorter.
        user, arms, context, exclude, candidates
            As for `choose`.

        Examples
        --------
        >>> bandit = Bandit(["a", "b", "c"], policy="fixed:b")
        >>> first, second = bandit.rank("u7", 2)
        >>> first.arm, second.probability
        ('b', 0.5)
        >>> bandit.learn("u7", second.arm, 1.0, position=2)
        """
        arms, others = visits.with_candidates(arms, candidates)
        batch = Batch.of_columns(
            1,
            others=texts_of([msgspec.Raw(others)]) if others else None,
            user=texts_of([checked_user(user)]),
            arms=texts_of([offered := None if arms is None else checked_offer(arms)]),
            exclude=texts_of([barred := checked_exclusion(exclude)]),
            context=visits.context_column([context], 1),
            count=checked_position("count", count),
        )
        self.driver.offers.check_batch(batch)
        visits.exclusions_by_row(barred or [], [offered], self.driver.arms)
        self.driver.arms.admit(offered or ())
        self.driver.arms.refuse_if_none()
        cluster, ranker = self._choose_all(batch)[0].cluster, self.driver.ranker
        ranked = zip(ranker.arms[: ranker.length], ranker.probabilities.tolist(), strict=False)
        return [Decision(self._arm_names[arm], each, cluster) for arm, each in ranked]

    def learn(
        self,
        user: Name | None,
        arm: Name,
        reward: float,
        context: Context = None,
        position: int | None = None,
        candidates: Candidates = None,
    ) -> None:
        """Learn from a reward that is final. For late or missing ones, use an `Engine`.

        Parameters
        ----------
        user
            None is an anonymous visitor, who teaches the arms and takes no memory.
        arm
            Any arm that was really shown, whoever chose it. A retired arm teaches nothing.
        reward
            A number within `reward_range`.
        context
            The one that the arm was chosen in.
        position
            Where it stood in a ranking, from 1. The less a position is seen, the less its silence
            counts against an arm.
        candidates
            All that the arm was chosen from, as `choose` had them.

        Examples
        --------
        >>> bandit = Bandit(reward_range=(0, 500))
        >>> bandit.learn("u7", "sale", 125)
        >>> bandit.describe_user("u7").successes
        {'sale': 0.25}
        """
        if position is not None:
            return self.learn_many([user], [arm], [reward], [context], [position], [candidates])
        try:
            is_scaled = self._has_unit_range and 0.0 <= reward <= 1.0
        except (TypeError, ValueError, ArithmeticError):
            is_scaled = False
        if not is_scaled:
            ends = self.settings.reward_range
            reward = scaled(checked_reward(reward, ends), ends)
        seen = b"" if context is None else packed_context(context)
        others = b"" if candidates is None else visits.with_candidates((), candidates)[1]
        self.lock.acquire()
        try:
            learn = self._learn  # Python looks this up faster than it would for a call.
            if learn(user, arm, reward, seen, others, user is None) == UNCHECKED:
                self._learn(checked_user(user), checked_name("arm", arm), reward, seen, others, 2)
        finally:
            self.lock.release()
        return None

    @synchronized
    def choose_many(
        self,
        users: Column,
        arms: Column | None = None,
        context: Any = None,
        exclude: Column | None = None,
        candidates: Any = None,
    ) -> Decisions:
        """What `choose` would give for each user in turn, faster.

        Parameters
        ----------
        users : shape (visits,) or (visits, 1)
            A list, an array, a generator, or a pandas, polars or Arrow column.
        arms : shape (arms,), or a list for each visit
            The arms on offer. By default, all.
        context : shape (visits, keys)
            A dict for each visit, or a pandas, polars or Arrow table.
        exclude : shape (arms,), or a list for each visit
            Arms that must not be chosen.
        candidates : a dict, or one for each visit
            As for `choose`.

        Examples
        --------
        >>> Bandit().choose_many(["u7", None], arms=[["a"], ["b"]]).arms
        ['a', 'b']
        """
        listed, store = as_list("users", users), self.driver.arms
        batch = Batch.of_columns(len(listed), user=visits.name_column("user", listed))
        batch.with_columns(context=visits.context_column(context, len(batch)))
        if candidates is not None:
            by_row = visits.candidates_by_row(candidates, len(batch))
            batch.with_columns(others=visits.others_column(by_row))
            if arms is None and any(by_row):
                arms = [each and list(each) for each in by_row]
        self.driver.offers.check_batch(batch)
        offers = visits.offers_by_row(arms, len(batch))
        if exclude is not None or store.blocked:
            exclude = [] if exclude is None else exclude
            every = offers if len(offers) > 1 else offers * len(batch)
            batch.with_columns(exclude=visits.exclusions_by_row(exclude, every, store))
        if len(offers) == 1:
            store.admit(offers[0] or ())
        else:
            visits.check_arm_limit(store, offers, chain(*filter(None, offers)))
        batch.with_columns(arms=None if arms is None else texts_of(offers))
        if not (len(batch) and batch.rows["arms"][0]):
            store.refuse_if_none()
        return self._choose_all(batch)

    def _choose_all(self, batch: Batch) -> Decisions:
        made = visits.Choosing()
        made.resize("row", len(batch))
        self.driver.run(made, batch)
        names = list(map(self._arm_names.__getitem__, made.arms.tolist()))
        return Decisions(names, made.probabilities, made.clusters)

    @synchronized
    def learn_many(
        self,
        users: Column,
        arms: Column,
        rewards: Column,
        context: Any = None,
        positions: Column | None = None,
        candidates: Any = None,
    ) -> None:
        """`learn` from each visit in turn, faster.

        Parameters
        ----------
        users, arms, rewards, positions : shape (visits,) or (visits, 1)
            Each is a list, an array, a generator, or a pandas, polars or Arrow column.
        context : shape (visits, keys)
            A dict for each visit, or a pandas, polars or Arrow table.
        candidates : a dict, or one for each visit
            As for `learn`.

        Raises
        ------
        InputError
            If a visit is bad. The error's `row` says which, and none is learned.

        Examples
        --------
        >>> bandit = Bandit()
        >>> bandit.learn_many(["u7", "u8"], ["a", "b"], [1.0, 0.0])
        >>> bandit.user_count
        2
        """
        names = visits.name_column("user", as_list("users", users))
        shown = visits.name_column("arm", as_list("arms", arms))
        shares = visits.reward_column(rewards, self.settings.reward_range)
        visits.check_lengths(users=len(names.spans), arms=len(shown.spans), rewards=len(shares))
        store = self.driver.arms
        if store.is_closed or len(self._arm_names) + len(shares) > MAX_ARMS:
            named: list[Any] = [[arm] * (arm not in store.retired) for arm in shown.to_list()]
            visits.check_arm_limit(store, named, chain(*named))
        seen = visits.context_column(context, len(shares))
        batch = Batch.of_columns(len(shares), user=names, arm=shown, reward=shares, context=seen)
        batch.with_columns(position=visits.position_column(positions, len(batch)))
        if candidates is not None:
            by_row = visits.candidates_by_row(candidates, len(batch))
            batch.with_columns(others=visits.others_column(by_row))
        self.driver.offers.check_batch(batch)
        self.driver.run(visits.Learning(), batch)

    def learn_history(
        self, users: Column, arms: Column, times: Column | None = None
    ) -> HistorySummary:
        """Learn who has bought or clicked what, with no record of what was shown.

        The rows are added to any that it has, and all are fitted afresh. What rewards have taught
        is kept. The arms are put in service, unless retired. Other calls wait meanwhile.

        Parameters
        ----------
        users, arms : shape (rows,) or (rows, 1)
            Each is a list, an array, a generator, or a pandas, polars or Arrow column. A pair may
            repeat. A row with no user is counted and skipped.
        times : shape (rows,) or (rows, 1)
            Epoch seconds or datetimes. Later rows count for more.

        Returns
        -------
        HistorySummary
            The counts, and how the fit compares with the most popular arms on a hold-out.

        Examples
        --------
        >>> bandit = Bandit(["tea", "mug", "saw"], show_once=True)
        >>> bandit.learn_history(["u1", "u1", "u2", "u3"], ["tea", "mug", "tea", "saw"]).pairs
        4
        >>> bandit.choose("u2").arm
        'mug'
        """
        history = History()
        history.add(users, arms, times)
        with self.lock:
            return history.teach(self.driver, lambda share: None)

    @synchronized
    def note_interaction(self, user: Name, arm: Name) -> None:
        """One more row of the history. Once one has been fitted, it moves this user at once.

        Examples
        --------
        >>> bandit = Bandit()
        >>> bandit.note_interaction("u7", "sku-1")
        >>> bandit.describe_user("u7").history
        ['sku-1']
        """
        user, arm = checked_name("user", user), checked_name("arm", arm)
        self.driver.note_interaction(bytes_of(user.encode()), bytes_of(arm.encode()), math.nan)

    @synchronized
    def probabilities(
        self,
        user: Name | None,
        arms: Names = None,
        context: Context = None,
        exclude: Names = None,
        position: int = 1,
        candidates: Candidates = None,
    ) -> dict[str, float]:
        """Each arm's probability in the user's next decision. It changes nothing.

        Parameters
        ----------
        user, arms, context, exclude, candidates
            As for `choose`, but no user or arm is added.
        position
            In a ranking.

        Examples
        --------
        >>> Bandit(["a", "b"]).probabilities("u7")
        {'a': 0.5, 'b': 0.5}
        """
        menu, position = self.policy.menu, checked_position("position", position)
        arms, others = visits.with_candidates(arms, candidates)
        offered, barred = None if arms is None else checked_offer(arms), checked_exclusion(exclude)
        with self._asking(user, offered, context, barred, others) as slot:
            if self.settings.show_once:
                self.driver.arms.exclude_shown(slot)
            packed = (bytes_of(_pack(each) if each else b"") for each in (offered, barred))
            if position == 1:
                self.policy.run_weigh(slot)
            elif not self.driver.ranker.weigh(slot, position, *packed):
                return {}
            return {self._arm_names[arm]: menu.probability_of(arm) for arm in menu.offered()}

    @synchronized
    def predict(
        self,
        user: Name | None,
        arms: Names = None,
        context: Context = None,
        candidates: Candidates = None,
    ) -> dict[str, float]:
        """Each arm's expected reward for the user, with no bonus. It changes nothing.

        Parameters
        ----------
        user, arms, context, candidates
            As for `choose`, but no user or arm is added.

        Examples
        --------
        >>> Bandit(["a"], reward_range=(0, 10)).predict("u7")
        {'a': 5.0}
        """
        menu, (arms, others) = self.policy.menu, visits.with_candidates(arms, candidates)
        with self._asking(user, arms, context, None, others) as slot:
            self.policy.run_predict(slot)
            rewards = unscaled(menu.scores.clip(0.0, 1.0), self.settings.reward_range).tolist()
            return {self._arm_names[arm]: rewards[arm] for arm in menu.offered()}

    @synchronized
    def advance(self, time: float) -> None:
        """Say what time it is, for the half-life and the idle times.

        Until this is first called, each `learn` counts as one second.

        Parameters
        ----------
        time
            In seconds, from any origin. An earlier time than the last changes nothing.
        """
        self.driver.advance(checked_time(time))

    @synchronized
    def add_arms(self, arms: Iterable[Name], *, may_idle: bool = False) -> None:
        """Put arms in service, even if they are retired or blocked.

        Parameters
        ----------
        arms
            Their names.
        may_idle
            Whether `arm_idle_seconds` may retire them.
        """
        names, store = [checked_name("arm", arm) for arm in as_list("arms", arms)], self.driver.arms
        store.add(names, pinned=not may_idle)
        if not store.blocked.isdisjoint(names):
            store.set_blocked(store.blocked.difference(names))

    @synchronized
    def block(self, *arms: Name) -> None:
        """Never choose these arms until `add_arms` names them, whatever a call offers.

        What was learned of them is kept. A name that it does not know logs a warning, and is
        blocked all the same.

        Examples
        --------
        >>> bandit = Bandit(["a", "b"])
        >>> bandit.block("a")
        >>> bandit.probabilities("u7", arms=["a", "b"])
        {'b': 1.0}
        """
        names, store = [checked_name("arm", arm) for arm in arms], self.driver.arms
        blocked = checked_blocks(store.blocked.union(names))
        store.warn_of_unknown(names)
        store.set_blocked(blocked)

    @synchronized
    def configure(self, **settings: Any) -> None:
        """Change settings, and keep what was learned. If any is refused, none is changed.

        Parameters
        ----------
        settings
            As for `Bandit`, but for `policy`, `seed` and `reward_range`. Only the default policy
            can change `clusters`. None turns a half-life, a limit or an idle time off.

        Examples
        --------
        >>> bandit = Bandit(["a", "b"], policy="fixed:a")
        >>> bandit.configure(explore=0.5)
        >>> bandit.probabilities("u7")
        {'a': 0.75, 'b': 0.25}
        """
        values = {name: plain(value) for name, value in settings.items()}
        self.settings = changed(self.settings, None, values)[0]
        self.driver.configure(self.settings)

    @synchronized
    def set_arm_features(self, arm: Name, features: Mapping[str, Any]) -> None:
        """Describe an arm, so that it starts from what similar arms have earned.

        It does not put the arm in service, so a whole catalogue may be described ahead.

        Parameters
        ----------
        arm
            Its name.
        features
            Of the same kinds as a context's values. They replace any that it had.

        Examples
        --------
        >>> Bandit().set_arm_features("sku-1", {"topics": ["sport", "local"], "price": 12.5})
        """
        self.describe_arms({checked_name("arm", arm): features})

    @synchronized
    def describe_arms(self, by_arm: Mapping[Any, Mapping[str, Any]]) -> None:
        """@private `set_arm_features` for each."""
        checked = checked_arm_features(by_arm) or {}
        with_lengths(dict(self.driver.offers.lengths), checked.values())
        self.driver.arms.describe(checked)

    @synchronized
    def add_labels(self, keys: Iterable[str]) -> None:
        """@private From now on, a context's number under one of these keys is a category."""
        self.driver.contexts.add_labels(keys)

    @synchronized
    def retire(self, *arms: Name) -> None:
        """Take arms out of service until they are added or offered again, and free their memory.

        It costs a pass over all users. The names of the last 100,000 are remembered, so that a late
        reward does not bring one back. A name that it does not know logs a warning.

        Examples
        --------
        >>> bandit = Bandit(["a", "b"])
        >>> bandit.retire("a")
        >>> bandit.arms
        ['b']
        """
        names, store = [checked_name("arm", arm) for arm in arms], self.driver.arms
        store.warn_of_unknown(names)
        store.retire(names)

    @synchronized
    def forget(self, user: Name) -> bool:
        """Remove a user, their evidence and history, and their open windows in any `Engine`.

        Save afterwards to remove them from the file.

        Returns
        -------
        bool
            Whether anything was kept about them.
        """
        user = checked_name("user", user)
        is_known = True in [remove(user) for remove in self.on_forget]
        slot = self.driver.users.ids.slot_of(user)
        if slot is not None:
            self.driver.users.forget(np.array([slot]))
            self.driver.contexts.profiles.forget(np.array([slot]))
            self.policy.refresh_clusters()
        if self._foreign_sections:
            kept = snapshot.without_user(self._foreign_sections, user)
            is_known |= kept != self._foreign_sections
            self._foreign_sections = kept
        return is_known or slot is not None

    @property
    @synchronized
    def arms(self) -> list[str]:
        """The arms in service, but for the blocked."""
        return self.driver.arms.available()

    @property
    @synchronized
    def blocked(self) -> list[str]:
        """The arms that `block` has named, in order of name."""
        return sorted(self.driver.arms.blocked)

    @property
    def user_count(self) -> int:
        """How many users it holds."""
        return self.driver.users.ids.count

    @property
    @synchronized
    def position_bias(self) -> list[float]:
        """The learned chance that each position of a ranking is seen, where the first's is 1."""
        return list(self.driver.position_bias.chances.tolist() or [1.0])

    @property
    def drift_alarms(self) -> int:
        """How often a cluster's rewards have parted from its predictions."""
        return self.driver.drift.alarms

    @synchronized
    def summary(self) -> ModelSummary:
        """The clusters in use, with their sizes, mean rewards and best arms."""
        return summarise_model(self.driver, self.settings.policy)

    @synchronized
    def describe_user(self, user: Name) -> UserSummary:
        """One user's membership and counts. An unknown user is an `InputError`."""
        return summarise_user(self.driver, checked_name("user", user))

    @synchronized
    def export_sums(self) -> bytes:
        """This bandit's own evidence so far, for others' `absorb_sums`. It names no user."""
        return self.sharing.export()

    @synchronized
    def absorb_sums(self, source: str, data: bytes) -> None:
        """Add another bandit's evidence, in place of what came from that source before."""
        self.sharing.absorb(source, data)

    @property
    def can_save(self) -> bool:
        """False with a River clusterer, or a policy that is told the truth."""
        return self.policy.can_save

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything to one file, whole or not at all."""
        self.save_copy(path, self.copy_sections)

    def save_copy(self, path: str | os.PathLike[str], take_copy: Callable[[], Copy]) -> None:
        """@private Other calls wait only for the copy. Saves take turns, so the latest stays."""
        with ExitStack() as stack:
            with self.lock:
                stack.enter_context(self._saving)
                copy = take_copy()
            save_sections(path, copy)

    @classmethod
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Open a saved bandit, or the bandit of a saved engine.

        Parameters
        ----------
        path
            A state file of this release or an earlier one.
        seed
            With None, it makes the draws that the saved one would have. So copies that serve side
            by side each need a seed of their own.

        Raises
        ------
        StateError
            If the file is missing, damaged, or from a later release.
        """
        bandit = load_sections(path, cls.from_sections)
        if seed is not None:
            bandit.reseed(seed)
        return bandit

    @synchronized
    def reseed(self, seed: int) -> None:
        """Start other random draws, as a forked or unpickled copy should."""
        self.settings = Settings(**msgspec.structs.asdict(self.settings) | {"seed": plain(seed)})
        self.driver.configure(self.settings)
        self.policy.menu.rng.start(self.settings.seed, stream=0)

    def to_bytes(self) -> bytes:
        """What `save` would write."""
        return pack_sections(self.copy_sections())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Open what `to_bytes` gave."""
        return unpack_sections(data, cls.from_sections)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    @synchronized
    def copy_sections(self, copy_array: CopyArray = np.copy) -> Copy:
        """@private All that is saved, as it is now."""
        if not self.can_save:
            raise StateError(
                f"The state of {self.settings.policy} cannot be saved, because part of it is not "
                "ours.",
                "Use the built-in clusterer, and a policy that is not told the truth.",
            )
        return (
            snapshot.take_snapshot(self.settings, self.driver, self.sharing, copy_array)
            | self._foreign_sections
        )

    @classmethod
    def from_sections(cls, sections: Sections, keep_foreign: bool = True) -> Self:
        """@private The reverse. `keep_foreign` keeps an engine's sections, to save them again."""
        bandit = cls.from_settings(snapshot.settings_in(sections))
        snapshot.restore_snapshot(sections, bandit.driver, bandit.sharing)
        if keep_foreign:
            bandit._foreign_sections = snapshot.foreign_sections(sections)
        return bandit

    # For the engine, Kafka, evaluation and simulation.

    @property
    def elapsed(self) -> float:
        """@private Seconds on its clock, which began at 0."""
        return self.driver.clock.elapsed

    @property
    def has_seen_context(self) -> bool:
        """@private Whether any visit has had one."""
        return self.policy.context.is_used

    @property
    def times(self) -> tuple[float | None, float | None]:
        """@private The latest event time that it accepted, and one far ahead that it has not."""
        watermark, unconfirmed = self.driver.clock.watermark, self.driver.clock.unconfirmed
        return _known(watermark), _known(unconfirmed)

    @property
    @synchronized
    def pending(self) -> int:
        """@private How many decisions an engine has yet to teach it."""
        return int(self.driver.pending.by_arm.sum()) + self.driver.arms.retired_pending.total()

    def set_pending(self, by_arm: Counter[str] | None) -> None:
        """@private An engine says what its windows hold. None drops those of one that is gone."""
        self._foreign_sections, arms = {}, self.driver.arms
        if by_arm is None:
            self.driver.pending.empty()
        arms.retired_pending = Counter(by_arm)
        for arm, slot in arms.slots.items():
            self.driver.pending.by_arm[slot] = arms.retired_pending.pop(arm, 0)

    @synchronized
    def keep_out(self, arms: Iterable[str]) -> None:
        """@private `retire`, for arms that may never have been in service."""
        self.driver.arms.retire(list(arms))

    @synchronized
    def knows(self, user: str) -> bool:
        """@private Whether it holds this user."""
        return self.driver.users.ids.slot_of(user) is not None

    @synchronized
    def memberships(self, users: Iterable[str]) -> Floats:
        """@private Each user's share in each cluster number, of shape (users, clusters)."""
        slots = [self.driver.users.find(bytes_of(user.encode())) for user in users]
        return self.policy.memberships(np.array(slots, np.int64))

    def mute_drift_warnings(self) -> None:
        """@private Go on counting `drift_alarms`, but log none."""
        self.driver.drift.is_logged = False

    def _asking(
        self, user: Name | None, arms: Names, context: Context, exclude: Names, others: bytes
    ) -> AbstractContextManager[int]:
        offered = None if arms is None else checked_offer(arms)
        seen, barred = packed_context(context), _packed_exclusion(exclude)
        return asking(self.driver, checked_user(user), offered, seen, barred, others)

    def _compile_decide(self, *arguments: Any) -> Any:
        context = {"key": 1} if arguments[3] else None
        compile_ahead(  # A reward follows a choice.
            f"from streambandit import Bandit; Bandit(['a'], {self.settings.policy!r})"
            f".learn('user', 'a', 1.0, {context!r})"
        )
        self._decide = direct_call(visits.decide_one, self.driver, "", b"", b"", b"", b"", False)
        return self._decide(*arguments)

    def _compile_learn(self, *arguments: Any) -> Any:
        self._learn = direct_call(visits.learn_one, self.driver, "", "", 0.0, b"", b"", 0)
        return self._learn(*arguments)


def _packed_if_plain(arms: Any) -> bytes:
    """Anything else is packed as an empty list, which the kernel hands back unchecked."""
    try:
        return _pack(arms if type(arms) in (list, tuple) else ())
    except (TypeError, ValueError, OverflowError, RecursionError):
        return _pack(())


def _packed_exclusion(arms: Names) -> bytes:
    return _pack(names) if (names := checked_exclusion(arms)) else b""


def _known(time: float) -> float | None:
    return None if math.isnan(time) else time
