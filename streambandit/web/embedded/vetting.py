"""An uploaded state is opened, checked and tried in another process, before this one opens it.

Opening it runs kernels, which check no index. That process may crash or hang, and nothing is lost.
It also compiles what a new policy needs, so that no visitor waits for that.
"""

import json
import logging
import resource
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable

import msgspec

from streambandit.bandit import Bandit
from streambandit.errors import InputError, StateError
from streambandit.model.features.checks import Text
from streambandit.model.storage.checks import check_state
from streambandit.model.storage.migrations import Sections
from streambandit.model.storage.snapshot import settings_in
from streambandit.model.storage.state_file import check_container, unpack_sections
from streambandit.settings import UNIT_RANGE, JoinRules, Settings
from streambandit.stream.columns import batch_of
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.warm_up import VISITS, context_of, link_kernels, warm_up

_SECONDS, _BYTES_PER_SECOND = 20.0, 2_000_000
"""Of the processor's time, once the policy is compiled."""
_COMPILING_SECONDS = 600.0
_MEMORY_BYTES, _MEMORY_PER_BYTE = 3 << 30, 12
_CURE = "Give a state that streambandit wrote."


class _Names(msgspec.Struct):
    users: list[Text | None]
    arms: list[Text | None]


class _Saved(msgspec.Struct):
    rules: JoinRules


def vetted_bandit(data: bytes, policy: str, reward_range: tuple[float, float]) -> Bandit:
    """Or an `InputError`. The other two are those of the service."""
    check_container(data)
    command = [sys.executable, "-P", "-m", __name__, json.dumps([policy, *reward_range])]
    try:
        seconds = _COMPILING_SECONDS + _SECONDS + len(data) / _BYTES_PER_SECOND
        trial = subprocess.run(command, input=data, capture_output=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        raise StateError(f"Trying the state took over {seconds:.0f} s.", _CURE) from None
    if trial.returncode == 2:
        raise StateError(*json.loads(trial.stdout))
    if trial.returncode:
        raise StateError(f"Trying the state crashed or hung (status {trial.returncode}).", _CURE)
    link_kernels(bandit := opened(data))
    return bandit


def opened(data: bytes) -> Bandit:
    """Without its windows, which are not used."""
    return unpack_sections(data, lambda sections: Bandit.from_sections(sections, False))


def vet(
    data: bytes,
    reward_range: tuple[float, float],
    on_settings: Callable[[Settings], None] = lambda settings: None,
) -> None:
    """`on_settings` is called before any kernel reads the state."""

    def open_checked(sections: Sections) -> Bandit:
        on_settings(settings_in(sections))
        names = msgspec.msgpack.decode(sections["model"], type=_Names)
        for listed in (list(filter(None, each)) for each in (names.users, names.arms)):
            if len(set(listed)) < len(listed):
                raise StateError("The state has a user or an arm twice.", _CURE)
        bandit = Bandit.from_sections(sections, keep_foreign=False)
        check_state(bandit.driver, Bandit.from_settings(bandit.settings).driver)
        theirs = bandit.settings.reward_range
        if "engine" in sections:
            theirs = msgspec.json.decode(sections["engine"], type=_Saved).rules.reward_range
        has_scale = bandit.policy.sums.pulls.any() or bandit.settings.reward_range != UNIT_RANGE
        if (has_scale and theirs != reward_range) or bandit.settings.reward_range not in (
            theirs,
            UNIT_RANGE,
        ):
            cause = f"The state has the reward range {theirs}, and the service has {reward_range}."
            raise StateError(cause, "Make it with the same --reward-range.")
        return bandit

    try:
        _rehearse(unpack_sections(data, open_checked), reward_range)
    except InputError:
        raise
    except Exception as error:
        raise StateError(f"The state's contents cannot be used ({error!r:.200}).", _CURE) from None


def _rehearse(bandit: Bandit, reward_range: tuple[float, float]) -> None:
    """All that a service does with it, for its own users and for strangers."""
    engine = Engine(Bandit(["a", "b"]), JoinRules(reward_range=reward_range))
    engine.replace_bandit(bandit)
    engine.configure(half_life=engine.rules.reward_window_seconds)
    known = list(filter(None, bandit.driver.users.ids.names()))[:: bandit.user_count // 100 + 1]
    users, events = [*known, "stranger", None], list[object]()
    for number in range(VISITS):
        visit = Arrival(
            str(number), users[number % len(users)], float(number), count=number % 3 or None
        )
        visit.context = context_of(number) if number % 2 else None
        visit.candidates = {"a": {"score": 1}, "b": {"score": 2}} if number % 10 == 9 else None
        events += [visit, Reward(id=visit.id, reward=reward_range[number % 3 == 0])]
    engine.process(batch_of([*events, Forget(users[0] or "")]))
    engine.advance(2.0 * engine.rules.reward_window_seconds)
    bandit.retire(bandit.arms[0])
    msgspec.json.encode([bandit.summary(), engine.report()])
    Engine.from_bytes(engine.to_bytes())


def _main() -> int:
    def start_the_clock(settings: Settings) -> None:
        if settings.policy != policy:
            warm_up(settings)
        signal.setitimer(signal.ITIMER_PROF, _SECONDS + len(data) / _BYTES_PER_SECOND)

    data, (policy, low, high) = sys.stdin.buffer.read(), json.loads(sys.argv[1])
    soft, hard = resource.getrlimit(resource.RLIMIT_DATA)
    if soft == resource.RLIM_INFINITY:  # A shape may ask for any amount.
        resource.setrlimit(
            resource.RLIMIT_DATA, (_MEMORY_BYTES + _MEMORY_PER_BYTE * len(data), hard)
        )
    logging.disable()
    warnings.simplefilter("ignore")
    try:
        vet(data, (low, high), start_the_clock)
    except InputError as error:
        sys.stdout.write(json.dumps([error.cause, error.cure]))
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(_main())
