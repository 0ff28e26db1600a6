"""How this folder was written, by release 0.2 (51f08d5). Never run it with a later one."""

import gzip
import inspect
import re
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec

from broker.api import ApiProcess, Caller
from streambandit import Bandit, Engine, JoinRules
from streambandit.stream.events import Arrival, Forget, Reward
from tests.features.traffic import mixed_rows
from tests.test_docs import FENCE, PAGES
from tests.visits import ARMS, EVERY_POLICY, logged_visits

COMMANDS = "replay evaluate simulate inspect serve api produce recover"
MODULES = """ .stream.events .stream.counts .summary .evaluation .river .report.evaluation_page
    .learning.policy .learning.menu .learning.bounds .learning.parameter_set"""
CONTEXTS = [None, {"device": "phone", "hour": 21}, {"device": "desk", "hour": 3}]


def write_examples(folder):
    for page in PAGES:
        if blocks := [f"```{kind}\n{code}```\n" for kind, code in FENCE.findall(page.read_text())]:
            (folder / f"{page.stem}.txt").write_text("\n".join(blocks))


def run(*words):
    command = [sys.executable, "-m", "streambandit", *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def arguments_of(call):
    """As in test_names.py: an argument before the * must keep its position."""
    found = [each for each in inspect.signature(call).parameters.values() if each.name[0] != "_"]
    by_position = [each.name for each in found if each.kind == each.POSITIONAL_OR_KEYWORD]
    by_name = [each.name for each in found if each.kind == each.KEYWORD_ONLY]
    return " ".join([*by_position, "*", *by_name])


def public_names():
    """Those of the API reference. None stands for what is not called."""
    for suffix in ["", *MODULES.split()]:
        module = import_module(f"streambandit{suffix}")
        own = [name for name, each in vars(module).items() if defines(module, name, each)]
        for name in getattr(module, "__all__", own):
            item, path = getattr(module, name), f"{suffix}.{name}"[1:]
            if "@private" in (item.__doc__ or ""):
                continue
            yield path, None if name.endswith("Error") else arguments_of(item)
            for key, member in vars(item).items() if inspect.isclass(item) else ():
                if key[0] != "_" and "@private" not in (getattr(member, "__doc__", "") or ""):
                    if inspect.isfunction(member) or isinstance(member, classmethod):
                        yield f"{path}.{key}", arguments_of(getattr(item, key))
                    elif isinstance(member, property):
                        yield f"{path}.{key}", None


def defines(module, name, item):
    is_called = inspect.isclass(item) or inspect.isfunction(item)
    return is_called and name[0] != "_" and item.__module__ == module.__name__


def facts(bandit):
    users = sorted(filter(None, bandit.driver.users.ids.names()))
    asked = [(user, context) for user in [None, *users[:5]] for context in CONTEXTS]
    return {
        "summary": bandit.summary(),
        "users": list(map(bandit.describe_user, users)),
        "predictions": [[*each, bandit.predict(each[0], None, each[1])] for each in asked],
        "position_bias": bandit.position_bias,
    }


def busy_engine():
    """Has tastes, contexts, arm features, rankings, sums of rewards and an early reward."""
    arms = list("abcdefghij")
    bandit = Bandit(arms, explore=0.02, seed=3, half_life=50_000)
    for number, arm in enumerate(arms):
        bandit.set_arm_features(arm, {"kind": f"k{number % 3}", "price": number})
    bandit.learn_many(*zip(*mixed_rows(3000, arms=arms), strict=True))
    bandit.retire("j")
    engine = Engine(bandit, JoinRules(reward_window_seconds=100, combine_rewards="sum"))
    for visit in range(300):
        at, asked = 1000.0 + visit, {"context": CONTEXTS[visit % 3], "count": visit % 4 or None}
        engine.handle(
            Arrival(f"e{visit}", f"u{visit % 20}", at, exclude=arms[: visit % 2], **asked)
        )
        for reward in (0.25, 0.5)[: visit % 3]:
            engine.handle(Reward(id=f"e{visit}", time=at, reward=reward))
    engine.handle(Reward(id="early", user="u1", time=1299.0, reward=0.5))
    engine.handle(Forget("u2"))
    return engine


def write_states(folder):
    expected = {}
    for policy in EVERY_POLICY:
        name, bandit = policy.partition(":")[0], Bandit(ARMS, policy)
        bandit.learn_many(*logged_visits(900, users=9), context=CONTEXTS * 300)
        (folder / f"{name}.state.gz").write_bytes(gzip.compress(bandit.to_bytes(), mtime=0))
        (folder / f"{name}.sums.gz").write_bytes(gzip.compress(bandit.export_sums(), mtime=0))
        expected[name] = facts(bandit)
    engine = busy_engine()
    (folder / "engine.state.gz").write_bytes(gzip.compress(engine.to_bytes(), mtime=0))
    expected["engine"] = facts(engine.bandit) | {"counts": engine.counts}
    expected["engine"]["last_outputs"] = engine.finish()
    return expected


def write_killed_api(folder):
    """Its journal and the journal's -wal file hold every request. Returns what it answered."""
    with TemporaryDirectory() as place:
        files = ["--state", Path(place, "state"), "--outcomes", Path(place, "outcomes.csv")]
        with ApiProcess(Path(place), "--arms", "a,b,c", *files) as api, Caller(api.port) as caller:
            found = {"openapi": caller.request("GET", "/openapi.json")[1], "answers": []}
            for visit in range(12):
                asked = {"context": CONTEXTS[visit % 3], "count": visit % 3 or None}
                _, answer = caller.post("choose", id=f"e{visit}", user=f"u{visit % 5}", **asked)
                found["answers"].append(answer)
                if visit % 2:
                    caller.post("reward", id=f"e{visit}", reward=1)
            found["metrics"] = re.findall(
                r"# TYPE (streambandit_\w+ \w+)", caller.request("GET", "/metrics")[1]
            )
        for path in Path(place).glob("[so]*"):
            if path.suffix != ".lock":
                (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))
    return found


def write_logs(folder):
    """Decisions and outcomes, with contexts and rankings."""
    with TemporaryDirectory() as place:
        log = Path(place, "events.jsonl")
        with log.open("wb") as file:
            for n in range(12):
                events = [Arrival(f"e{n}", f"u{n % 5}", 1000.0 + n, context=CONTEXTS[n % 3])]
                events += [Reward(id=f"e{n}", time=1000.0 + n, reward=1.0)] * (n % 3 == 0)
                file.write(msgspec.json.Encoder().encode_lines(events))
        for ending in ("csv", "jsonl"):
            files = ["--out", folder / f"decisions.{ending}"]
            files += ["--outcomes", folder / f"outcomes.{ending}"]
            run("replay", log, "--arms", "a,b,c", "--context", "all", "--positions", 2, *files)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name in ("examples", "stored", "killed-api"):
        shutil.rmtree(root / name, ignore_errors=True)
        (root / name).mkdir()
    write_examples(root / "examples")
    write_logs(root / "stored")
    api = write_killed_api(root / "killed-api")
    flags = {
        command: sorted(set(re.findall(r"--([a-z][\w-]*)", options)) - {"help"})
        for command in COMMANDS.split()
        for options in [" ".join(re.findall(r"^  (-.*?)(?:  |$)", run(command, "--help"), re.M))]
    }
    for name, content in {
        "stored/expected.json": write_states(root / "stored"),
        "killed-api/answers.json": api.pop("answers"),
        "routes.json": api,
        "flags.json": flags,
        "names.json": dict(public_names()),
    }.items():
        (root / name).write_bytes(msgspec.json.encode(content) + b"\n")
