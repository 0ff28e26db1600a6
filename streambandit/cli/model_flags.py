"""From a command's flags to a new engine, or to a change of one that was saved."""

import logging
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.cli.options import LIVE_EXPLORE, Joining, Learning, Steering
from streambandit.cli.values import parse_names, parse_retired
from streambandit.errors import InputError, StateError
from streambandit.model.arguments import checked_name
from streambandit.settings import JoinRules, Settings
from streambandit.stream.changes import Change, Configuration, shown
from streambandit.stream.engine import Engine

FIXED = ("policy", "seed", "reward_range")
_log = logging.getLogger("streambandit")


class ModelFlags:
    """A mistake in them shows when it is made. The engine comes later: it may have to compile."""

    def __init__(
        self,
        policy: str | None,
        learning: Learning,
        joining: Joining,
        steering: Steering,
        arms: str | None,
        retire: str | None = None,
    ) -> None:
        given = learning.given(policy) | joining.given() | steering.given()
        of_rules = {name: given[name] for name in given.keys() & JoinRules.__struct_fields__}
        of_bandit = {name: value for name, value in given.items() if name not in of_rules}
        self.settings = Settings(**{"explore": LIVE_EXPLORE, **of_bandit})
        self.rules, self._given = JoinRules(**of_rules), given
        lists = parse_names("--arms", arms), parse_retired(retire, arms)
        added, retired, blocked = (
            tuple(checked_name("arm", arm) for arm in each)
            for each in (*lists, parse_names("--block", steering.block))
        )
        settings = {name: value for name, value in given.items() if name not in FIXED}
        self.change = Change(added, retired, blocked=blocked, settings=settings, is_flags=True)

    def check_can_save(self, cure: str) -> None:
        if not Bandit.from_settings(self.settings).can_save:
            raise InputError(f"The state of {self.settings.policy} cannot be saved.", cure)

    def open(self, state: Path | None, time: float | None = None) -> Engine:
        """The engine in `state` if that exists, or else a new one. `time` dates the change."""
        if state and state.exists():
            return self.load(state, time)
        if state:
            self.check_can_save("Use the built-in clusterer, or replay with no --state.")
        engine = Engine(Bandit.from_settings(self.settings), self.rules)
        engine.change(replace(self.change, time=time))
        return engine

    def for_kafka(self, state: Path | None) -> Callable[[], Engine]:
        """It gives the model of a new deployment."""
        self.check_can_save("Use the built-in clusterer, to run on Kafka.")
        return partial(self.load, state) if state else partial(self.open, None)

    def load(self, state: Path, time: float | None = None) -> Engine:
        engine = Engine.load(state)
        has_own_range = engine.rules.reward_range != engine.bandit.settings.reward_range
        if not (engine.counts.decisions or has_own_range):  # It was saved as a bare `Bandit`.
            engine.rules = replace(engine.rules, reward_range=self.rules.reward_range)
        self.check(before := engine.configuration, state, FIXED)
        try:
            engine.change(replace(self.change, time=time))
        except InputError as error:
            raise error.at(str(state)) from None
        if (after := engine.configuration).recent != before.recent:
            _log.info(after.recent[0].text)
        for warning in after.overruled(self.change):
            _log.warning(warning)
        return engine

    def check(
        self, saved: Configuration, source: object, names: Collection[str] | None = None
    ) -> None:
        """Refuse a given setting, of these `names` or of all, that differs from the saved one."""
        ours, theirs = Configuration(self.settings, self.rules).values(), saved.values()
        for name in self._given:
            if (names is None or name in names) and ours[name] != theirs[name]:
                flag = "--" + name.removesuffix("_seconds").replace("_", "-")
                raise StateError(
                    f"{source} was made with {_typed(flag, theirs[name])}, but "
                    f"{_typed(flag, ours[name])} is set now.",
                    f"Leave {flag} out to go on from it, or start a new state.",
                )


def _typed(flag: str, value: Any) -> str:
    if value is None or isinstance(value, bool):
        return flag if value else f"no {flag}"
    return f"{flag} {':'.join(map(shown, value)) if flag == '--reward-range' else shown(value)}"
