"""Reward per visit on real catalogues and real contexts, beside peers that may tune themselves.

Install the extra `[peers]`, set STREAMBANDIT_DATA, and run `python -m benchmarks.real_data`.
A peer's settings are searched on the first shuffle of each set, and the best is run on the rest.
"""

import argparse
import random
import time
from collections import defaultdict
from functools import partial
from itertools import product

import numpy as np
from joblib import Parallel, delayed

from benchmarks.markdown import print_header, print_row
from benchmarks.real_data_sets import CATALOGUES, CONTEXTS, Catalogue, Labelled, data_set
from streambandit import Bandit

TARGETS = {"jester": 0.42, "lastfm": 0.25, "polis": 0.675}
TARGETS |= {"mushroom": 0.99, "shuttle": 0.975, "pendigits": 0.94}


class Ours:
    def __init__(self, data: Catalogue | Labelled, seed: int, policy: str = "soft-kmeans-ucb"):
        self.bandit = Bandit(range(data.arms), policy, seed=seed, show_once=True)
        self.bandit.mute_drift_warnings()
        for arm, features in getattr(data, "features", {}).items():
            self.bandit.set_arm_features(arm, features)

    def choose(self, user: str | None, arms: list[str] | None, context: dict | None) -> str:
        return self.bandit.choose(user, arms, context).arm

    def learn(self, user: str | None, arm: str, reward: float, context: dict | None) -> None:
        self.bandit.learn(user, arm, reward, context)


class LinUCB(Ours):
    """On a catalogue, its context is the items that the user liked and disliked."""

    def __init__(self, data: Catalogue | Labelled, seed: int, alpha: float, penalty: float):
        super().__init__(data, seed, f"linucb:alpha={alpha},penalty={penalty}")
        self._history = defaultdict(lambda: {"disliked": [], "liked": []})

    def choose(self, user, arms, context):
        return super().choose(user, arms, context or self._history[user])

    def learn(self, user, arm, reward, context):
        super().learn(user, arm, reward, context or self._history[user])
        if user:
            self._history[user]["liked" if reward else "disliked"].append(arm)


class VowpalWabbit:
    """The user's id and history, or the standardised context, crossed with the arm and its tags."""

    def __init__(
        self, data: Catalogue | Labelled, seed: int, options: str, as_text: bool = False
    ) -> None:
        from vowpalwabbit import Workspace

        self._model = Workspace(f"--cb_explore_adf -q UA -b 22 --quiet {options}")
        tags = {arm: each["tags"] or [] for arm, each in getattr(data, "features", {}).items()}
        self._actions = {
            str(arm): f"|A a{arm} "
            + " ".join(f"t{tag.encode().hex()}" for tag in tags.get(arm, []))
            for arm in range(data.arms)
        }
        # Parsed once: with hundreds of arms, parsing would take most of the time.
        self._parsed = dict(
            zip(self._actions, self._model.parse([*self._actions.values()]), strict=True)
        )
        self._history, self._as_text = defaultdict(dict), as_text
        self._random, self._scales = random.Random(seed), {}
        for key in data.contexts[0] if isinstance(data, Labelled) else ():
            if not isinstance(data.contexts[0][key], str):
                column = [each[key] for each in data.contexts]
                self._scales[key] = float(np.mean(column)), float(np.std(column)) or 1.0
        self._visits, self._total = 2, 1.0

    def choose(self, user, arms, context):
        seen = self._history[user] if user else {}
        self._arms = [arm for arm in arms or self._actions if arm not in seen]
        if user:
            words = [user, *(f"h{arm}:{gap / len(seen) ** 0.5:.3f}" for arm, gap in seen.items())]
        else:
            words = [self._word(n, *item) for n, item in enumerate(context.items())]
        self._shared = f"shared |U one {' '.join(words)}"
        if self._as_text:
            self._lines = [self._shared, *map(self._actions.get, self._arms)]
            self._chances = self._model.predict(self._lines)
        else:
            shared = self._model.parse([self._shared])
            self._chances = self._model.predict([*shared, *map(self._parsed.get, self._arms)])
            self._model.finish_example(shared)
        [self._chosen] = self._random.choices(range(len(self._arms)), self._chances)
        return self._arms[self._chosen]

    def learn(self, user, arm, reward, context):
        gap = reward - self._total / self._visits
        chance = self._chances[self._chosen]
        if self._as_text:
            self._lines[self._chosen + 1] = f"0:{-gap:.4f}:{chance} {self._actions[arm]}"
            self._model.learn(self._lines)
        else:  # It learns from the chosen action alone, weighted by 1 / (chance × actions).
            label = f"0:{-gap:.4f}:{min(chance * len(self._arms), 1.0)}"
            self._model.learn([self._shared, f"{label} {self._actions[arm]}"])
        self._visits, self._total = self._visits + 1, self._total + reward
        if user:
            self._history[user][arm] = gap

    def _word(self, number: int, key: str, value: object) -> str:
        if key not in self._scales:
            return f"c{number}={value}"
        mean, spread = self._scales[key]
        return f"c{number}:{(value - mean) / spread:.4f}"


def serve_catalogue(data: Catalogue, learner: Ours, seed: int) -> float:
    rewards, total, visitors = data.rewards.tolist(), 0.0, data.visitors(seed)
    offers = [
        None if row.all() else list(map(str, np.flatnonzero(row)))
        for row in ~np.isnan(data.rewards)
    ]
    for user in visitors:
        arm = learner.choose(f"u{user}", offers[user], None)
        learner.learn(f"u{user}", arm, reward := rewards[user][int(arm)], None)
        total += reward
    return total / len(visitors)


def serve_contexts(data: Labelled, learner: Ours, seed: int) -> float:
    total, visits = 0.0, data.visits(seed)
    for context, label in visits:
        arm = learner.choose(None, None, context)
        learner.learn(None, arm, reward := float(int(arm) == label), context)
        total += reward
    return total / len(visits)


def vowpal_wabbit_settings(is_catalogue: bool) -> list[str]:
    if is_catalogue:
        return [
            f"--squarecb --gamma_scale {g} -l {rate}"
            for g, rate in product((100, 1000), (0.005, 0.02, 0.1))
        ]
    explorers = ["--squarecb --gamma_scale 100", "--squarecb --gamma_scale 1000", "--epsilon 0.02"]
    return [
        f"{explorer} {rate} {terms}"
        for explorer, rate, terms in product(
            explorers, ["-l 0.05", "-l 0.5", "--coin"], ["", "--cubic UUA"]
        )
    ]


def peers(is_catalogue: bool) -> dict[str, list]:
    """Each one's settings."""
    grid = (
        product((0.3, 1.0, 3.0), (10, 100)) if is_catalogue else product((0.1, 0.3, 1.0), (0.3, 3))
    )
    return {
        "`thompson-pooled`": [partial(Ours, policy="thompson-pooled")],
        "`kmeans-ucb`": [partial(Ours, policy=f"kmeans-ucb:clusters={n}") for n in (2, 4, 8)],
        "`linucb`": [partial(LinUCB, alpha=alpha, penalty=penalty) for alpha, penalty in grid],
        "Vowpal Wabbit": [
            partial(VowpalWabbit, options=each, as_text=as_text)
            for each in vowpal_wabbit_settings(is_catalogue)
            for as_text in ([False] if is_catalogue else [False, True])
        ],
    }


def trial(name: str, build: partial, seed: int) -> tuple[float, int]:
    """The reward per visit, and the drift alarms."""
    data = data_set(name)
    learner = build(data, seed)
    reward = (serve_catalogue if name in CATALOGUES else serve_contexts)(data, learner, seed)
    return reward, learner.bandit.drift_alarms if hasattr(learner, "bandit") else 0


def row(name: str, options: argparse.Namespace) -> list[str]:
    def results(jobs: list[tuple[partial, int]]) -> np.ndarray:
        found = Parallel(options.workers)(delayed(trial)(name, *job) for job in jobs)
        return np.array(found).reshape(-1, 2)

    cells = []
    for builds in peers(name in CATALOGUES).values() if options.peer_runs else ():
        first = results([(build, 0) for build in builds])[:, 0]
        rest = results([(builds[first.argmax()], seed) for seed in range(1, options.peer_runs)])
        cells.append(f"{np.mean([first.max(), *rest[:, 0]]):.3f}")
    rewards, alarms = results([(partial(Ours), seed) for seed in range(options.runs)]).T
    ours = [f"**{rewards.mean():.3f}**", f"{rewards.min():.3f}", f"{alarms.sum():.0f}"]
    return [name, *cells, *ours, str(TARGETS.get(name, ""))]


def report_speed() -> None:
    """Vowpal Wabbit at its quickest setting. Each figure is the best of three tries."""
    peer = partial(VowpalWabbit, options="--epsilon 0.02")
    builds = {
        "Vowpal Wabbit, given text": partial(peer, as_text=True),
        "Vowpal Wabbit, actions parsed once": peer,
        "Default": Ours,
    }
    seconds, data = dict.fromkeys(builds, np.inf), data_set("pendigits")
    for name, build in [*builds.items()] * 3:
        learner, start = build(data, 0), time.process_time()
        serve_contexts(data, learner, 0)
        seconds[name] = min(seconds[name], (time.process_time() - start) / len(data.visits(0)))
    print_header(["One visit of pendigits", "µs", "The default's speed against it (target: 5)"])
    for name, taken in seconds.items():
        print_row([name, f"{1e6 * taken:.1f}", f"{taken / seconds['Default']:.1f} ×"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", default=[*CATALOGUES, *CONTEXTS, "speed"])
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--peer-runs", type=int, default=5, help="0 leaves the peers out")
    parser.add_argument("--workers", type=int, default=-1)
    options = parser.parse_args()
    columns = [*(peers(True) if options.peer_runs else ()), "Default", "Its worst", "Its alarms"]
    for title, table in [("Catalogue", CATALOGUES), ("Contexts", CONTEXTS)]:
        if names := [name for name in options.sets if name in table]:
            print_header([title, *columns, "Target"])
        for name in names:
            print_row(row(name, options))
    if "speed" in options.sets:
        report_speed()


if __name__ == "__main__":
    main()
