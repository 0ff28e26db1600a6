"""A throwaway deployment for tests and benchmarks: its workers, its input and its output."""

import json
import re
import secrets
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, closing
from dataclasses import astuple
from pathlib import Path
from typing import Any, Self, TypeVar

from streambandit.kafka.clients import connect
from streambandit.kafka.clients.interface import Place, Record, Writer
from streambandit.kafka.connection import Connection
from streambandit.kafka.deployment import Deployment, read_deployment
from streambandit.kafka.names import Names
from streambandit.kafka.sending import Pace, Sender
from streambandit.kafka.topics import await_topic, prepare_topics
from streambandit.stream.engine import Engine
from streambandit.stream.events import Event

PATIENCE_SECONDS = 120.0
T = TypeVar("T")


def wait_for(find: Callable[[], T | None], what: str, seconds: float = PATIENCE_SECONDS) -> T:
    """The first true value that `find` gives."""
    deadline = time.monotonic() + seconds
    while not (found := find()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited {seconds:g} s for {what}.")
        time.sleep(0.05)
    return found


class WorkerProcess(subprocess.Popen[bytes]):
    def __init__(self, arguments: list[str], log: Path, folder: Path | None) -> None:
        self._log = log
        with log.open("wb") as output:
            command = [sys.executable, "-m", *arguments]
            super().__init__(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, cwd=folder
            )

    @property
    def log(self) -> str:
        return self._log.read_text()

    @property
    def partitions(self) -> set[int]:
        """Those that it last said it serves."""
        news = re.findall(r"(Serving partition|Partition) (\d+)", self.log)
        latest = {int(number): words for words, number in news}
        return {number for number, words in latest.items() if words == "Serving partition"}

    def await_log(self, text: str, count: int = 1) -> None:
        wait_for(lambda: self.log.count(text) >= count or self.poll() is not None, repr(text))
        if self.log.count(text) < count:
            raise RuntimeError(f"The worker ended before it said {text!r}:\n{self.log}")

    def drain(self) -> None:
        self.terminate()
        if self.wait(PATIENCE_SECONDS):
            raise RuntimeError(f"The worker did not end well:\n{self.log}")


class Rig:
    """Within a `with` block. Its own reading and writing uses the faster client."""

    def __init__(
        self, address: str, folder: Path, client: str = "kafka-python", name: str = "trial-{}"
    ) -> None:
        self.name = name.format(secrets.token_hex(4))
        self.names = Names.of(self.name)
        self.topics = self.names.topics
        self.connection = Connection(bootstrap=address, client=client)
        self.flags = ["--bootstrap", address, "--name", self.name, "--client", client]
        self.client = connect(Connection(bootstrap=address, client="confluent"))
        self.workers: list[WorkerProcess] = []
        self._folder = folder

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self.workers:
            worker.kill()
            worker.wait()

    def await_broker(self) -> None:
        """After a restart, its port opens before its partitions have leaders."""
        for topic in astuple(self.topics):
            self.places(topic)

    def create_topics(self, partitions: int) -> None:
        prepare_topics(self.client, self.names, partitions)

    def start_worker(self, *arguments: object) -> WorkerProcess:
        return self.start_process("streambandit", "serve", *self.flags, *arguments)

    def start_ingest(self, sources: str, *arguments: object) -> WorkerProcess:
        config = self._folder / f"{self.name}-{len(self.workers)}.toml"
        config.write_text(sources)
        flags = [*self.flags, "--config", config, *arguments]
        return self.start_process("streambandit", "ingest", *flags)

    def start_process(
        self, module: str, *arguments: object, folder: Path | None = None
    ) -> WorkerProcess:
        """The module is looked for in `folder` first."""
        log = self._folder / f"{self.name}-worker-{len(self.workers)}.log"
        self.workers.append(WorkerProcess([module, *map(str, arguments)], log, folder))
        return self.workers[-1]

    def check_workers(self) -> None:
        """Raise if a worker has failed, rather than wait for it in vain."""
        for worker in self.workers:
            if (worker.poll() or 0) > 0:
                raise RuntimeError(f"A worker failed:\n{worker.log}")

    def writer(self) -> AbstractContextManager[Writer]:
        return closing(self.client.writer())

    def send(self, events: Iterable[Event], rate: float | None = None) -> None:
        with self.writer() as writer:
            Sender(writer, self.topics.events).send_at(Pace(rate), events)

    def places(self, topic: str) -> list[Place]:
        return list(await_topic(self.client, topic, PATIENCE_SECONDS))

    def records(self, topic: str, at_least: int = 0) -> list[Record]:
        """Every committed record, once there are so many."""
        places, found = self.places(topic), list[Record]()
        deadline = time.monotonic() + PATIENCE_SECONDS
        with closing(self.client.reader(self.name)) as reader:
            firsts = self.client.first_offsets(places)
            for place in places:
                reader.add(place, firsts[place])
            ends = None
            while ends is None or any((reader.position(at) or 0) < ends[at] for at in places):
                if ends is None and len(found) >= at_least:
                    ends = self.client.end_offsets(places, committed=True)
                self.check_workers()
                if time.monotonic() > deadline:
                    raise TimeoutError(f"{topic} has {len(found)} records, not {at_least}.")
                for records in reader.poll(0.02).values():
                    found += records
        return found

    def read(self, topic: str, at_least: int = 0) -> list[dict[str, Any]]:
        return [json.loads(record.value or b"") for record in self.records(topic, at_least)]

    def engines(self) -> list[Engine]:
        """Each partition's."""
        return [log.engine for log in Deployment(self.client, self.names).committed_logs()]

    def state(self) -> Engine:
        return read_deployment(self.connection, self.names)
