"""What a reward range that is far too wide costs, on the real revenue of Hillstrom's e-mails.

Set STREAMBANDIT_DATA, and run `python -m benchmarks.reward_range`.
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

from benchmarks.markdown import print_header, print_row
from benchmarks.real_data_sets import spends
from streambandit import Bandit

RANGES = (500, 100_000)


def earned(highest: float, seed: int, visits: int = 64_000) -> float:
    """The expected spend per visit. A reward is that of a random customer who had the treatment."""
    random = np.random.default_rng(seed)
    draws = [random.choice(each, visits).tolist() for each in spends()]
    bandit, shown = Bandit(range(len(draws)), seed=seed, reward_range=(0, highest)), []
    for visit in range(visits):
        shown.append(arm := int(bandit.choose(None).arm))
        bandit.learn(None, arm, draws[arm][visit])
    return float(np.array([each.mean() for each in spends()])[shown].mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    print_header(["Range", "Spend per visit", "Standard error", "Worst seed"])
    for highest in RANGES:
        jobs = (delayed(earned)(highest, seed) for seed in range(options.runs))
        found = np.array(Parallel(options.workers)(jobs))
        figures = found.mean(), found.std(ddof=1) / np.sqrt(len(found)), found.min()
        print_row([f"0:{highest}", *(f"{each:.3f}" for each in figures)])
    print("The treatments' means:", *(f"{each.mean():.3f}" for each in spends()))


if __name__ == "__main__":
    main()
