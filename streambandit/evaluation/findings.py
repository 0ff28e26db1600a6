"""Reads a finished trial: intervals, warnings and verdicts, in the log's own units."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from streambandit.evaluation import diagnostics
from streambandit.evaluation.diagnostics import Diagnostic
from streambandit.evaluation.estimators import FROZEN_QUESTION
from streambandit.evaluation.leaks import leak_warnings
from streambandit.evaluation.results import Comparison, Evaluation, Result
from streambandit.evaluation.statistics.estimates import Estimate, judge
from streambandit.evaluation.statistics.intervals import Interval
from streambandit.evaluation.statistics.weights import Weights
from streambandit.evaluation.trial import LOGGED, Pairing, Trial
from streambandit.evaluation.wording import overall_verdict
from streambandit.settings import unscaled


@dataclass(frozen=True, slots=True)
class _Finding:
    pairing: Pairing
    estimate: Estimate | None
    warnings: list[Diagnostic]

    @property
    def is_reliable(self) -> bool:
        return not any(warning.overrules for warning in self.warnings)


class Findings:
    def __init__(self, trial: Trial) -> None:
        self._trial, self._log, self._accumulator = trial, trial.log, trial.accumulator
        self._leaks = list(leak_warnings(self._log)) if self._log.has_context else []
        lowest, highest = self._log.reward_range
        self._span = highest - lowest
        self._logged = Estimate.read(
            self._accumulator, LOGGED, self._log.sample_weights.heaviest_share
        )

    def evaluation(self) -> Evaluation:
        log, source = self._log, self._trial.propensities.source
        findings = list(map(self._finding, self._trial.pairings))
        results = [self._result(finding) for finding in findings]
        logged = self._logged.interval
        found = Evaluation(
            verdict="",
            rows=log.rows,
            users=log.users,
            anonymous_rows=log.anonymous_rows,
            unfinished_rows=log.unfinished.left_out,
            fallback_rows=log.fallback_rows,
            control_rows=log.control_rows,
            arms=int((~log.never_shown).sum()),
            positions=log.positions,
            probabilities=source,
            reward_range=log.reward_range,
            logged_value=self._reward(logged.value),
            logged_low=self._reward(logged.low),
            logged_high=self._reward(logged.high),
            logged_curve=self._curve(LOGGED),
            results=results,
            comparisons=list(self._comparisons(findings)),
        )
        return replace(found, verdict=overall_verdict(found))

    def _finding(self, pairing: Pairing) -> _Finding:
        estimate, warnings = self._estimate(pairing), list(self._warnings(pairing))
        if estimate and estimate.is_out_of_range:
            value = self._reward(estimate.sampled.value)
            warnings.insert(0, diagnostics.range_warning(pairing.estimator.name, value, self._log))
        return _Finding(pairing, estimate, warnings)

    def _estimate(self, pairing: Pairing) -> Estimate | None:
        weights, scored = pairing.validation.weights, _scored(pairing)
        if weights.all_one:  # The policy is the logger, so the log's mean needs no estimating.
            return self._logged
        if scored.is_empty:
            return None
        unseen_share = max(
            diagnostics.never_shown_share(pairing.validation, self._log),
            1 - weights.mean if weights.is_mean_off else 0.0,
        )
        return Estimate.read(self._accumulator, pairing.number, scored.heaviest_share, unseen_share)

    def _warnings(self, pairing: Pairing) -> Iterator[Diagnostic]:
        log, validation = self._log, pairing.validation
        users = self._accumulator.effective_users
        yield from diagnostics.log_warnings(log, self._trial.propensities, users)
        yield from map(Diagnostic, self._leaks)
        yield from pairing.candidate.warnings(log)
        yield from diagnostics.arm_warnings(validation, log)
        yield from diagnostics.row_warnings(_scored(pairing))
        yield from diagnostics.weight_warnings(validation.weights)
        if pairing.candidate.learns:
            yield from diagnostics.learning_warnings(validation, log)

    def _result(self, finding: _Finding) -> Result:
        pairing, estimate, logged = finding.pairing, finding.estimate, self._logged.interval
        validation, is_frozen = pairing.validation, pairing.candidate.is_frozen
        own = estimate.interval if estimate else Interval(0.0, 0.0, 1.0)
        gap = (
            estimate.less(self._logged) if estimate else Interval(0.0, -logged.high, 1 - logged.low)
        )
        depends_on_update_rule = pairing.candidate.learns and not validation.weights.all_one
        return Result(
            policy=pairing.candidate.label,
            estimator=pairing.estimator.name,
            question=FROZEN_QUESTION if is_frozen else pairing.estimator.update_rule.question,
            caveat=pairing.estimator.update_rule.caveat if depends_on_update_rule else None,
            value=self._reward(own.value) if estimate else None,
            low=self._reward(own.low),
            high=self._reward(own.high),
            difference=self._span * gap.value if estimate else None,
            difference_low=self._span * gap.low,
            difference_high=self._span * gap.high,
            verdict=judge(gap, reliable=finding.is_reliable),
            effective_rows=_scored(pairing).effective_rows,
            visits_per_user=diagnostics.visits_per_user(
                None if is_frozen else validation, self._log
            ),
            mean_weight=validation.weights.mean,
            largest_weight=validation.weights.largest,
            warnings=[warning.text for warning in finding.warnings],
            curve=self._curve(estimate.number) if estimate else [],
            model=validation.bandit.summary(),
        )

    def _comparisons(self, findings: list[_Finding]) -> Iterator[Comparison]:
        for estimator in dict.fromkeys(finding.pairing.estimator for finding in findings):
            rivals = [
                (finding.pairing.candidate.label, finding.estimate)
                for finding in findings
                if finding.pairing.estimator is estimator
                and finding.estimate
                and finding.is_reliable
            ]
            rivals.sort(key=lambda rival: -rival[1].sampled.value)
            for other, estimate in rivals[1:]:
                leader, best = rivals[0]
                gap = best.less(estimate)
                yield Comparison(
                    policy=leader,
                    other=other,
                    estimator=estimator.name,
                    difference=self._span * gap.value,
                    low=self._span * gap.low,
                    high=self._span * gap.high,
                    verdict=judge(gap, reliable=True),
                )

    def _curve(self, number: int) -> list[float | None]:
        return [
            None if value is None else self._reward(value)
            for value in self._accumulator.curve(number)
        ]

    def _reward(self, scaled: float) -> float:
        return unscaled(scaled, self._log.reward_range)


def _scored(pairing: Pairing) -> Weights:
    """The weights of the rows that an estimate is made from."""
    return (
        pairing.validation.kept
        if pairing.estimator.scores_kept_rows_only
        else pairing.validation.weights
    )
