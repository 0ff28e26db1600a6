import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import fields, replace
from functools import cached_property
from urllib.error import HTTPError, URLError
from urllib.request import ProxyHandler, build_opener

import pytest
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourceType,
)
from prometheus_client.parser import text_string_to_metric_families

from broker import java
from broker.api import ApiProcess, Caller
from broker.launcher import HOST, Cluster, free_ports
from broker.rig import PATIENCE_SECONDS, Rig, wait_for
from streambandit.kafka.clients import connect
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.connection import CLIENTS
from streambandit.kafka.service import Service
from streambandit.kafka.worker import coordinator, polling
from streambandit.kafka.worker.task import WorkerOptions
from tests.cli.conftest import cli  # noqa: F401
from tests.kafka.events import encoded, new_engine


@pytest.fixture(scope="session")
def require_java():
    if not java.is_installed():
        pytest.skip(java.INSTALL_HINT)


@pytest.fixture(scope="session")
def local_cluster(require_java, tmp_path_factory):
    """A broker of our own, for tests that stop it, log in to it or need its limits."""
    with Cluster(tmp_path_factory.mktemp("broker"), secure=True) as cluster:
        yield cluster


@pytest.fixture(scope="session")
def address(request):
    given = os.environ.get("STREAMBANDIT_TEST_BROKER")
    return given or request.getfixturevalue("local_cluster").address


@pytest.fixture(params=CLIENTS)
def client_name(request):
    return request.param


@pytest.fixture(autouse=True)
def shorter_waits(monkeypatch):
    for module, name, seconds in [
        (coordinator, "ROUND_SECONDS", 0.15),
        (coordinator, "INSPECTION_SECONDS", 0.4),
        (coordinator, "MISSING_SECONDS", 0.5),
        (polling, "RETRY_SECONDS", 0.2),
        (polling, "LAST_COMMIT_SECONDS", 0.5),
    ]:
        monkeypatch.setattr(module, name, seconds)


def get(url):
    try:
        with build_opener(ProxyHandler({})).open(url, timeout=60) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as error:
        return error.code, error.read().decode()


def metrics_in(text):
    return {
        (sample.name.removeprefix("streambandit_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def settle(answers):
    return [answer.result() for answer in answers.values()]


class ThreadRig(Rig):
    """Can also run a worker in this process, which is much quicker to start, and make mistakes."""

    _running = ()

    def check_workers(self):
        super().check_workers()
        for running in self._running:
            if running.done():
                running.result()

    def start_and_stop(self, **options):
        with self.serving(**options):
            pass

    @contextmanager
    def serving(self, engine=None, http=False, **options):
        names = {field.name for field in fields(WorkerOptions)} & options.keys()
        (port,) = free_ports(1)
        service = Service(
            names=self.names,
            make_engine=lambda: engine or new_engine(),
            check=lambda configuration: None,
            options=WorkerOptions(**{name: options.pop(name) for name in names}),
            http=str(port) if http else None,
            **{"connection": self.connection, **options},
        )
        stop = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            running = pool.submit(service.run, stop.is_set)
            self._running += (running,)
            try:
                if http:
                    self.url = f"http://{HOST}:{port}/"
                    wait_for(self._answers, "the status page")
                yield running
            finally:
                self._running = self._running[:-1]
                stop.set()
                running.result(PATIENCE_SECONDS)

    @contextmanager
    def stopping(self, error, words, **options):
        """A worker that must stop by itself, after what the block does."""
        with pytest.raises(error, match=words), self.serving(**options) as running:
            yield running
            wait_for(running.done, "the worker to stop")

    @contextmanager
    def api(self, *flags):
        """A caller of a front that is ready. The front must end well."""
        with ApiProcess(self._folder, *self.flags, *flags) as api, Caller(api.port) as caller:
            wait_for(lambda: caller.request("GET", "/readyz")[0] == 200, "the API")
            yield caller
            api.drain()

    def _answers(self):
        self.check_workers()
        with suppress(URLError):
            return get(f"{self.url}healthz")

    def await_readiness(self, words):
        """What /readyz says, once it holds these words."""

        def answer():
            self.check_workers()
            status, text = get(f"{self.url}readyz")
            return words in text and (status, text)

        return wait_for(answer, repr(words))

    def metrics(self):
        return metrics_in(get(f"{self.url}metrics")[1])

    @cached_property
    def admin(self):
        return AdminClient({"bootstrap.servers": self.connection.bootstrap})

    @contextmanager
    def writer(self):
        """librdkafka's would take half a second to start."""
        client = connect(replace(self.connection, client="kafka-python"))
        with closing(client), closing(client.writer()) as writer:
            yield writer

    def write(self, events, partition=0):
        """To one partition. Only a tombstone, None, has a key."""
        with self.writer() as writer:
            records = [(b"key" if each is None else None, encoded(each)) for each in events]
            writer.write([Batch(self.topics.events, partition, records)])

    def ids(self, topic, at_least=0):
        return [each["id"] for each in self.read(topic, at_least)]

    def first_offset(self, topic):
        return self.client.first_offsets([(topic, 0)])[topic, 0]

    def trim(self, topic, keep=0):
        """Do what retention does."""
        self.client.delete_before(
            (topic, 0), self.client.end_offsets([(topic, 0)])[topic, 0] - keep
        )

    def delete(self, *topics):
        settle(self.admin.delete_topics(list(topics)))
        wait_for(lambda: not self.client.find_topics(topics), "the deletion")

    def alter(self, topic, name, value):
        entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[entry])
        settle(self.admin.incremental_alter_configs([resource]))
        wait_for(lambda: self.client.topic_settings([topic])[topic][name] == value, "the setting")


@pytest.fixture
def rig(address, tmp_path, client_name):
    with ThreadRig(address, tmp_path, client_name) as rig:
        yield rig


@pytest.fixture
def quick_rig(address, tmp_path):
    """For what does not depend on the client library."""
    with ThreadRig(address, tmp_path, "confluent") as rig:
        yield rig
