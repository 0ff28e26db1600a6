"""The default policy's regret with each of its parts, against that without it.

Set STREAMBANDIT_DATA, and run `python -m benchmarks.parts`. Only traffic that a part can use is
listed for it: on any other, it changes no decision.
"""

import argparse
from functools import cache, partial

import numpy as np
from joblib import Parallel, delayed

from benchmarks.markdown import print_header, print_row
from benchmarks.real_data import Ours, trial
from benchmarks.real_data_sets import CATALOGUES, CONTEXTS, data_set, joke_chances
from streambandit import Bandit
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.runner import play
from streambandit.simulation.world import Floats, draw_world

_SCENARIOS = (
    "wide clicks jester wide-ranked news uneven heavy-users many-types loose-types ratings niches"
)
TRAFFIC = {
    "tastes": [
        *(f"scenario {name}" for name in _SCENARIOS.split()),
        *(f"jokes {first}" for first in (1, 21, 61)),
        *(f"set {name}" for name in CATALOGUES),
    ],
    "context": [
        *(f"scenario {name}" for name in ("first-visits", "wide-clues", "wide-noise")),
        *(f"set {name}" for name in CONTEXTS),
    ],
    "habits": ["scenario wide-clues", "scenario wide-noise"],
    "usual_contexts": ["scenario wide-clues", "scenario wide-noise"],
    "arm_features": ["scenario news-topics", "set lastfm-tags"],
}


def scenario_regret(name: str, policy: str, seed: int) -> float:
    world = draw_world(named_scenario(name), seed)
    return float(world.regrets(play(world, Settings(policy=policy, seed=seed)).shown).sum())


def set_regret(name: str, policy: str, seed: int) -> float:
    data, best = data_set(name), 1.0
    if name in CATALOGUES:
        best = np.minimum(np.nansum(data.rewards, axis=1), data.visits).mean() / data.visits
    return best - trial(name, partial(Ours, policy=policy), seed)[0]


def jokes_regret(first: str | int, policy: str, seed: int) -> float:
    """4,000 of Jester's people come 40 times each, and may see any of 30 jokes again."""
    chances = joke_chances()[:, int(first) : int(first) + 30]
    random, bandit = np.random.default_rng(seed), Bandit(range(30), policy, seed=seed)
    users, shown = random.permutation(np.repeat(np.arange(len(chances)), 40)), []
    for user, luck in zip(users.tolist(), random.random(len(users)).tolist(), strict=True):
        shown.append(arm := int(bandit.choose(user).arm))
        bandit.learn(user, arm, float(luck < chances[user, arm]))
    return float((chances.max(axis=1)[users] - chances[users, shown]).sum())


def regret(traffic: str, policy: str, seed: int) -> float:
    kind, name = traffic.split()
    measure = {"scenario": scenario_regret, "set": set_regret, "jokes": jokes_regret}[kind]
    return measure(name, policy, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(TRAFFIC))
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()

    @cache
    def regrets(traffic: str, policy: str) -> Floats:
        jobs = (delayed(regret)(traffic, policy, seed) for seed in range(options.runs))
        return np.array(Parallel(options.workers)(jobs))

    print_header(["Part", "Traffic", "Regret with it, against without", "Standard error"])
    for part in options.parts:
        for traffic in TRAFFIC[part]:
            ours = regrets(traffic, DEFAULT_POLICY)
            without = regrets(traffic, f"{DEFAULT_POLICY}:{part}=false")
            error = (ours - without).std(ddof=1) / np.sqrt(options.runs) / without.mean()
            print_row([part, traffic, f"{ours.mean() / without.mean():.3f} ×", f"{error:.3f}"])


if __name__ == "__main__":
    main()
