"""Reads a finished trial: intervals, doubts and verdicts, in the log's own units."""

from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from streambandit.evaluation import diagnostics
from streambandit.evaluation.diagnostics import Doubt
from streambandit.evaluation.estimators import FROZEN_QUESTION
from streambandit.evaluation.results import Comparison, Evaluation, Result
from streambandit.evaluation.statistics.estimates import Estimate, judge
from streambandit.evaluation.statistics.intervals import Interval
from streambandit.evaluation.statistics.weights import Weights
from streambandit.evaluation.trial import LOGGED, Entry, Trial
from streambandit.evaluation.wording import overall_verdict


@dataclass(frozen=True, slots=True)
class _Finding:
    entry: Entry
    estimate: Estimate | None
    doubts: list[Doubt]

    @property
    def is_reliable(self) -> bool:
        return not any(doubt.overrules for doubt in self.doubts)


class Findings:
    def __init__(self, trial: Trial) -> None:
        self._trial, self._log, self._tally = trial, trial.log, trial.tally
        self._lowest, highest = self._log.reward_range
        self._span = highest - self._lowest
        self._logged = Estimate.read(self._tally, LOGGED, self._log.sample_weights.heaviest_share)

    def evaluation(self) -> Evaluation:
        log, source = self._log, self._trial.propensities.source
        findings = list(map(self._finding, self._trial.entries))
        results = [self._result(finding) for finding in findings]
        logged = self._logged.interval
        found = Evaluation(
            verdict="",
            rows=log.rows,
            users=len(log.users),
            anonymous_rows=log.anonymous_rows,
            arms=int((~log.never_shown).sum()),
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

    def _finding(self, entry: Entry) -> _Finding:
        estimate, doubts = self._estimate(entry), list(self._doubts(entry))
        if estimate and estimate.is_out_of_range:
            value = self._reward(estimate.sampled.value)
            doubts.insert(0, diagnostics.range_doubt(entry.estimator.name, value, self._log))
        return _Finding(entry, estimate, doubts)

    def _estimate(self, entry: Entry) -> Estimate | None:
        weights, scored = entry.walk.weights, _scored(entry)
        if weights.all_one:  # The policy is the logger, so the log's mean needs no estimating.
            return self._logged
        if scored.is_empty:
            return None
        unseen_share = max(
            diagnostics.never_shown_share(entry.walk, self._log),
            1 - weights.mean if weights.is_mean_off else 0.0,
        )
        return Estimate.read(self._tally, entry.number, scored.heaviest_share, unseen_share)

    def _doubts(self, entry: Entry) -> Iterator[Doubt]:
        log, walk = self._log, entry.walk
        users = self._tally.effective_users
        yield from diagnostics.log_doubts(log, self._trial.propensities, users)
        yield from entry.candidate.doubts(log)
        yield from diagnostics.arm_doubts(walk, log)
        yield from diagnostics.row_doubts(_scored(entry))
        yield from diagnostics.weight_doubts(walk.weights)
        if entry.candidate.learns:
            yield from diagnostics.learning_doubts(walk, log)

    def _result(self, finding: _Finding) -> Result:
        entry, estimate, logged = finding.entry, finding.estimate, self._logged.interval
        walk, is_frozen = entry.walk, entry.candidate.is_frozen
        own = estimate.interval if estimate else Interval(0.0, 0.0, 1.0)
        gap = (
            estimate.less(self._logged) if estimate else Interval(0.0, -logged.high, 1 - logged.low)
        )
        depends_on_diet = entry.candidate.learns and not walk.weights.all_one
        return Result(
            policy=entry.candidate.label,
            estimator=entry.estimator.name,
            question=FROZEN_QUESTION if is_frozen else entry.estimator.diet.question,
            caveat=entry.estimator.diet.caveat if depends_on_diet else None,
            value=self._reward(own.value) if estimate else None,
            low=self._reward(own.low),
            high=self._reward(own.high),
            difference=self._span * gap.value if estimate else None,
            difference_low=self._span * gap.low,
            difference_high=self._span * gap.high,
            verdict=judge(gap, reliable=finding.is_reliable),
            effective_rows=_scored(entry).effective_rows,
            visits_per_user=diagnostics.visits_per_user(None if is_frozen else walk, self._log),
            mean_weight=walk.weights.mean,
            largest_weight=walk.weights.largest,
            warnings=[doubt.text for doubt in finding.doubts],
            curve=self._curve(estimate.number) if estimate else [],
            model=walk.bandit.summary(),
        )

    def _comparisons(self, findings: list[_Finding]) -> Iterator[Comparison]:
        for estimator in dict.fromkeys(finding.entry.estimator for finding in findings):
            rivals = [
                (finding.entry.candidate.label, finding.estimate)
                for finding in findings
                if finding.entry.estimator is estimator and finding.estimate and finding.is_reliable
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
            None if value is None else self._reward(value) for value in self._tally.curve(number)
        ]

    def _reward(self, scaled: float) -> float:
        return self._lowest + self._span * scaled


def _scored(entry: Entry) -> Weights:
    """The weights of the rows that an estimate is made from."""
    return entry.walk.kept if entry.estimator.scores_kept_rows_only else entry.walk.weights
