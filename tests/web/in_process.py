"""The embedded API in this process, on clocks that the test sets."""

import asyncio
import json
import time
from contextlib import contextmanager
from itertools import count

import pytest
from prometheus_client import generate_latest

from streambandit import Bandit, Engine, JoinRules
from streambandit.web.access import Access
from streambandit.web.api.bodies import Reader
from streambandit.web.api.routes import Api
from streambandit.web.embedded import journal, store
from streambandit.web.embedded.service import Embedded
from streambandit.web.embedded.store import Store
from streambandit.web.prometheus import registry_of
from streambandit.web.server import Server

DAY = 86_400.0
SNAPSHOT_STEPS = {
    # What is about to be called, and for which time.
    "copying": (store, "Arena", 0),
    "flushing the outcomes": (Store, "_replace_state", 0),
    "packing": (store, "write_sections", 0),
    "writing": (store, "_write_synced", 2),
    "renaming": (Store, "_keep_foreign_file", 0),
    "trimming": (Store, "_trim_journal", 0),
    "trimming further": (Store, "_trim_journal", 1),
}


@contextmanager
def before_step(step, action):
    """Do `action` in the middle of the snapshot that this block takes, as another thread might."""
    owner, name, turn = SNAPSHOT_STEPS[step]
    call, calls = getattr(owner, name), count()

    def interrupted(*arguments):
        if next(calls) == turn:
            action()
        return call(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, interrupted)
        patch.setattr(journal, "_TRIM_ENTRIES", 2)
        yield
    assert next(calls) > turn, f"No snapshot came to {step}."


class Clocks:
    """Stands in for the module `time`."""

    def __init__(self, patch):
        self.steady, self.offset = 0.0, 1_800_000_000.0
        patch.setattr(time, "time", lambda: self.steady + self.offset)
        patch.setattr(time, "monotonic", lambda: self.steady)
        patch.setattr(time, "thread_time", lambda: 0.0)


class Running:
    def __init__(self, folder, clocks, **rules):
        self.folder, self.clocks = folder, clocks
        self.store = Store(folder / "state", folder / "outcomes.csv")
        self.store.start(lambda: self._engine(JoinRules(reward_range=(0, 1000), **rules)))
        self.service = Embedded(self.store)
        with Server("0", "--listen") as server:
            self._app = Api(self.service, Access(server, None), Reader(), 1000).app()

    def _engine(self, rules):
        if not self.store.state.exists():
            return Engine(Bandit(list("abc"), half_life=7 * DAY, user_idle_seconds=30 * DAY), rules)
        engine = Engine.load(self.store.state)
        engine.rules = rules
        return engine

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.service.run(lambda: True)
        self.store.__exit__()

    def files(self):
        return {path: path.read_bytes() for path in self.folder.iterdir()}

    def kill(self, files=None):
        """Leave the files as they are now, or as they were."""
        files = files or self.files()
        self.store.__exit__()
        for path, data in files.items():
            path.write_bytes(data)

    def wait(self, seconds):
        self.clocks.steady += seconds
        self.service.tick()

    def metrics(self):
        return generate_latest(registry_of(self.service)).decode()

    def post(self, *requests):
        """Each is a route and its fields. They arrive together, and get a status and a body."""

        async def together():
            return await asyncio.gather(*(self._post(*each) for each in requests))

        return asyncio.run(together())

    async def _post(self, route, fields):
        sent, headers = [], [(b"content-type", b"application/json")]

        async def receive():
            return {"type": "http.request", "body": json.dumps(fields).encode()}

        async def send(message):
            sent.append(message)

        scope = {"type": "http", "method": "POST", "path": f"/v1/{route}", "headers": headers}
        await self._app(scope, receive, send)
        return sent[0]["status"], json.loads(sent[1]["body"])
