"""Seeded damage to a state's sections, with its checksum made right.

`python -m tests.control.damage FIRST END` vets and serves each in turn, and prints what came of it.
"""

import logging
import sys
import warnings

import msgspec
import numpy as np

from streambandit import InputError
from streambandit.model.storage.state_file import pack_sections, unpack_sections
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, Reward
from streambandit.web.embedded.vetting import opened, vet
from tests.features.traffic import mixed_rows
from tests.samples import write_states

WHOLE_NUMBERS = [-(2**40), -2, -1, 0, 1, 7, 300, 70_000, 2**31 - 1, 2**40]
NUMBERS = [np.nan, np.inf, -1e300, -1.0, 0.0, 1e-300, 1e9, 1e300]


def whole_states():
    engine = write_states.engine_with_features()
    engine.bandit.learn_history([n % 40 for n in range(99)], ["abcdefg"[n % 7] for n in range(99)])
    engine.bandit.learn("u", "a", 1.0, {"hour": 3}, position=2, candidates={"a": {"score": 1}})
    others = map(write_states.sample_engine, ["kmeans-ucb", "pilot-ucb", "linucb"])
    return [engine.to_bytes()] * 6 + [each.to_bytes() for each in others]


def damaged(data, seed):
    """With the name of the section."""
    random = np.random.default_rng(seed)
    sections = unpack_sections(data, lambda found: {k: bytes(v) for k, v in found.items()})
    headers = ["model"] * 12 + [name for name in sections if name.startswith("part:")]
    name = random.choice(headers if seed % 2 else [k for k in sections if sections[k]])
    section = bytearray(sections[name])
    if name in headers and random.random() < 0.8:
        section = msgspec.msgpack.encode(_with_one_wrong(msgspec.msgpack.decode(section), random))
    elif random.random() < 0.1:
        section = section[: random.integers(len(section))]
    else:
        for _ in range(random.choice([1, 1, 30])):
            kind = random.choice(["<i4", "<i8", "<f8", "u1"])
            cell = np.array(random.choice(NUMBERS if kind == "<f8" else WHOLE_NUMBERS)).astype(kind)
            at = random.integers(min(len(section), random.choice([64, 2**30]))) // cell.nbytes
            section[at * cell.nbytes : (at + 1) * cell.nbytes] = cell.tobytes()
    return name, pack_sections(sections | {name: bytes(section)})


def _with_one_wrong(value, random):
    if isinstance(value, dict | list) and value and random.random() < 0.97:
        keys = list(value) if isinstance(value, dict) else range(len(value))
        keys = [*keys, *[key for key in keys if key in ("numbers", "shapes")] * 6]
        key = keys[random.integers(len(keys))]
        value[key] = _with_one_wrong(value[key], random)
        return value
    if isinstance(value, bool):
        return not value
    return random.choice(NUMBERS if isinstance(value, float) else WHOLE_NUMBERS).item()


def serve(data):
    """Other traffic than vetting has tried."""
    engine = write_states.sample_engine("uniform")
    engine.replace_bandit(opened(data))
    for number, (user, _, reward, context) in enumerate(mixed_rows(400, arms="abc")):
        arrival = Arrival(str(number), user and str(user), 2000.0 + number, context=context)
        engine.process(batch_of([arrival, Reward(id=arrival.id, reward=float(reward))]))
    engine.finish()
    engine.bandit.summary()


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    states = whole_states()
    for seed in range(*map(int, sys.argv[1:])):
        name, data = damaged(states[seed % len(states)], seed)
        print(seed, name, end=" ", flush=True)
        try:
            vet(data, (0.0, 1.0))
        except InputError as error:
            print("refused", error.cause[:150], flush=True)
        else:
            print("vetted", end=" ", flush=True)
            serve(data)
            print("served", flush=True)
