"""An evaluation in words and figures, for the terminal and the page alike."""

import math

from streambandit.evaluation.results import Comparison, Evaluation, Result, Verdict

VERDICT_WORDS: dict[Verdict, str] = {
    "better": "better",
    "worse": "worse",
    "same": "the same",
    "unclear": "no clear difference",
    "unreliable": "cannot tell",
}


class Figures:
    """Writes rewards with as many decimals as the narrowest interval can support."""

    def __init__(self, evaluation: Evaluation) -> None:
        widths = [result.high - result.low for result in evaluation.results]
        narrowest = min(evaluation.logged_high - evaluation.logged_low, *widths)
        self._decimals = min(max(0, 1 - math.floor(math.log10(narrowest or 1e-9))), 9)

    def value(self, number: float | None, sign: str = "") -> str:
        return "none" if number is None else f"{number:{sign}z,.{self._decimals}f}"

    def span(self, low: float, high: float, sign: str = "") -> str:
        return f"{self.value(low, sign)} to {self.value(high, sign)}"

    def comparison(self, pair: Comparison) -> str:
        return (
            f"{pair.policy} against {pair.other}, by {pair.estimator}: "
            f"{VERDICT_WORDS[pair.verdict]}, {self.value(pair.difference, '+')} "
            f"({self.span(pair.low, pair.high, '+')})."
        )


def overall_verdict(evaluation: Evaluation) -> str:
    """The answer in a few sentences. The first estimator that was asked for gives it."""
    results, probabilities = evaluation.results, evaluation.probabilities
    first = [result for result in results if result.estimator == results[0].estimator]
    trusted = [result for result in first if result.verdict != "unreliable"]
    if not trusted:
        return (
            "This log cannot tell whether another policy would have earned more: see the warnings."
        )
    winners = [result for result in trusted if result.verdict == "better"]
    best = max(winners or trusted, key=lambda result: result.difference or 0.0)
    sentences = [_about(best, evaluation, alone=len(trusted) == 1)]
    if best.caveat:
        sentences.append(best.caveat)
    if winners and len(first) > 2:
        sentences.append(f"It is the best of {len(first)} tried, which flatters it a little.")
    if len(trusted) < len(first):
        sentences.append(f"The log cannot judge {len(first) - len(trusted)} of the policies.")
    for other in results:
        if other.policy == best.policy and other.verdict != best.verdict:
            sentences.append(f"By {other.estimator}: {VERDICT_WORDS[other.verdict]}.")
    if probabilities != "logged":
        sentences.append(
            f"This holds only if the probabilities, which were {probabilities}, are right."
        )
    if evaluation.positions > 1:
        sentences.append(
            "This assumes that a position's reward depends on its arm and not on the arms beside "
            "it, and that each logged probability is of that arm in that position."
        )
    return " ".join(sentences)


def _about(best: Result, evaluation: Evaluation, *, alone: bool) -> str:
    figures = Figures(evaluation)
    gap = (
        f"{figures.value(best.difference, '+')} a {evaluation.unit} "
        f"(95% interval {figures.span(best.difference_low, best.difference_high, '+')})"
    )
    if best.verdict == "better":
        return f"{best.policy} would have earned more than the logging policy: {gap}."
    if best.verdict == "same":
        finding = f"{best.policy} chooses just as the logging policy did."
    elif best.verdict == "worse":
        finding = f"{best.policy} would have earned less than the logging policy: {gap}."
    else:
        finding = f"{best.policy} cannot be told apart from the logging policy: {gap}."
    return finding if alone else f"No policy is shown to earn more. At best, {finding}"
