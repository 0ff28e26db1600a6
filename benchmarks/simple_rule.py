"""The default policy against pooled Thompson sampling, on simulated worlds drawn at random.

Run `python -m benchmarks.simple_rule`. A policy's share is what it wins of the way from uniform
choice to each visit's best arm. Design on seeds from 1,000 up; the worlds below are held out.
"""

import argparse

import numpy as np
from joblib import Parallel, delayed

from benchmarks.markdown import print_header, print_row
from benchmarks.random_worlds import FACTORS, draw_world, serve, serve_by_thompson
from streambandit.settings import DEFAULT_POLICY
from streambandit.simulation.world import Floats

FAR_BEHIND = 0.1
_FEW_ARMS, _RUNS = 5, 5
"""With few arms there is little to win, and one run's share is mostly luck. Those are run again."""


def shares_in(seed: int, policy: str, **fixed: object) -> tuple[dict, Floats]:
    """The world's factors, and for each run the policy's share and the simple rule's."""
    world = draw_world(seed, **fixed)
    runs = map(world.rerun, range(_RUNS if world.factors["arms"] <= _FEW_ARMS else 1))
    found = [[run.share(serve(run, policy)), run.share(serve_by_thompson(run))] for run in runs]
    return world.factors, np.array(found)


def summary(shares: Floats) -> list[str]:
    ours, theirs = shares.mean(axis=0)
    behind = np.sum(shares[:, 0] < shares[:, 1] - FAR_BEHIND)
    return [str(len(shares)), f"{ours:.3f}", f"{theirs:.3f}", str(behind)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--policy", default=DEFAULT_POLICY)
    parser.add_argument("--worlds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0, help="of the first world")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.worlds)
    jobs = (delayed(shares_in)(seed, options.policy) for seed in seeds)
    factors, runs = zip(*Parallel(options.workers, batch_size=1)(jobs), strict=True)
    shares = np.array([each.mean(axis=0) for each in runs])
    print_header(["Factor", "Worlds", "Share", "The simple rule's", f"Over {FAR_BEHIND} behind"])
    print_row(["All", *summary(shares)])
    print_row(["All, by their first runs alone", *summary(np.array([each[0] for each in runs]))])
    for name, levels in FACTORS.items():
        for level in levels:
            if any(chosen := [each[name] == level for each in factors]):
                print_row([f"{name}: {level}", *summary(shares[chosen])])
    print_header(["Worst seeds", *FACTORS, "Share", "The simple rule's"])
    for place in np.argsort(shares[:, 0] - shares[:, 1])[:10]:
        described = map(str, [seeds[place], *factors[place].values()])
        print_row([*described, *(f"{share:.2f}" for share in shares[place])])


if __name__ == "__main__":
    main()
