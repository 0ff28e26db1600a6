"""The policies to evaluate, and the arms that each starts with."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from streambandit.bandit import Bandit
from streambandit.errors import quoted
from streambandit.evaluation.diagnostics import Diagnostic, listed
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.learning.registry import split_policy
from streambandit.logs.arm_features import few_described
from streambandit.model.features.checks import checked_arm_features
from streambandit.settings import Settings
from streambandit.stream.engine import Engine

ArmFeatures = Mapping[Any, Mapping[str, Any]]


class Learner:
    """A policy that starts from nothing. Without `arms`, it starts with the log's."""

    is_frozen = False

    def __init__(self, settings: Settings, arms: Sequence[str], arm_features: ArmFeatures) -> None:
        self.label = settings.policy
        self._settings, self._arms, self._arm_features = settings, arms, arm_features
        Bandit.from_settings(settings, arms)  # A mistyped option should not wait for a long log.
        name, options = split_policy(settings.policy)
        self._fixed_arm = options["arm"] if name == "fixed" else None
        self.learns = name not in ("fixed", "uniform", "highest-score")

    def new_bandit(self, log: CodedLog) -> Bandit:
        bandit = Bandit.from_settings(self._settings, self._arms)
        if not self._arms:
            # Sorted, because the order in which arms first appear tells of the first rows.
            bandit.add_arms(sorted(log.unannounced_arms), may_idle=True)
        if self._fixed_arm is not None:
            bandit.add_arms([self._fixed_arm])
        bandit.describe_arms(self._arm_features)
        return bandit

    def warnings(self, log: CodedLog) -> Iterator[Diagnostic]:
        arm = self._fixed_arm
        if arm is not None and log.never_shown[log.arms.index(arm)]:
            yield Diagnostic(
                f"No row has the arm {quoted(arm)}. Check its spelling.", overrules=True
            )
        yield from _feature_warnings(log, self._arm_features)
        others = sorted(set(log.unannounced_arms) - set(self._arms))
        if self._arms and others:
            yield Diagnostic(
                f"--arms leaves out {listed(others)}. "
                "The policy may choose such an arm from the row after the log first shows it."
            )


@dataclass(frozen=True)
class Frozen:
    """A saved model, which learns nothing more. The file is only read."""

    label: str
    engine: Engine
    arms: Sequence[str]
    arm_features: ArmFeatures
    is_frozen = True
    learns = False

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], arms: Sequence[str], arm_features: ArmFeatures
    ) -> "Frozen":
        return cls(f"frozen:{os.fspath(path)}", Engine.load(path), arms, arm_features)

    def new_bandit(self, log: CodedLog) -> Bandit:
        bandit = Engine.from_bytes(self.engine.to_bytes()).bandit
        bandit.configure(closed_arms=False)  # The log may name arms that came later.
        bandit.add_arms(self.arms)
        bandit.describe_arms(self.arm_features)
        return bandit

    def warnings(self, log: CodedLog) -> Iterator[Diagnostic]:
        if self.engine.bandit.has_seen_context and not log.has_context:
            yield Diagnostic("The model learned with contexts, and gets none here. Give --context.")
        yield from _feature_warnings(log, self.arm_features)
        learned_until, begins = self.engine.clock, log.first_time
        flattery = "A model scores too well on rows that it has learned from."
        if learned_until is None or begins is None:
            yield Diagnostic(f"{flattery} With no times to tell by, make sure that these are new.")
        elif learned_until > begins:
            yield Diagnostic(
                f"{flattery} This one was still learning after the log began: use a later log.",
                overrules=True,
            )


def _feature_warnings(log: CodedLog, arm_features: ArmFeatures) -> Iterator[Diagnostic]:
    if warning := few_described(log.arms, checked_arm_features(arm_features) or {}):
        yield Diagnostic(warning)


Candidate = Learner | Frozen
