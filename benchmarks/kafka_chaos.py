"""Exactly once under faults: kill -9, joins and leaves, a paused worker and a broker restart.

The workers use both client libraries, in one group. Any decision lost or repeated is an error.
"""

import argparse
import random
import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import cycle
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Self

import msgspec

from benchmarks.markdown import print_header, print_row
from broker.launcher import Broker, Cluster
from broker.rig import Rig, WorkerProcess, wait_for
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.connection import CLIENTS
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Reward

PARTITIONS = 4
USERS = 2000
BURST_VISITS = 20
FLAGS = ["--arms", "a,b,c", "--client-setting", "session.timeout.ms=3000"]


class Traffic:
    """Sent within a `with` block, and after it until there are `min_events`.

    Each reward follows a burst behind, and a tenth of events go to a partition at random.
    """

    def __init__(self, rig: Rig, rate: float, min_events: int = 0, seed: int = 0) -> None:
        self.sent: dict[str, Reward] = {}
        self.min_events = min_events
        self._rig, self._rate, self._luck = rig, rate, random.Random(seed)
        self._is_over = False

    def __enter__(self) -> Self:
        self._places = self._rig.places(self._rig.topics.events)
        self._pool = ThreadPoolExecutor(1)
        self._sending = self._pool.submit(self._send)
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over = True
        self._pool.shutdown()
        self._sending.result()

    def _send(self) -> None:
        luck, rewards = self._luck, list[Reward]()
        with closing(self._rig.client.writer()) as writer:
            while not self._is_over or 2 * len(self.sent) < self.min_events:
                visits = range(len(self.sent), len(self.sent) + BURST_VISITS)
                arrivals = [Arrival(f"e{visit}", f"u{luck.randrange(USERS)}") for visit in visits]
                writer.write([*map(self._batch, [*rewards, *arrivals])])
                rewards = [Reward(id=a.id, user=a.user, reward=luck.randrange(2)) for a in arrivals]
                self.sent.update((reward.id, reward) for reward in rewards)
                time.sleep(0 if self._is_over else 2 * BURST_VISITS / self._rate)
            writer.write([*map(self._batch, rewards)])

    def _batch(self, event: Arrival | Reward) -> Batch:
        topic, partition = self._luck.choice(self._places)
        records = [(str(event.user).encode(), msgspec.json.encode(event))]
        return Batch(topic, partition if self._luck.random() < 0.1 else None, records)


class Chaos:
    def __init__(self, broker: Broker, rig: Rig, seed: int) -> None:
        self.sent: dict[str, Reward] = {}
        self._broker = broker
        self._rig = rig
        self._seed = seed
        self._luck = random.Random(seed)
        self._clients = cycle(CLIENTS)

    def run(self, kills: int, min_events: int, rate: float) -> None:
        faults = [self._kill] * kills + [self._join_and_leave, self._pause, self._restart_broker]
        self._luck.shuffle(faults)
        self._rig.create_topics(PARTITIONS)
        with Traffic(self._rig, rate, min_events, self._seed) as traffic:
            for worker in [self._join(), self._join()]:
                worker.await_log("Serving")
            for fault in faults:
                self._await_every_partition()
                time.sleep(self._luck.random())
                fault()
        self.sent = traffic.sent

    def _join(self) -> WorkerProcess:
        return self._rig.start_worker(*FLAGS, "--client", next(self._clients))

    def _busy_worker(self) -> WorkerProcess:
        def busy() -> list[WorkerProcess]:
            self._rig.check_workers()
            return [each for each in self._rig.workers if each.poll() is None and each.partitions]

        return self._luck.choice(wait_for(busy, "a worker with partitions"))

    def _await_every_partition(self) -> None:
        places, client = self._rig.places(self._rig.topics.decisions), self._rig.client
        before = client.end_offsets(places)

        def have_all_moved() -> bool:
            self._rig.check_workers()
            ends = client.end_offsets(places, committed=True)
            return all(ends[place] > before[place] + 2 for place in places)

        wait_for(have_all_moved, "decisions on every partition")

    def _kill(self) -> None:
        victim = self._busy_worker()
        victim.kill()
        victim.wait()
        self._join()

    def _join_and_leave(self) -> None:
        leaver = self._busy_worker()
        self._join().await_log("Serving")
        leaver.drain()

    def _pause(self) -> None:
        sleeper = self._busy_worker()
        sleeper.send_signal(signal.SIGSTOP)
        self._await_every_partition()
        restores = sleeper.log.count("Serving")
        sleeper.send_signal(signal.SIGCONT)
        sleeper.await_log("Serving", restores + 1)

    def _restart_broker(self) -> None:
        self._broker.kill()
        self._broker.start()
        self._broker.await_port()
        self._rig.await_broker()


def rewards_in(engine: Engine, users: set[str]) -> Counter[tuple[str, str]]:
    """By user and arm: those learned, and those that are held until their windows close."""
    windows = msgspec.msgpack.decode(engine.own_sections()["by-user:windows"])
    counted = Counter(
        (user, shown)
        for user, *_, shown, _, _, _, held, _, _ in (each[:13] for each in windows)
        if held is not None
    )
    for user in users:
        pulls = engine.bandit.describe_user(user).pulls
        counted.update({(user, arm): count for arm, count in pulls.items()})
    return counted


def audit(rig: Rig, sent: dict[str, Reward]) -> dict[str, int]:
    """Ways in which the topics and the state differ from what was sent. All must be 0."""
    outcomes = rig.read(rig.topics.outcomes, len(sent))
    decisions = rig.read(rig.topics.decisions)
    engine = rig.state()
    arms = {decision["id"]: decision["arm"] for decision in decisions}
    expected = {(key, each.user, arms.get(key), each.reward) for key, each in sent.items()}
    found = {(each["id"], each["user"], each["arm"], each["reward"]) for each in outcomes}
    pulls = Counter((user, arm) for _, user, arm, _ in expected)
    counted = rewards_in(engine, {str(reward.user) for reward in sent.values()})
    return {
        "Decisions lost": len(sent.keys() - arms.keys()),
        "Decisions repeated": len(decisions) - len(arms),
        "Outcomes wrong, lost or repeated": len(found ^ expected) + len(outcomes) - len(found),
        "Rewards miscounted in the state": abs(engine.counts.rewards - len(sent))
        + sum(counted[pair] != count for pair, count in pulls.items()),
        "Events read twice": engine.counts.repeated_arrivals + engine.counts.repeated_rewards,
        "Records rejected": len(rig.records(rig.topics.rejected)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=10)
    parser.add_argument("--events", type=int, default=100_000, help="at least")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with (
        TemporaryDirectory() as folder,
        Cluster(Path(folder)) as cluster,
        Rig(cluster.address, Path(folder), "confluent") as rig,
    ):
        chaos = Chaos(cluster.brokers[0], rig, options.seed)
        chaos.run(options.kills, options.events, rate=1500)
        faults = audit(rig, chaos.sent)
    print_header(["Events", "kill -9", *faults])
    print_row([f"{count:,}" for count in (2 * len(chaos.sent), options.kills, *faults.values())])
    raise SystemExit(any(faults.values()))


if __name__ == "__main__":
    main()
