"""What `streambandit compile` runs: each use of a policy once, on a little made-up data.

The exercises run in any order and in any process. What one compiles, the others find in the cache.
"""

import contextlib
import csv
import io
import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

from streambandit.bandit import Bandit
from streambandit.errors import StreambanditError
from streambandit.learning.jit.ahead import SWITCH
from streambandit.learning.registry import INFORMED_POLICIES, split_policy
from streambandit.settings import DEFAULT_POLICY, Settings
from streambandit.warm_up import (
    ARMS,
    VISITS,
    context_of,
    link_kernels,
    sample_events,
    warm_up,
)

Exercise = Callable[[Path], None]
"""It is given an empty folder."""
_LIMITS = "--half-life 9 --user-limit 40 --user-idle 60 --arm-idle 900"


def exercises_for(policies: Sequence[str]) -> list[Exercise]:
    """Neighbours need different kernels, so that two processes seldom compile the same one."""
    exercises: list[Exercise] = []
    for policy in policies or [DEFAULT_POLICY]:
        if split_policy(policy)[0] not in INFORMED_POLICIES:
            settings = Settings(policy=policy, half_life=9.0, user_limit=40, user_idle_seconds=60.0)
            uses = (_serve, _link, _call_from_python, _evaluate, _replay)
            exercises += [partial(use, settings) for use in uses]
    return [*exercises, partial(_simulate, policies)]


def run_quietly(exercise: Exercise) -> None:
    """Our variables are hidden from it, since they may name the user's own files."""
    kept = {name: text for name, text in os.environ.items() if not name.startswith("STREAMBANDIT_")}
    with (
        tempfile.TemporaryDirectory() as folder,
        patch.dict(os.environ, kept | {SWITCH: "0"}, clear=True),
        contextlib.redirect_stdout(io.StringIO()),
        contextlib.redirect_stderr(io.StringIO()),
    ):
        exercise(Path(folder))


def _command(words: str, *more: object) -> None:
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        failed = import_module("streambandit.cli.main").run([*words.split(), *map(str, more)])
    if failed:
        raise StreambanditError(errors.getvalue().rpartition("Error: ")[2].strip())


def _serve(settings: Settings, folder: Path) -> None:
    warm_up(settings)


def _link(settings: Settings, folder: Path) -> None:
    link_kernels(Bandit.from_settings(settings, ARMS))


def _call_from_python(settings: Settings, folder: Path) -> None:
    bandit, users = Bandit.from_settings(settings, ARMS), [f"u{n % 50}" for n in range(VISITS)]
    contexts = list(map(context_of, range(VISITS)))
    bandit.learn("u0", bandit.choose("u0", ARMS, contexts[0], ARMS[:1]).arm, 1.0, contexts[0])
    bandit.learn("u0", bandit.rank("u0", 2)[1].arm, 1.0, position=2)
    for context in (None, contexts):
        shown = bandit.choose_many(users, context=context).arms
        bandit.learn_many(users, shown, [number % 2 for number in range(VISITS)], context)
    bandit.probabilities("u0", position=2)
    bandit.predict("u0")
    bandit.advance(1.0)
    bandit.describe_user(users[-1])
    bandit.learn_history(users, shown)
    bandit.note_interaction("u0", ARMS[0])
    bandit.predict("u0", candidates={ARMS[0]: {"score": 1}})
    bandit.forget("u0")
    Bandit.from_bytes(bandit.to_bytes()).summary()


def _write_table(folder: Path) -> Path:
    with (folder / "table.csv").open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["user", "time", "arm", "reward", "probability", *context_of(0)])
        for number in range(VISITS):
            visit = [f"u{number % 50}", number, ARMS[number % len(ARMS)], int(number % 7 < 3)]
            writer.writerow([*visit, 1 / len(ARMS), *context_of(number).values()])
    return folder / "table.csv"


def _replay(settings: Settings, folder: Path) -> None:
    (folder / "events.jsonl").write_bytes(sample_events(1.0))
    state, policy = folder / "state", f"--policy={settings.policy}"
    for log, flags in [(_write_table(folder), ""), (folder / "events.jsonl", "--positions 2")]:
        files = ["--state", state, "--out", folder / "out.csv", "--outcomes", folder / "out.jsonl"]
        _command(f"replay --context all {flags} {_LIMITS}", log, policy, *files)
    _command("inspect --user u49", state)
    _command("evaluate --context all --state", state, folder / "table.csv")


def _evaluate(settings: Settings, folder: Path) -> None:
    estimators = " ".join(f"--estimator {name}" for name in ("replay", "dr-ns", "snips", "dr"))
    log, policy = _write_table(folder), f"--policy={settings.policy}"
    for flags in ("", "--context all --estimate-probabilities"):
        _command(f"evaluate {estimators} {flags}", log, policy)


def _simulate(policies: Sequence[str], folder: Path) -> None:
    chosen = [f"--policy={policy}" for policy in policies]
    logs = ["--write-log", folder / "log.csv", "--write-events", folder / "events.jsonl"]
    sizes = "--users 60 --visits 9 --runs 1 --workers 1"
    _command(f"simulate paper {sizes}", *chosen, *logs)
    _command(f"simulate clicks-late {sizes} --positions 2 --policy uniform")
