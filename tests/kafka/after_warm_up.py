"""Prints the kernels that are compiled or loaded after a worker has warmed up."""

from streambandit.kafka.front.fallback import fall_back
from streambandit.kafka.front.records import marked
from streambandit.learning.jit.cache import _KernelCache
from streambandit.settings import Settings
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.warm_up import warm_up
from tests.kafka.bench import Bench
from tests.kafka.events import AS_MADE, START, new_engine, visits

SETTINGS = {"half_life": 100.0, "user_limit": 300, "user_idle_seconds": 500.0}


def serve():
    bench = Bench(new_engine(window=50, arms=list("abcdefghijkl"), **SETTINGS), partitions=2)
    bench.feed([*visits(3000, users=900, gap=0.1), b"junk"])
    for number in range(2000):
        context, time = {"device": f"d{number % 5}", "hour": number % 24}, START + 300 + number / 9
        arrival = Arrival(f"r{number}", f"u{number % 99}", time, context=context, count=3)
        arrival.exclude, arrival.arm_features = ["a"], {"b": {"price": number % 2}}
        events = [arrival, arrival, fall_back(arrival, ["house-ad"], AS_MADE)[1]][
            : 1 + (number % 50 < 1) * 2
        ]
        events += [Reward(id=arrival.id, user=arrival.user, time=time, reward=number % 2)]
        bench.feed(list(map(marked, events)))
    bench.feed([Forget("u1"), marked(Reward(id="none", reward=1), True)])
    bench.partition.log.change_arms(Change(("new",), ("c",), {"new": {"k": "v"}}))
    bench.partition.absorb({1: bench.engine.bandit.export_sums()}, START)
    bench.partition.renew_snapshot()
    bench.idle(*[2] * 400)
    bench.crash()
    bench.feed(visits(5, first=5000, start=START + 9e5), written_ms=int(START * 1000))
    bench.engine.bandit.summary()


if __name__ == "__main__":
    warm_up(Settings(explore=0.02, **SETTINGS))
    loaded, load = [], _KernelCache.load_overload
    _KernelCache.load_overload = lambda self, *rest: (
        loaded.append(self._dispatcher) or load(self, *rest)
    )
    serve()
    print(loaded)
