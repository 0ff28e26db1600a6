"""Kafka processes in KRaft mode. Every listener, the controllers' too, is on loopback."""

import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from broker.java import java, run
from broker.security import Security

HOST = "127.0.0.1"
START_SECONDS = 120


def free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        servers = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


class JavaServer(ABC):
    def __init__(self, port: int, log: Path) -> None:
        self.address, self.port, self._log = f"{HOST}:{port}", port, log

    @abstractmethod
    def command(self) -> list[str]: ...

    def start(self) -> None:
        if self._answers():
            raise RuntimeError(f"Something already listens on {self.address}.")
        with self._log.open("ab") as output:
            self.process = subprocess.Popen(
                self.command(), stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )

    def await_port(self) -> None:
        deadline = time.monotonic() + START_SECONDS
        while not self._answers():
            if self.process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"It did not start:\n{self._log.read_text()[-3000:]}")
            time.sleep(0.1)

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def _answers(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((HOST, self.port)) == 0


class Broker(JavaServer):
    """One process, which is a controller too, and keeps its data in `folder`."""

    def __init__(self, folder: Path, port: int, settings: dict[str, object]) -> None:
        super().__init__(port, folder / "broker.log")
        self.properties = folder / "server.properties"
        folder.mkdir()
        settings = settings | {"log.dirs": (folder / "data").as_posix()}
        self.properties.write_text("".join(f"{key}={value}\n" for key, value in settings.items()))

    def command(self) -> list[str]:
        return java("kafka.Kafka", self.properties)


class Cluster:
    """Brokers numbered from 0, which run within a `with` block. Each holds a replica of all.

    `port` is the first broker's. `secure` gives that broker the listeners of `Security`.
    """

    def __init__(
        self, folder: Path, size: int = 1, port: int | None = None, secure: bool = False
    ) -> None:
        sasl_port, mutual_port, *ports = free_ports(2 + 2 * size)
        ports, controllers = [port or ports[0], *ports[1:size]], ports[size:]
        self.sasl_address, self.mutual_address = f"{HOST}:{sasl_port}", f"{HOST}:{mutual_port}"
        self.security = Security(folder, HOST) if secure else None
        self.brokers: list[Broker] = []
        for node in range(size):
            listeners = f"PLAINTEXT://{HOST}:{ports[node]},CONTROLLER://{HOST}:{controllers[node]}"
            settings = _settings(controllers) | {"node.id": node}
            if self.security and node == 0:
                listeners += f",SASL://{self.sasl_address},MUTUAL://{self.mutual_address}"
                settings |= self.security.settings()
            settings["listeners"] = listeners
            self.brokers.append(Broker(folder / f"broker-{node}", ports[node], settings))
        self.address = ",".join(broker.address for broker in self.brokers)

    def __enter__(self) -> Self:
        logins = self.security.format_arguments() if self.security else []
        with ExitStack() as running:
            for broker in self.brokers:
                place = ["--cluster-id", "streambandit-local-00w", "--config", broker.properties]
                run(java("kafka.tools.StorageTool", "format", *place, *logins))
                broker.start()
                running.callback(broker.kill)
            for broker in self.brokers:
                broker.await_port()
            self._running = running.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._running.close()


def _settings(controllers: Sequence[int]) -> dict[str, object]:
    size = len(controllers)
    voters = (f"{node}@{HOST}:{port}" for node, port in enumerate(controllers))
    return {
        "process.roles": "broker,controller",
        "controller.quorum.voters": ",".join(voters),
        "controller.listener.names": "CONTROLLER",
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL:SASL_SSL,MUTUAL:SSL"
        ),
        "auto.create.topics.enable": "false",
        "default.replication.factor": size,
        "min.insync.replicas": size // 2 + 1,
        "offsets.topic.replication.factor": size,
        "offsets.topic.num.partitions": 1,
        "transaction.state.log.replication.factor": size,
        "transaction.state.log.min.isr": size // 2 + 1,
        "transaction.state.log.num.partitions": 1,
        "log.cleaner.dedupe.buffer.size": 8_000_000,
        # Groups form, a killed broker may register again, and a dead transaction ends, sooner.
        "group.initial.rebalance.delay.ms": 0,
        "group.min.session.timeout.ms": 1000,
        "broker.heartbeat.interval.ms": 500,
        "broker.session.timeout.ms": 5000,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    }
