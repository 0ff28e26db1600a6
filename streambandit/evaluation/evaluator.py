"""`evaluate`: from a log and some policies to an `Evaluation`."""

import dataclasses
import os
import tempfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec

from streambandit.errors import InputError, quoted, suggestion
from streambandit.evaluation.candidates import ArmFeatures, Candidate, Frozen, Learner
from streambandit.evaluation.estimators import DEFAULT_ESTIMATOR, named_estimator
from streambandit.evaluation.findings import Findings
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.evaluation.log.propensities import Propensities
from streambandit.evaluation.log.scan import scan
from streambandit.evaluation.results import Evaluation, ProbabilitySource
from streambandit.evaluation.trial import Trial
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import Beside, Log, open_log
from streambandit.settings import DEFAULT_POLICY, JoinRules, Settings

_SPOOL_MEMORY_BYTES = 16 * 1024 * 1024
_SCAN_SHARE = 0.3
"""Roughly how much of the time goes on the first pass."""


def evaluate(
    log: Any,
    policies: str | Sequence[str] = (),
    estimator: str | Sequence[str] = DEFAULT_ESTIMATOR,
    *,
    arms: Sequence[str] = (),
    arm_features: ArmFeatures | None = None,
    state: str | os.PathLike[str] | None = None,
    reward_range: tuple[float, float] | None = None,
    assume_uniform: bool = False,
    estimate_probabilities: bool = False,
    after_choice: str | Sequence[str] = (),
    rewards: Any = None,
    reward_columns: Mapping[str, str] | None = None,
    user_features: Any = None,
    **options: Any,
) -> Evaluation:
    """Estimate what each policy would have earned on a table log.

    Parameters
    ----------
    log
        A path or several; a pandas, polars or Arrow table; or an iterable of dicts. A row has a
        user, an arm, a reward, and the probability with which that arm was shown.
    policies
        Names, each with any options. With no `state`, by default the default policy; and with
        `candidates=True`, "highest-score" too.
    estimator
        One or more of "snips", "ips", "dr", "replay" and "dr-ns". The first gives the verdict.
    arms
        The arms that policies start with, in place of the log's.
    arm_features
        Features by arm, as for `Bandit.set_arm_features`.
    state
        A state file to score too, frozen.
    reward_range
        The lowest and highest reward. By default that of `state`, or 0 to 1.
    assume_uniform, estimate_probabilities
        Two ways to supply the probabilities that the log lacks.
    after_choice
        Columns that were filled in after the choice. Supplied probabilities ignore them.
    rewards, reward_columns, user_features
        Tables to join to the log, each given as it is. The join follows `reward_window_seconds`,
        `missing_reward` and `combine_rewards`.
    options
        The other flags of `streambandit evaluate`, such as `context`, `sets` and `columns`.

    Examples
    --------
    >>> rows = [
    ...     {"user": visit, "arm": arm, "reward": arm == "sale", "probability": 0.5}
    ...     for visit, arm in enumerate(["sale", "new-in"] * 500)
    ... ]
    >>> [result] = evaluate(rows, "fixed:sale").results
    >>> result.value, result.difference, result.verdict
    (1.0, 0.5, 'better')
    """
    reading = {field.name for field in dataclasses.fields(ReadOptions)}
    reading -= {"samples_others", "holds", "likely_columns", "partition", "control"}
    matching = {"reward_window_seconds", "missing_reward", "combine_rewards"}
    learning = set(Settings.__struct_fields__) - {"policy", "closed_arms"}
    for name in options.keys() - reading - learning - matching:
        known = {*reading, *learning, *matching, "policies", "estimator"}
        raise InputError(f"evaluate has no option {quoted(name)}.", suggestion(name, known))
    evaluator = Evaluator(
        _as_list(policies) or default_policies(options.get("candidates", False), state),
        _as_list(estimator),
        Settings(**{name: options[name] for name in options.keys() & learning}),
        arms=arms,
        arm_features=arm_features,
        state=state,
        rules={name: options[name] for name in options.keys() & matching}
        | ({"reward_range": reward_range} if reward_range else {}),
        source=probability_source(assume_uniform, estimate_probabilities),
        after_choice=after_choice.split(",") if isinstance(after_choice, str) else after_choice,
    )
    read = {name: options[name] for name in options.keys() & reading}
    beside = Beside(
        rewards=rewards,
        reward_columns=dict(reward_columns or {}),
        rules=evaluator.rules,
        user_features=user_features,
    )
    with open_log(log, evaluator.reading(ReadOptions(**read)), beside=beside) as opened:
        return evaluator.run(opened)


def default_policies(has_candidates: bool, state: object) -> list[str]:
    """With candidates, the caller's own order is scored too."""
    return [DEFAULT_POLICY] * (state is None) + ["highest-score"] * has_candidates


def probability_source(assume_uniform: bool, estimate: bool) -> ProbabilitySource:
    if assume_uniform and estimate:
        raise InputError("--assume-uniform and --estimate-probabilities disagree.", "Give one.")
    return "assumed uniform" if assume_uniform else "estimated" if estimate else "logged"


class Evaluator:
    """What to evaluate, checked before any of the log is read."""

    def __init__(
        self,
        policies: Sequence[str],
        estimators: Sequence[str],
        settings: Settings,
        *,
        arms: Sequence[str] = (),
        arm_features: ArmFeatures | None = None,
        state: str | os.PathLike[str] | None = None,
        rules: Mapping[str, Any] | None = None,
        source: ProbabilitySource = "logged",
        after_choice: Sequence[str] = (),
    ) -> None:
        self._estimators = list(
            map(named_estimator, dict.fromkeys(estimators or [DEFAULT_ESTIMATOR]))
        )
        self._arms, self._source, self._after_choice = arms, source, after_choice
        if not policies and state is None:
            policies = [settings.policy]
        self._candidates: list[Candidate] = [
            Learner(msgspec.structs.replace(settings, policy=policy), arms, arm_features or {})
            for policy in dict.fromkeys(policies)
        ]
        saved = JoinRules()
        if state is not None:
            frozen = Frozen.load(state, arms, arm_features or {})
            self._candidates.append(frozen)
            saved = frozen.engine.rules
        self.rules = JoinRules(**msgspec.structs.asdict(saved) | dict(rules or {}))
        """Those that were given, or else the state's."""
        self.reward_range = self.rules.reward_range

    def reading(self, options: ReadOptions) -> ReadOptions:
        """The options with which to open the log."""
        return dataclasses.replace(
            options, reward_range=self.reward_range, samples_others=self._source != "logged"
        )

    def run(
        self, log: Log, on_progress: Callable[[float], None] = lambda share: None
    ) -> Evaluation:
        """`on_progress` is told the share of the work that is done."""
        with tempfile.SpooledTemporaryFile(_SPOOL_MEMORY_BYTES) as spool:
            coded = CodedLog(spool, self.reward_range)
            scan(
                log,
                coded,
                needs_probabilities=self._source == "logged",
                on_progress=lambda share: on_progress(_SCAN_SHARE * share),
            )
            trial, done = self.trial(coded), 0
            for block in trial.propensities.blocks():
                trial.take(block)
                done += len(block)
                on_progress(_SCAN_SHARE + (1 - _SCAN_SHARE) * done / coded.rows)
            return msgspec.structs.replace(Findings(trial).evaluation(), joined=log.joined)

    def trial(self, log: CodedLog) -> Trial:
        """The second pass over a scanned log, ready for its first block."""
        log.name_arms(self._arms)
        propensities = Propensities(log, self._source, self._after_choice)
        return Trial(log, propensities, self._candidates, self._estimators)


def _as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
