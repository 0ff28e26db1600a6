"""Starting from a history, a recommender or vectors, beside what a team might run today.

Set STREAMBANDIT_DATA, install the extra `[peers]`, and run `python -m benchmarks.head_start`.
Each peer's setting is its best on the first split. Design on seeds from 100 up.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.sparse import csr_matrix
from threadpoolctl import threadpool_limits

from benchmarks import head_start_tasks as tasks
from benchmarks import recommenders
from benchmarks.markdown import print_header, print_row
from benchmarks.speed import best_seconds
from streambandit import Bandit

FIRST_VISITS = 1000
TARGETS = {
    "history": (1.06, 1.06, 1.03),
    "new-users": (1.3, 1.5, 1.8),
    "re-ranking": (1.12, 1.03, 1.02),
    "vectors": (1.0, 1.0, 1.0),
}
Contender = Callable[[tasks.Split], np.ndarray]
"""Gives the reward of each visit."""


def _fixed(fit: Callable[..., recommenders.Scorer], split: tasks.Split) -> np.ndarray:
    return split.fixed(fit(split.known))


def _reranked(scores: str, split: tasks.Split) -> Iterator[float]:
    bandit = Bandit(seed=split.seed)
    bandit.mute_drift_warnings()
    return tasks.rerank(split, bandit, scores)


def _by_vowpal(options: str, split: tasks.Split) -> Iterator[float]:
    return tasks.rerank(split, recommenders.VowpalReranker(options, split.seed))


def contenders(task: str, name: str) -> tuple[Callable, Contender, dict[str, list[Contender]]]:
    """The task's kind of split, our way to serve it, and each peer's settings."""
    if task == "new-users":
        popular = partial(_fixed, recommenders.popularity)
        return tasks.by_user, tasks.serve_from_history, {"Popularity": [popular]}
    if task == "vectors":
        return tasks.halved, tasks.serve_by_vectors, {"Dot product": [tasks.by_dot_product]}
    if task == "shuffled":
        peers = {"Ours with no scores": [partial(_reranked, "none")]}
        return tasks.halved, partial(_reranked, "shuffled"), peers
    if task == "re-ranking":
        peers = {"The caller's order": [partial(_fixed, recommenders.item_cosine)]}
        peers["Vowpal Wabbit"] = [partial(_by_vowpal, e) for e in recommenders.VOWPAL_SETTINGS]
        return tasks.halved, partial(_reranked, "given"), peers
    peers = {
        peer: [partial(_fixed, fit) for fit in settings]
        for peer, settings in recommenders.SETTINGS.items()
        if peer != "EASE" or tasks.rows_of(name)["item"].max() < recommenders.MOST_EASE_ITEMS
    }
    return tasks.by_date if task == "by-date" else tasks.halved, tasks.serve_from_history, peers


def earned(contender: Contender, split_of: Callable, name: str, seed: int) -> tuple[float, float]:
    """Per visit: over all, and over the first."""
    rewards = np.fromiter(contender(split_of(name, seed)), float)
    return rewards.mean(), rewards[:FIRST_VISITS].mean()


def report(task: str, name: str, seeds: range, parallel: Parallel) -> None:
    split_of, ours, peers = contenders(task, name)

    def run(each: list[Contender], seeds: range) -> list[tuple[float, float]]:
        return parallel(delayed(earned)(one, split_of, name, s) for one in each for s in seeds)

    found, theirs = np.array(run([ours], seeds)), {}
    for peer, settings in peers.items():
        best = max(zip(run(settings, seeds[:1]), range(len(settings)), strict=True))
        later = [best[0]] * len(seeds[1:]) if task == "by-date" else None  # It has one split.
        theirs[peer] = np.array([best[0], *(later or run([settings[best[1]]], seeds[1:]))])
    rivals = [each for peer, each in theirs.items() if peer != "Vowpal Wabbit"]
    peer = max(rivals, key=lambda each: each[:, 0].mean())
    ratio, first = found.mean(axis=0) / peer.mean(axis=0)
    target = TARGETS[task][tasks.SETS.index(name)] if task in TARGETS else None
    figures = f"{ratio:.3f} ×", f"{(found / peer)[:, 0].min():.3f} ×", f"{first:.3f} ×"
    listed = ", ".join(f"{peer} {each[:, 0].mean():.3f}" for peer, each in theirs.items())
    print_row([task, name, listed, f"{found[:, 0].mean():.3f}", *figures, str(target or "")])


def _seconds(job: Callable[[], object], times: int = 1) -> float:
    started = time.process_time()
    for _ in range(times):
        job()
    return (time.process_time() - started) / times


def report_speed() -> None:
    """Ten times the pairs are ten copies of the readers, each with a fifth of its pairs moved."""
    rows, random = tasks.rows_of("citeulike"), np.random.default_rng(0)
    split = tasks.Split(rows, rows, rows.user.unique(), 1, 0)
    more = pd.concat([rows.assign(user=10 * rows.user + copy) for copy in range(10)])
    items = more["item"].to_numpy()
    items = np.where(random.random(len(more)) < 0.2, random.permutation(items), items)
    bandit, model = tasks.fitted(split), recommenders.fitted_als(split.known)
    liked = {user: csr_matrix(split.known[[user]]) for user in range(1000)}

    def each_user(serve: Callable[[int], object]) -> float:
        return _seconds(lambda: list(map(serve, liked))) / len(liked)

    found = best_seconds(
        {
            "ALS": partial(_seconds, partial(recommenders.fitted_als, split.known)),
            "fit": partial(_seconds, lambda: Bandit().learn_history(rows.user, rows["item"])),
            "more": partial(_seconds, lambda: Bandit().learn_history(more.user, items)),
            "recommend": partial(each_user, lambda user: model.recommend(user, liked[user])),
            "choose": partial(each_user, bandit.choose),
        },
        2,
    )
    print_header(["On CiteULike", "ms", "Against", "ms", "Ratio"])
    for ours, label, theirs, against in [
        ("fit", "The fit", "ALS", "ALS, 64 factors and 15 passes"),
        ("more", "The fit of 10 times the pairs", "fit", "The fit"),
        ("choose", "A choice from all the arms", "recommend", "That ALS's `recommend`"),
    ]:
        times = [f"{found[each] * 1e3:,.3f}" for each in (ours, theirs)]
        print_row([label, times[0], against, times[1], f"{found[ours] / found[theirs]:.2f} ×"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=[*TARGETS, "shuffled", "by-date", "speed"])
    parser.add_argument("--sets", nargs="+", default=tasks.SETS)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0, help="of the first split")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    seeds, parallel = range(options.seed, options.seed + options.runs), Parallel(options.workers)
    first = f"First {FIRST_VISITS:,} visits"
    print_header(["Task", "Set", "Peers", "Ours", "Ratio", "Worst split", first, "Target"])
    for task in (task for task in options.tasks if task != "speed"):
        for name in tasks.SETS[:1] if task == "by-date" else options.sets:
            report(task, name, seeds, parallel)
    if "speed" in options.tasks:
        with threadpool_limits(1):
            report_speed()


if __name__ == "__main__":
    main()
