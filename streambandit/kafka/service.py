"""Everything that `serve` does, from first contact to the drain."""

import logging
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import astuple, dataclass, field
from pathlib import Path

from msgspec.structs import replace

from streambandit.errors import InputError
from streambandit.kafka import rights
from streambandit.kafka.changelog.feed import ChangeFeed
from streambandit.kafka.changelog.log import Manifest
from streambandit.kafka.checkup import Checkup
from streambandit.kafka.clients.interface import Topic
from streambandit.kafka.connection import Connection
from streambandit.kafka.deployment import Deployment, open_deployment
from streambandit.kafka.errors import RefusedError
from streambandit.kafka.names import Names
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import check_partition_count, prepare_changes, prepare_topics
from streambandit.kafka.watchdog import in_background
from streambandit.kafka.worker.monitoring import WorkerMonitor
from streambandit.kafka.worker.polling import Worker
from streambandit.kafka.worker.task import Shared, WorkerOptions
from streambandit.stream.changes import Configuration
from streambandit.stream.engine import Engine
from streambandit.warm_up import warm_up
from streambandit.web.app import build_app
from streambandit.web.server import Server

_log = logging.getLogger("streambandit")


@dataclass(frozen=True, kw_only=True)
class Service:
    connection: Connection
    names: Names
    make_engine: Callable[[], Engine]
    """Called only for a new deployment."""
    check: Callable[[Configuration], None]
    """Raises if a setting that cannot change is not the deployment's."""
    state: Path | None = None
    """The file that `make_engine` reads, if it reads one."""
    options: WorkerOptions = field(default_factory=WorkerOptions)
    partitions: int | None = None
    replicas: int | None = None
    http: str | None = None

    def run(self, should_stop: Callable[[], bool]) -> Worker:
        """Gives the worker once it has drained."""
        with ExitStack() as stack:
            server = stack.enter_context(Server(self.http, "--http")) if self.http else None
            opened = open_deployment(self.connection, self.names, rights.to_serve)
            deployment = stack.enter_context(opened)
            shape = (self.partitions, self.replicas, self.options.accept_retention)
            found = prepare_topics(deployment.client, self.names, *shape)
            manifest = self._open(deployment, found)
            warm_up(manifest.settings)
            feed = self._open_feed(deployment, manifest)
            stack.enter_context(in_background(feed.run))
            worker = Worker(Shared(deployment, found, self.options, feed))
            if server:
                topics = astuple(self.names.topics)
                checkup = Checkup(self.connection, topics, lambda: worker.answered_at)
                monitor = WorkerMonitor(worker, manifest, stack.enter_context(checkup))
                stack.enter_context(server.answering(build_app(monitor)))
                _log.info("The status page is at %s", server.url)
            worker.run(should_stop)
        return worker

    def _open(self, deployment: Deployment, found: Mapping[str, Topic]) -> Manifest:
        topics = self.names.topics
        manifest = retry(deployment.find_manifest)
        if manifest:
            _log.info("Going on from the state in %s.", topics.state)
            if self.state:
                _log.warning("%s is not read: --state is only for a new --name.", self.state)
        else:
            manifest = deployment.start(found, self.make_engine)
        manifest.check_events_topic(topics)
        check_partition_count(topics, manifest.partitions, found[topics.events].partitions)
        self.check(Configuration(manifest.settings, manifest.rules))
        return manifest

    def _open_feed(self, deployment: Deployment, manifest: Manifest) -> ChangeFeed:
        """It has every change so far, with this worker's flags as the last."""
        feed, flags = ChangeFeed(deployment), replace(self.options.flags, time=time.time())
        after = Configuration(manifest.settings, manifest.rules).after(flags)
        prepare_changes(deployment.client, self.names, self.replicas)
        retry(feed.catch_up)
        try:
            if (flags.settings or flags.blocked or flags.added or flags.retired) and not feed.has(
                flags
            ):
                feed.send(flags)
                retry(feed.catch_up)
        except (RefusedError, InputError):
            if after.recent:  # Or else the flags are those of the deployment.
                raise
        if not feed.is_there:
            _log.info("With no topic %s to read, nothing can be changed live.", feed.topic)
        return feed
