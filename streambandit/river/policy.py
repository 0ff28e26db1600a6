"""Any of our policies as a `river.bandit.base.ContextualPolicy`."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from river.bandit.base import ArmID, ContextualPolicy

from streambandit.bandit import Bandit
from streambandit.errors import InputError, quoted
from streambandit.model.arguments import checked_user, is_null
from streambandit.settings import ALL_KEYS, DEFAULT_POLICY

Context = Mapping[Hashable, Any] | None


class ClusteredPolicy(ContextualPolicy):
    """Lets River's evaluators run a `Bandit`. Rewards lie in [0, 1].

    Parameters
    ----------
    user_key
        The key of the context that holds the user's id. Visits with no context are one user's,
        and an id of None is an anonymous visitor. With a `user_key` of None, all are anonymous.
    policy
        The policy's name, with any options.
    clusters
        The number of clusters, or None to leave it to the policy.
    explore
        The share of uniform choices.
    seed
        Seeds the choices.
    context
        The other keys to use as features, or "all". By default, none.
    show_once
        As for `Bandit`.

    Examples
    --------
    >>> policy = ClusteredPolicy(seed=1)
    >>> for _ in range(50):
    ...     arm = policy.pull([0, 1], context={"user": 17})
    ...     policy.update(arm, {"user": 17}, arm == 1)
    >>> policy.pull([0, 1], context={"user": 17})
    1
    """

    def __init__(
        self,
        user_key: Hashable = "user",
        policy: str = DEFAULT_POLICY,
        clusters: int | None = None,
        explore: float = 0.0,
        seed: int | None = None,
        context: str | Sequence[Hashable] | None = None,
        show_once: bool = False,
    ) -> None:
        super().__init__()
        self.user_key, self.policy, self.clusters = user_key, policy, clusters
        self.explore, self.seed = explore, seed
        self.context, self.show_once = context or None, show_once  # River cannot clone ().
        self.bandit = Bandit((), policy, clusters, explore, seed or 0, show_once=show_once)

    def _pull(self, arm_ids: list[ArmID], context: Context) -> ArmID:  # type: ignore[override]
        arms = {str(arm): arm for arm in arm_ids}
        return arms[
            self.bandit.choose(self._user_in(context), arms, self._features_in(context)).arm
        ]

    def update(self, arm_id: ArmID, context: Any, *reward_args: Any, **reward_kwargs: Any) -> None:
        """Call it as `update(arm, context, reward)`, or as `update(arm, reward)`."""
        rewards = [*reward_args, *reward_kwargs.values()]
        context, reward = (context, rewards[0]) if rewards else (None, context)
        self.bandit.learn(self._user_in(context), str(arm_id), reward, self._features_in(context))
        super().update(arm_id, context, reward)  # type: ignore[no-untyped-call]

    def _features_in(self, context: Context) -> dict[str, Any] | None:
        if not (context and self.context):
            return None
        wanted = [self.context] if isinstance(self.context, str) else self.context
        keys = context if self.context == ALL_KEYS else (key for key in wanted if key in context)
        return {str(key): context[key] for key in keys if key != self.user_key}

    def _user_in(self, context: Context) -> str | None:
        if self.user_key is None and None not in (context or ()):
            return None
        if not context:
            return "anonymous"
        if self.user_key not in context:
            raise InputError(
                f"The context has no key {quoted(self.user_key)}.",
                f"Set user_key to one of: {', '.join(map(quoted, context))}.",
            )
        user = context[self.user_key]
        return checked_user(user) if is_null(user) else str(user)
