"""The way back for a deployment whose state is lost, or whose events topic was made anew."""

import heapq
from contextlib import ExitStack, closing
from dataclasses import astuple
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from streambandit.errors import InputError, StateError
from streambandit.kafka.changelog.log import Changelog
from streambandit.kafka.clients.interface import Progress
from streambandit.kafka.deployment import Deployment, describe
from streambandit.kafka.errors import LostStateError
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import check_partition_count, places_of, prepare_topics
from streambandit.kafka.watchdog import Watched, transaction_seconds
from streambandit.kafka.worker.decoding import decode_events
from streambandit.logs.options import ReadOptions
from streambandit.logs.reading import open_log
from streambandit.logs.replaying import Replay
from streambandit.model.fields import FORGET
from streambandit.settings import ALL_KEYS
from streambandit.stream.engine import Engine

_TIME_DIGITS = 16


def _marked(outcome: bytes, place: tuple[str, int]) -> bytes:
    """With its partition, since each has an unfinished window of its own."""
    return outcome.replace(b"{", b'{"partition":%d,' % place[1], 1)


class Recovery:
    """Fences the partitions and reads what is left of their state. Only `write` changes it."""

    def __init__(
        self, deployment: Deployment, replicas: int | None, accept_retention: bool
    ) -> None:
        client, names, topics = deployment.client, deployment.names, deployment.topics
        if not client.find_topics(astuple(topics)):
            raise InputError(f"There is no {topics.events}, nor any other topic.", "Check --name.")
        self._deployment, self._client, self._topics = deployment, client, topics
        self._found = prepare_topics(client, names, None, replicas, accept_retention)
        self._events = self._found[topics.events]
        self._places = places_of(topics.events, self._events.partitions)
        for _, number in self._places:
            retry(partial(client.writer, names.transactional_id(number))).close()
        self._state_ends = client.end_offsets(places_of(topics.state, len(self._places)))
        self.loss: LostStateError | None = None
        """Why the stored model cannot be kept, if it cannot."""
        self._stored = [self._restore(number) for _, number in self._places]

    def _restore(self, number: int) -> Changelog | None:
        try:
            log = self._deployment.stored(number).restore({})
        except LostStateError as error:
            self.loss = self.loss or error
            return None
        log.manifest.check_events_topic(self._topics)
        check_partition_count(self._topics, log.manifest.partitions, len(self._places))
        return log

    @property
    def kept(self) -> list[Changelog]:
        """The state of each partition that still has one."""
        return [log for log in self._stored if log]

    def write(self, model: Engine | None, offsets: list[int]) -> list[Engine]:
        """Write every partition's state anew, from `model` or else as it is stored.

        If it is cut short, it can be run again.
        """
        logs = self.kept
        if model:
            model.finish()  # The outcomes of these windows may have been written since.
            self._forget_again(model)
            logs = self._deployment.split(model, self._events)
        for number, (log, offset) in enumerate(zip(logs, offsets, strict=True)):
            log.manifest = msgspec.structs.replace(log.manifest, events_topic_id=self._events.id)
            log.next_offset = offset
            self._write_partition(number, log)
        return [log.engine for log in logs]

    def next_offsets(self, resume_at: str | None) -> list[int]:
        """Where to read on. The group's offsets commit with the state, so they can stand in."""
        client, places, offsets = self._client, self._places, []
        firsts, ends = client.first_offsets(places), client.end_offsets(places)
        of_group = retry(partial(client.group_offsets, self._deployment.names.group))
        for place, log in zip(places, self._stored, strict=True):
            if log and log.manifest.events_topic_id not in (None, self._events.id):
                offset = firsts[place]
            elif log or place in of_group:
                offset = log.next_offset if log else of_group[place]
            else:  # It has never committed, unless the group's offsets have expired.
                is_unread = firsts[place] == ends[place] or not of_group.keys().isdisjoint(places)
                offset = firsts[place] if is_unread else -1
            if resume_at:
                offset = (firsts if resume_at == "start" else ends)[place]
            if not 0 <= offset <= ends[place]:
                raise InputError(
                    f"Nothing shows how far {describe(place)} was read.",
                    "Give --resume-at start, which may decide arrivals a second time, or "
                    "--resume-at end, which may skip some.",
                )
            offsets.append(offset)
        return offsets

    def learn_outcomes(self, engine: Engine) -> None:
        """Replay all that the outcomes topic still holds."""
        topic, is_closed = self._topics.outcomes, engine.bandit.settings.closed_arms
        with TemporaryDirectory(prefix="streambandit-") as folder:
            path = Path(folder, topic)
            self._download(topic, path)
            if path.stat().st_size:
                with path.open("rb") as lines:
                    has_context = any(b'"context":{' in line for line in lines)
                reading = ReadOptions(
                    anonymous=True,
                    time_format="epoch",
                    context=[ALL_KEYS] if has_context else [],
                    reward_range=engine.rules.reward_range,
                )
                try:
                    engine.bandit.configure(closed_arms=False)  # They were in service then.
                    with open_log(path, reading) as log:
                        Replay(log, engine).run(lambda _: None, keep_windows_open=False)
                    engine.bandit.configure(closed_arms=is_closed)
                except InputError as error:
                    raise InputError(error.cause.replace(str(path), topic), error.cure) from None

    def _download(self, topic: str, path: Path) -> None:
        """In the order of writing, which is near enough to time order for `open_log` to sort."""
        with ExitStack() as stack:
            parts = []
            for place in places_of(topic, self._found[topic].partitions):
                parts.append(stack.enter_context(Path(f"{path}.{place[1]}").open("w+b")))
                for records in self._deployment.records(place, committed=True):
                    parts[-1].writelines(
                        b"%0*d%b\n" % (_TIME_DIGITS, each.timestamp_ms, _marked(each.value, place))
                        for each in records
                        if each.value
                    )
                parts[-1].seek(0)
            whole = stack.enter_context(path.open("wb"))
            whole.writelines(line[_TIME_DIGITS:] for line in heapq.merge(*parts))

    def _forget_again(self, engine: Engine) -> None:
        """An older model, and the outcomes, still hold users who have been forgotten since."""
        reading = ReadOptions(anonymous=True, time_format="epoch")
        for place in self._places:
            for records in self._deployment.records(place, committed=True):
                batch = decode_events(records, reading).batch
                engine.process(batch.take(batch.rows["kind"] == FORGET))

    def _write_partition(self, number: int, log: Changelog) -> None:
        client, names, state = self._client, self._deployment.names, (self._topics.state, number)
        batches = self._deployment.snapshot_batches(number, log)
        progress = Progress(names.group, {self._places[number]: log.next_offset})
        seconds = transaction_seconds(batches)
        with closing(client.writer(names.transactional_id(number), seconds)) as writer:
            if client.end_offsets([state])[state] != self._state_ends[state]:
                raise StateError(
                    f"A worker is still writing to {describe(state)}.",
                    "Stop every worker, and run this again.",
                )
            first_offsets = Watched(lambda: writer.commit(batches, progress), batches).result()
        for topic, offset in first_offsets.items():
            retry(partial(client.delete_before, (topic, number), offset))
