"""UCB1 (Auer, Cesa-Bianchi and Fischer, 2002) on a user's or a cluster's evidence."""

import math

from streambandit.learning.evidence.cluster_sums import NO_EVIDENCE
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy

_UNTRIED = 1e9


@kernel
def ucb_score(successes: float, pulls: float, pending: float, log_rounds: float) -> float:
    """θ + √(2 ln t / n). Pending decisions count in n, so a burst is spread over the arms."""
    if pulls < NO_EVIDENCE and pending < 1.0:
        return _UNTRIED
    mean = successes / pulls if pulls >= NO_EVIDENCE else 0.0
    return mean + math.sqrt(2.0 * log_rounds / (pulls + pending))


@kernel
def score_user_by_ucb(policy: Policy, user: int) -> None:
    """Fill the menu's scores from this user's evidence alone."""
    users, waiting, scores = policy.users, policy.pending.by_user, policy.menu.scores
    rounds = 1.0
    for entry in users.of(user):
        rounds += entry.pulls
    for entry in waiting.of(user):
        rounds += entry.pulls
    log_rounds = math.log(rounds)
    for arm in policy.menu.offered():
        scores[arm] = _UNTRIED
    for entry in users.of(user):
        scores[entry.arm] = ucb_score(entry.successes, entry.pulls, 0.0, log_rounds)
    for open_entry in waiting.of(user):
        seen = users.entries[users.find(user, open_entry.arm)]
        scores[open_entry.arm] = ucb_score(
            seen.successes + open_entry.counted_successes,
            seen.pulls + open_entry.counted_pulls,
            open_entry.pulls - open_entry.counted_pulls,
            log_rounds,
        )


@kernel
def score_cluster_by_ucb(policy: Policy, cluster: int) -> None:
    """Fill the menu's scores from the evidence of all the cluster's members."""
    sums, menu = policy.sums, policy.menu
    share = (sums.sizes[cluster] + 1.0) / (sums.total_size() + 1.0)
    rounds = 1.0
    for arm in menu.in_service[: menu.in_service_count]:
        rounds += max(sums.pulls[arm, cluster], 0.0) + share * policy.pending.by_arm[arm]
    log_rounds = math.log(rounds)
    for arm in menu.offered():
        successes, pulls = sums.successes[arm, cluster], sums.pulls[arm, cluster]
        menu.scores[arm] = ucb_score(
            successes, pulls, share * policy.pending.by_arm[arm], log_rounds
        )
