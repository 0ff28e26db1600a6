"""Asking a policy about a user, and leaving no trace."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import msgspec

from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.policy import Policy
from streambandit.model.driver import Driver


@contextmanager
def asking(
    driver: Driver, user: str | None, arms: list[str] | None, context: bytes, exclude: bytes
) -> Iterator[int]:
    """Gives the user's slot, with `arms` on offer. A stranger looks like an anonymous visitor."""
    slot, decay = driver.users.find(bytes_of((user or "").encode())), driver.policy.decay
    with ExitStack() as undo:
        if (unknown := driver.arms.unknown(arms or ())) or driver.policy.needs_maintenance:
            undo.enter_context(_arms_put_back(driver))
            driver.arms.add(unknown)
            driver.policy.fit_arm_priors()
        driver.arms.refuse_if_none()
        driver.arms.offer_known(bytes_of(msgspec.msgpack.encode(arms) if arms else b""))
        if exclude:
            driver.arms.exclude(bytes_of(exclude))
        driver.contexts.load(bytes_of(context))
        # Decay in two steps would round differently than in one.
        if slot != ANONYMOUS and decay.user_steps[slot] != decay.steps:
            undo.enter_context(_user_put_back(driver.policy, slot))
        yield slot


@contextmanager
def _arms_put_back(driver: Driver) -> Iterator[None]:
    arms = driver.arms
    names, retired, pending = arms.ids.packed(), arms.retired.copy(), arms.retired_pending.copy()
    arrays = {
        name: values.copy()
        for name, spec, values in driver.arrays()
        if spec.axes[0] not in ("user", "entry")
    }
    fields = driver.numbers() | arrays
    try:
        yield
    finally:
        driver.assign(fields)
        driver.contexts.last_parsed.end = 0  # Its values are among those arrays.
        arms.retired, arms.retired_pending = retired, pending
        arms.ids.unpack(names)
        arms.list_names()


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
