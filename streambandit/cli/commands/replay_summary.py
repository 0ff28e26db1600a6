"""What `replay` prints when it ends. Only `replay` imports this, and only when it runs."""

import logging
from collections.abc import Iterator
from pathlib import Path

from streambandit.cli import printing
from streambandit.cli.model_text import show_clusters, show_lift
from streambandit.cli.printing import counted, printable
from streambandit.logs.arm_features import count_described, few_described
from streambandit.logs.joining.summary import combining_warnings
from streambandit.logs.replaying import Replay
from streambandit.stream.counts import Counts


def show_replay(
    run: Replay, counts: Counts, state: Path | None, rejects: Path | None, as_json: bool
) -> None:
    """`counts` are this run's own; users, arms and clusters are the model's."""
    bandit = run.engine.bandit
    mean = run.outcome_total / run.outcome_count if run.outcome_count else None
    if state and not run.log.is_table:  # Its first and last windows are shared with other runs.
        mean = counts.mean_reward
    figures = {
        "decisions": counts.decisions,
        "rewards": counts.rewards,
        "rejected": run.log.rejected,
        "users": bandit.user_count,
        "arms": len(bandit.arms),
    }
    if described := bandit.driver.arms.features:
        figures["arms_with_features"] = count_described(bandit.arms, described)
    oddities, report = _oddities(run, counts), run.engine.report()
    if joined := run.log.joined:
        figures["rewards"] = joined.matched_rewards - joined.combined_rewards
        oddities |= joined.figures()
    for warning in _warnings(run, counts):
        logging.getLogger("streambandit").warning(warning)
    if as_json:
        printing.show_json(
            figures
            | {"mean_reward": mean, "pending": run.engine.unanswered}
            | {"rewards_credited_to_us": counts.rewards_for_ours}
            | oddities
            | ({"lift": report.lift, "groups": report.groups} if report.control else {})
        )
        return
    policy = bandit.settings.policy
    printing.show(printable(f"Replayed {run.log.name} with {policy}.") + "\n")
    facts = figures | {name: count for name, count in oddities.items() if count}
    facts.pop("matched_rewards", None)
    printing.show_facts(
        {name.replace("_", " ").capitalize(): f"{count:,}" for name, count in facts.items()}
        | {"Mean reward": "none" if mean is None else f"{mean:.6g}"}
    )
    show_lift(report)
    show_clusters(bandit.summary(), run.engine.rules.reward_range)
    for paragraph in [*_meaning(run, counts), *_loose_ends(run, counts, state, rejects)]:
        printing.show_paragraph(paragraph)


def _oddities(run: Replay, counts: Counts) -> dict[str, int]:
    names = (
        "missing_rewards late_rewards unmatched_rewards repeated_arrivals repeated_rewards "
        "differing_repeats differing_rewards combined_rewards clipped_rewards retired_rewards "
        "forgotten_users time_jumps"
    )
    oddities = {name: getattr(counts, name) for name in names.split()}
    return oddities | {"unfinished_rows": run.log.unfinished.left_out}


def _warnings(run: Replay, counts: Counts) -> Iterator[str]:
    """What may make the figures wrong."""
    clicks = run.engine.pending - run.engine.unanswered
    if clicks and run.engine.rules.combine_rewards == "first":
        yield (
            f"{counted(clicks, 'reward')} came in windows that are still open, whose silences are "
            "not yet counted. The mean reward leaves them out, but the last outcomes are too high "
            "until a later run closes them. To evaluate all of them now, replay without --state."
        )
    if warning := few_described(run.engine.bandit.arms, run.engine.bandit.driver.arms.features):
        yield warning
    rules = run.engine.rules
    awaits_silences = run.engine.unanswered and rules.missing_reward == "0"
    if not awaits_silences and (warning := run.rewards.no_failures(rules.reward_range)):
        yield warning
    if run.outliers:
        yield (
            f"Rows dated far ahead of the rest did not move the clock: {len(run.outliers):,} (the "
            f"first: {run.outliers[0]}). They were used, but closed no window, decayed no "
            "evidence and evicted no user. Check their times."
        )
    if counts.differing_repeats:
        kind = "Rows" if run.log.is_table else "Arrivals"
        cure = "--columns id=none" if run.log.is_table else "each arrival its own id"
        yield (
            f"{kind} that share an id differ, and only the first was used: "
            f"{counts.differing_repeats:,} left out. If they are separate visits, give {cure}."
        )
    yield from combining_warnings(counts.differing_rewards, counts.clipped_rewards, rules)
    if run.is_sample:
        yield (
            "The logger dropped events (pdrop). The mean reward allows for that, but the model "
            "learned from the rows unweighted, so its means may be off. --outcomes does not keep "
            "the weights either: run evaluate on this log itself."
        )


def _meaning(run: Replay, counts: Counts) -> Iterator[str]:
    """Whose the rewards are: a replay must not pass another system's off as ours."""
    if logged := counts.rewards - counts.rewards_for_ours:
        subject = "The mean reward is" if logged == counts.rewards else f"{logged:,} rewards are"
        table = "this log" if run.log.is_table else "the file that --outcomes writes"
        yield (
            f"{subject} what the logged arms earned, not what this policy would have. It learned "
            f"from them, and chose the same arm for {counts.rewards_agreeing / logged:.1%}. "
            f"To estimate its own reward, run `streambandit evaluate` on {table}."
        )
    if counts.rewards_for_ours:
        named = "no arm outside our rankings" if run.log.positions else "no arm"
        yield (
            f"{counted(counts.rewards_for_ours, 'reward')} named {named} and went to the credit of "
            "our decisions. Unless users really saw those decisions, the mean reward does not "
            "measure this policy."
        )


def _loose_ends(
    run: Replay, counts: Counts, state: Path | None, rejects: Path | None
) -> Iterator[str]:
    rules = run.engine.rules
    if run.log.joined:
        yield run.log.joined.sentence()
    if (run.log.joined or counts).missing_rewards:
        fate = "counts as 0" if rules.missing_reward == "0" else "is ignored"
        yield f"A missing reward is one that did not come within its window. It {fate}."
    if counts.late_rewards or counts.unmatched_rewards:
        yield (
            "Late and unmatched rewards were not used. If they belong to these arrivals, give a "
            f"--reward-window longer than {rules.reward_window_seconds:g} seconds."
        )
    if counts.retired_rewards:
        yield "Retired rewards are rewards or silences for retired arms, and were not learned."
    if run.log.rejected:
        yield f"{counted(run.log.rejected, 'bad row')} went to {rejects}, with the reasons."
    if state and (waiting := run.engine.unanswered):
        yield (
            f"Saved {state}. It holds {counted(waiting, 'decision')} still waiting for a reward, "
            "which the next run will settle."
        )
    elif state:
        yield f"Saved {state}."
