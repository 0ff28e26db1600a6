"""What the API knows of its deployment, kept up to date in a thread of its own."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

import msgspec
from msgspec.structs import replace

from streambandit.errors import InputError, StateError
from streambandit.kafka.changelog.feed import ChangeFeed
from streambandit.kafka.changelog.log import ArmList, Manifest, Published, read_manifest
from streambandit.kafka.changelog.payloads import Assembler, Payload
from streambandit.kafka.clients.interface import REQUEST_SECONDS, Place, Reader
from streambandit.kafka.deployment import Deployment, describe
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.front.outbox import RETRY_SECONDS
from streambandit.kafka.topics import await_topic
from streambandit.settings import JoinRules, Settings
from streambandit.stream.changes import Configuration
from streambandit.stream.control.report import Overview

LISTING_SECONDS = 1.0
_KINDS = (b"manifest", b"arms", b"overview")
_UNKNOWN = Overview(Configuration(Settings(), JoinRules()), None, {})
_NOT_FOUND = "The API has not yet found its deployment."
_NOT_STARTED = "The deployment has not started. Run `streambandit serve`."
_log = logging.getLogger("streambandit")


class View(NamedTuple):
    overview: Overview
    arms: list[str]
    fallback_arms: list[str]
    vector_lengths: dict[str, int]


class Follower:
    """It reads the first partition of the state topic, and lists the topics that hold answers."""

    def __init__(
        self,
        deployment: Deployment,
        own_arms: Sequence[str],
        check: Callable[[Configuration], None],
    ) -> None:
        self.manifest: Manifest | None = None
        self.feed = ChangeFeed(deployment)
        self._arms, self._published = ArmList([], frozenset()), Published(_UNKNOWN)
        self._view: tuple[object, View] | None = None
        self.ends: dict[Place, int] = {}
        """Of every partition of the decisions and rejected topics, a moment ago."""
        self.answered_at = time.monotonic()
        self.trouble: str | None = _NOT_FOUND
        self._deployment, self._own_arms, self._check = deployment, own_arms, check
        self._place = (deployment.topics.state, 0)
        self._latest: dict[str, Payload] = {}
        self._can_read_state = True

    def view(self) -> View:
        """What the workers last said, with the changes that they had yet to make."""
        published, listed, cached = self._published, self._arms, self._view
        later = self.feed.after(published.position)
        if cached and cached[0] == (published, listed, later):
            return cached[1]
        configuration, arms = published.overview.configuration, dict.fromkeys(listed.in_service)
        for heard in later:
            with suppress(InputError):
                configuration = configuration.after(heard.change)
                arms |= dict.fromkeys(heard.change.added)
        in_service = [arm for arm in arms if arm not in configuration.blocked]
        barred = listed.retired | configuration.blocked
        own = [arm for arm in self._own_arms if arm not in barred]
        overview = replace(published.overview, configuration=configuration)
        view = View(overview, in_service, own or in_service, published.vector_lengths)
        self._view = (published, listed, later), view
        return view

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
            for payload in assembler.feed(r for r in records if r.key in _KINDS):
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
        if "overview" in self._latest:
            self._published = msgspec.msgpack.decode(self._latest["overview"].body, type=Published)
        else:  # Workers of 0.2 and earlier write neither that nor the list.
            self._published = Published(
                Overview(Configuration(manifest.settings, manifest.rules), None, {})
            )
        if "arms" in self._latest:
            self._arms = msgspec.msgpack.decode(self._latest.pop("arms").body, type=ArmList)
        elif not (self._own_arms or self._arms.in_service or "overview" in self._latest):
            self._arms = ArmList(self._deployment.committed_log(0).engine.bandit.arms, frozenset())
        if not self.manifest:
            manifest.check_events_topic(self._deployment.topics)
            self.feed.has_caught_up.wait(REQUEST_SECONDS)
            self._check(self._published.overview.configuration)
        self.manifest, self.trouble = manifest, None
        return None

    def _note_trouble(self, cause: str) -> None:
        if self.trouble in (None, _NOT_FOUND):  # An outage has many wordings.
            _log.warning("The API gives fallbacks until this is mended: %s", cause)
        self.trouble = cause
