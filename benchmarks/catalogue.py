"""Time and memory against the size of the catalogue, on simulated traffic.

python -m benchmarks.catalogue [--only time|memory]
"""

import argparse
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context

import numpy as np

from benchmarks.markdown import print_header, print_row
from streambandit import Bandit

SMALL, LARGE, OFFERED, USERS, TYPES = 100, 100_000, 50, 10_000, 4
DEVICES, COUNTRIES = ("phone", "tablet", "desk"), [f"country-{n}" for n in range(30)]


class Shop:
    """Each type of user has its own rate on each arm."""

    def __init__(self, arms: int, is_skewed: bool) -> None:
        self.random = np.random.default_rng(0)
        self.names = np.array([f"sku-{n}" for n in range(arms)], object)
        self.rates = self.random.beta(1, 6, (TYPES, arms))
        weights = 1 / np.arange(1, arms + 1) if is_skewed else np.ones(arms)
        self._shares = np.cumsum(weights / weights.sum())
        self.bandit = Bandit(self.names)

    def arms(self, count: int) -> np.ndarray:
        return self._shares.searchsorted(self.random.random(count) * self._shares[-1])

    def offer(self) -> list[str]:
        arms: dict[int, None] = {}
        while len(arms) < OFFERED:
            arms |= dict.fromkeys(self.arms(2 * OFFERED).tolist())
        return [f"sku-{n}" for n in list(arms)[:OFFERED]]  # New text, as a request's would be.

    def seconds_a_visit(self, visits: int) -> float:
        """Of `choose` and `learn`, with all the maintenance that they bring about."""
        users, lucks = self.random.integers(USERS, size=visits), self.random.random(visits)
        traffic = [(f"u{n}", self.rates[n % TYPES], self.offer()) for n in users.tolist()]
        bandit, started = self.bandit, time.process_time()
        for (user, rates, offer), luck in zip(traffic, lucks.tolist(), strict=True):
            arm = bandit.choose(user, offer).arm
            bandit.learn(user, arm, float(luck < rates[int(arm[4:])]))
        return (time.process_time() - started) / visits


def print_times(rounds: int, visits: int) -> None:
    Shop(5000, False).seconds_a_visit(3000)  # So that nothing compiles or is imported below.
    import_module("river.drift")
    print_header(["Offers", f"µs a visit, {SMALL} arms", f"{LARGE:,} arms", "Ratio", "By round"])
    for label, is_skewed in [("Spread as 1/rank", True), ("Uniform", False)]:
        shops = [Shop(arms, is_skewed) for arms in (SMALL, LARGE)]
        times = [[shop.seconds_a_visit(visits) for shop in shops] for _ in range(rounds)]
        small, large = map(statistics.fmean, zip(*times, strict=True))
        ratios = [each / base for base, each in times]
        figures = [f"{small * 1e6:.1f}", f"{large * 1e6:.1f}", f"{large / small:.2f}"]
        print_row([label, *figures, f"{min(ratios):.2f} to {max(ratios):.2f}"])


def measure_memory(visits: int) -> tuple[float, float]:
    """The process's peak in MB, and the state's size. Each visit has a context of five keys."""
    shop = Shop(LARGE, is_skewed=True)
    for _ in range(visits // 10_000):
        draw, arms = shop.random.integers, shop.arms(10_000)
        users = draw(10 * USERS, size=len(arms))
        contexts = [
            {"device": DEVICES[a], "country": COUNTRIES[b], "member": c > 0, "hour": d, "age": e}
            for a, b, c, d, e in draw([3, 30, 2, 24, 80], size=(len(arms), 5)).tolist()
        ]
        rewards = shop.random.random(len(arms)) < shop.rates[users % TYPES, arms]
        shop.bandit.learn_many(users, shop.names[arms], rewards, contexts)
        shop.bandit.choose(users[0], shop.offer(), contexts[0])
    peak_bytes = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak_bytes / 1e6, len(shop.bandit.to_bytes()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["time", "memory"])
    parser.add_argument("--rounds", type=int, default=10)
    options = parser.parse_args()
    if options.only != "memory":
        print_times(options.rounds, 20_000)
    if options.only != "time":
        print_header(["Arms", "Visits", "Peak memory (MB)", "State (MB)"])
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
            pool.submit(measure_memory, 10_000).result()  # Compiling takes memory too.
            sizes = pool.submit(measure_memory, 10**6).result()
        print_row([f"{LARGE:,}", "1,000,000", *(f"{each:,.0f}" for each in sizes)])


if __name__ == "__main__":
    main()
