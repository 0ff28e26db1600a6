"""Asking a policy about a user, and leaving no trace."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import msgspec

from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.policy import Policy
from streambandit.model.driver import Driver
from streambandit.model.features.offers import ON_OFFER


@contextmanager
def asking(
    driver: Driver,
    user: str | None,
    arms: list[str] | None,
    context: bytes,
    exclude: bytes,
    others: bytes,
) -> Iterator[int]:
    """Gives the user's slot, with `arms` on offer. A stranger looks like an anonymous visitor."""
    slot, decay = driver.users.find(bytes_of((user or "").encode())), driver.policy.decay
    with ExitStack() as undo:
        unknown = driver.arms.requested(arms or ())
        driver.policy.fit_pending_features()
        driver.offers.check(bytes_of(context), bytes_of(others), bytes_of(b""))
        if unknown or ((others or driver.offers.has_vectors) and not driver.policy.uses_signals):
            undo.enter_context(_put_back(driver))
        if unknown:
            undo.enter_context(driver.arms.lending(unknown))
        driver.arms.refuse_if_none()
        driver.arms.offer_known(bytes_of(msgspec.msgpack.encode(arms) if arms else b""))
        if exclude or driver.arms.blocked:
            driver.arms.exclude(bytes_of(exclude))
        driver.load(bytes_of(context), bytes_of(others), ON_OFFER)
        # Decay in two steps would round differently than in one.
        if slot != ANONYMOUS and decay.user_steps[slot] != decay.steps:
            undo.enter_context(_user_put_back(driver.policy, slot))
        yield slot


@contextmanager
def _put_back(driver: Driver) -> Iterator[None]:
    """Its numbers, and any array that grew for a lent arm or for the first candidates."""
    numbers, lengths = driver.numbers(), _axis_lengths(driver)
    try:
        yield
    finally:
        driver.assign(numbers)
        for axis, length in _axis_lengths(driver).items():
            if length != lengths[axis]:
                driver.resize(axis, lengths[axis])


def _axis_lengths(driver: Driver) -> dict[str, int]:
    return {
        axis: length
        for _, spec, values in driver.arrays()
        for axis, length in zip(spec.axes, values.shape, strict=True)
        if isinstance(axis, str) and axis != "arm"
    }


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
