"""The default policy against Thompson sampling, with one type of user and rare rewards.

Run `python -m benchmarks.rare_rewards`. Each cell is the ratio of the mean regrets, and then that
of the worst seeds.
"""

import argparse

import numba
import numpy as np

from benchmarks.markdown import print_header, print_row
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.simulation.comparison import compare
from streambandit.simulation.scenario import Scenario
from streambandit.simulation.world import Floats

MOST_MEAN, MOST_WORST = 1.5, 2.0
BEST_RATES = [0.001, 0.005, 0.02, 0.05]
# The other arms' rates as shares of the best, and the visits of each user.
ROWS = [
    ([0.5] * 2, 100),
    ([0.5] * 4, 10),
    ([0.5] * 9, 100),
    ([0.5] * 19, 100),
    ([0.8] * 2, 1),
    ([0.8] * 4, 100),
    ([0.2, 0.4, 0.6, 0.8], 100),
]


@numba.njit
def sampled_thompson_regret(rates: Floats, visits: int, random: np.random.Generator) -> float:
    """`thompson-pooled` by plain draws, which is far quicker than working out probabilities."""
    successes, failures = np.ones(len(rates)), np.ones(len(rates))
    draws, best, regret = np.zeros(len(rates)), rates.max(), 0.0
    for _ in range(visits):
        for arm in range(len(rates)):
            draws[arm] = random.beta(successes[arm], failures[arm])
        arm = draws.argmax()
        (successes if random.random() < rates[arm] else failures)[arm] += 1.0
        regret += best - rates[arm]
    return regret


def cell(rates: list[float], visits: int, options: argparse.Namespace) -> str:
    scenario = Scenario(users=options.visits // visits, visits=visits, types=[rates])

    def regrets(policy: str) -> Floats:
        settings = Settings(policy=policy, seed=options.seed)
        return compare(scenario, [settings], options.runs, workers=options.workers)[0].regrets

    ours = regrets(options.policy)
    if options.baseline:
        theirs = regrets(options.baseline)
    else:
        randoms = map(np.random.default_rng, range(options.seed, options.seed + options.runs))
        theirs = np.array(
            [sampled_thompson_regret(np.array(rates), options.visits, each) for each in randoms]
        )
    mean, worst = ours.mean() / theirs.mean(), ours.max() / theirs.max()
    text = f"{mean:.2f}; {worst:.2f}"
    return text if mean <= MOST_MEAN and worst <= MOST_WORST else f"**{text}, missed**"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    parser.add_argument("--baseline", help="a policy, in place of Thompson sampling by draws")
    parser.add_argument("--visits", type=int, default=200_000, help="in a run, over all users")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    rates = [f"Best rate {best:.1%}" for best in BEST_RATES]
    print_header(["Arms", "Others, × the best", "Visits a user", *rates])
    for shares, visits in ROWS:
        others = " to ".join(map(str, sorted({min(shares), max(shares)})))
        cells = [
            cell([best, *(best * share for share in shares)], visits, options)
            for best in BEST_RATES
        ]
        print_row([str(len(shares) + 1), others, str(visits), *cells])


if __name__ == "__main__":
    main()
