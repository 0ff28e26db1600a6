"""What the API knows of its deployment, kept up to date in a thread of its own."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import closing

import msgspec

from streambandit.errors import StateError
from streambandit.kafka.changelog.log import ArmList, Manifest, read_manifest
from streambandit.kafka.changelog.payloads import Assembler, Payload
from streambandit.kafka.clients.interface import Place, Reader
from streambandit.kafka.deployment import Deployment, describe
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.front.outbox import RETRY_SECONDS
from streambandit.kafka.topics import await_topic

LISTING_SECONDS = 1.0
_NOT_FOUND = "The API has not yet found its deployment."
_NOT_STARTED = "The deployment has not started. Run `streambandit serve`."
_log = logging.getLogger("streambandit")


class Follower:
    """It reads the first partition of the state topic, and lists the topics that hold answers."""

    def __init__(
        self, deployment: Deployment, own_arms: Sequence[str], check: Callable[[Manifest], None]
    ) -> None:
        self.manifest: Manifest | None = None
        self.fallback_arms = own_arms
        self.ends: dict[Place, int] = {}
        """Of every partition of the decisions and rejected topics, a moment ago."""
        self.answered_at = time.monotonic()
        self.trouble: str | None = _NOT_FOUND
        self._deployment, self._own_arms, self._check = deployment, own_arms, check
        self._place = (deployment.topics.state, 0)
        self._latest: dict[str, Payload] = {}
        self._can_read_state = True

    def run(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            try:
                self._list_answers()
            except BrokerError as error:
                self._note_trouble(str(error))
            else:
                if self._can_read_state:
                    self._follow_state(is_done)
            time.sleep(RETRY_SECONDS)

    def _list_answers(self) -> None:
        client, topics = self._deployment.client, self._deployment.topics
        ends = await_topic(client, topics.decisions, 0) | await_topic(client, topics.rejected, 0)
        self.ends, self.answered_at = ends, time.monotonic()
        if self.manifest:
            self.trouble = None

    def _follow_state(self, is_done: Callable[[], bool]) -> None:
        """Once the deployment is known, no fault of the state topic keeps the API from serving."""
        client, place = self._deployment.client, self._place
        try:
            end = await_topic(client, place[0], 0, committed=True)[place]
            with closing(client.reader(self._deployment.names.group)) as reader:
                reader.add(place, client.first_offsets([place])[place])
                self._read(reader, end, is_done)
        except BrokerError as error:
            if not self.manifest:
                self._note_trouble(str(error))
        except StateError as error:
            if not self.manifest:
                raise
            self._can_read_state = False
            _log.warning("%s Until a restart, fallbacks do not follow the workers' arms.", error)

    def _read(self, reader: Reader, end: int, is_done: Callable[[], bool]) -> None:
        assembler, has_news = Assembler(describe(self._place)), True
        while not is_done():
            records = reader.poll(0.1).get(self._place, [])
            for payload in assembler.feed(r for r in records if r.key in (b"manifest", b"arms")):
                self._latest[payload.kind], has_news = payload, True
            if has_news and (reader.position(self._place) or 0) >= end:
                self._learn()
                has_news = False
            if time.monotonic() > self.answered_at + LISTING_SECONDS:
                self._list_answers()

    def _learn(self) -> None:
        if "manifest" not in self._latest:
            return self._note_trouble(_NOT_STARTED)
        manifest = read_manifest(self._latest["manifest"])
        if not self.manifest:
            manifest.check_events_topic(self._deployment.topics)
            self._check(manifest)
        if "arms" in self._latest:
            arms = msgspec.msgpack.decode(self._latest["arms"].body, type=ArmList)
            own = [arm for arm in self._own_arms if arm not in arms.retired]
            self.fallback_arms = own or arms.in_service
        elif not self.fallback_arms:  # Workers of 0.2 and earlier write no list.
            self.fallback_arms = self._deployment.committed_log(0).engine.bandit.arms
        self.manifest, self.trouble = manifest, None
        return None

    def _note_trouble(self, cause: str) -> None:
        if self.trouble in (None, _NOT_FOUND):  # An outage has many wordings.
            _log.warning("The API gives fallbacks until this is mended: %s", cause)
        self.trouble = cause
