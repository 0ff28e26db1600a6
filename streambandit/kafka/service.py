"""Everything that `serve` does, from first contact to the drain."""

import logging
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

from streambandit.errors import StateError
from streambandit.kafka.changelog.log import ArmChange, Manifest
from streambandit.kafka.clients import connect
from streambandit.kafka.connection import Connection
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.names import Names
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import check_partition_count, prepare_topics
from streambandit.kafka.watchdog import COMMIT_SECONDS
from streambandit.kafka.worker.monitoring import WorkerMonitor
from streambandit.kafka.worker.polling import Worker
from streambandit.kafka.worker.runner import Shared
from streambandit.kafka.worker.warm_up import warm_up
from streambandit.logs.options import ReadOptions
from streambandit.stream.engine import Engine
from streambandit.web.server import Server

_log = logging.getLogger("streambandit")


@dataclass(frozen=True, kw_only=True)
class Service:
    connection: Connection
    names: Names
    make_engine: Callable[[], Engine]
    """Called only for a new deployment."""
    check_manifest: Callable[[Manifest], None]
    """Raises if the deployment was made with other settings than are asked for now."""
    arm_change: ArmChange = field(default_factory=ArmChange)
    partitions: int | None = None
    replicas: int | None = None
    http: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    commit_seconds: float = COMMIT_SECONDS

    def run(self, should_stop: Callable[[], bool]) -> Worker:
        """Gives the worker once it has drained."""
        with ExitStack() as stack:
            server = stack.enter_context(Server(self.http)) if self.http else None
            client = stack.enter_context(closing(connect(self.connection)))
            counts = prepare_topics(client, self.names, self.partitions, self.replicas)
            deployment = Deployment(client, self.names)
            manifest = self._open(deployment, counts[self.names.topics.events])
            warm_up(manifest.settings)
            worker = Worker(
                Shared(deployment, counts, self.arm_change, self.commit_seconds, self.reading)
            )
            if server:
                stack.enter_context(server.answering(WorkerMonitor(worker, manifest)))
                _log.info("The status page is at %s", server.url)
            worker.run(should_stop)
        return worker

    def _open(self, deployment: Deployment, partitions: int) -> Manifest:
        topics = self.names.topics
        manifest = retry(deployment.find_manifest)
        if manifest:
            _log.info("Going on from the state in %s.", topics.state)
        else:
            manifest = deployment.start(partitions, self.make_engine)
        if manifest.events_topic != topics.events:
            raise StateError(
                f"{topics.state} holds the state of {manifest.events_topic}, not of "
                f"{topics.events}. Check --topics, or start a new --name."
            )
        check_partition_count(topics, manifest.partitions, partitions)
        self.check_manifest(manifest)
        return manifest
