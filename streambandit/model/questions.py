"""Asking a policy about a user, and leaving no trace."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from streambandit.learning.policy import ANONYMOUS, Policy
from streambandit.model.directory import Directory


@contextmanager
def asking(directory: Directory, user: str | None, arms: Iterable[Any] | None) -> Iterator[int]:
    """Gives the user's slot, with `arms` on offer. A stranger looks like an anonymous visitor."""
    policy = directory.policy
    slot = ANONYMOUS if user is None else directory.users.slots.get(user, ANONYMOUS)
    with ExitStack() as undo:
        undo.callback(setattr, policy.menu, "limited_count", 0)
        if arms is None:
            directory.require_arms()
        else:
            names = directory.checked_offer(arms)
            if directory.unknown_arms(names):
                undo.enter_context(_arms_put_back(directory))
            policy.menu.offer(directory.offered_slots(names))
        # Fading in two steps would round differently than in one.
        if slot != ANONYMOUS and policy.user_fades[slot] != policy.fades:
            undo.enter_context(_user_put_back(policy, slot))
        yield slot


@contextmanager
def _arms_put_back(directory: Directory) -> Iterator[None]:
    policy, names = directory.policy, list(directory.arms.names)
    retired, unslotted = directory.retired_arms.copy(), directory.unslotted_pending.copy()
    arrays = {name: values.copy() for name, spec, values in policy.arrays() if "arm" in spec.axes}
    fields = policy.numbers() | arrays
    try:
        yield
    finally:
        directory.arms.load(names)
        directory.retired_arms, directory.unslotted_pending = retired, unslotted
        for name, value in fields.items():
            policy.assign(name, value)


@contextmanager
def _user_put_back(policy: Policy, slot: int) -> Iterator[None]:
    cells = [(values, [slot]) for _, spec, values in policy.arrays() if spec.axes[0] == "user"]
    cells.append((policy.users.entries, policy.users.indices_of(slot)))
    copies = [values[where] for values, where in cells]
    try:
        yield
    finally:
        for (values, where), copy in zip(cells, copies, strict=True):
            values[where] = copy
