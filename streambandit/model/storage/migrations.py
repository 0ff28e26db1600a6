"""From the sections of an older state to those of this version."""

import msgspec

Sections = dict[str, bytes | memoryview]

_MOVED_SINCE_1 = {
    # The start of a field's name in version 1, and now. Any other field is the policy's.
    "clock.latest": "clock.watermark",
    "clock.doubted": "clock.unconfirmed",
    "clock.": "clock.",
    "drift.": "drift.",
    "waiting.": "pending.by_user.",
    "pending": "pending.by_arm",
    "user_seen_at": "users.seen_at",
    "arm_seen_at": "arms.seen_at",
    "next_sweep": "next_sweep",
    "fades_by_clock": "decayed_steps",
    "fades": "policy.decay.steps",
    "user_fades": "policy.decay.user_steps",
    "needs_upkeep": "policy.needs_maintenance",
    "menu.dice.": "policy.menu.rng.",
    "menu.chances": "policy.menu.probabilities",
}
_KMEANS_FIELDS = (
    *("membership", "presence", "recent_sizes", "carried", "priors", "groups", "rewards"),
    *("log_rounds", "refits_per_reward", "refits_owed", "weights", "former"),
)
_DEFAULT_POLICY_MOVED_SINCE_1 = {
    **{name: f"policy.kmeans.{name}" for name in _KMEANS_FIELDS},
    "centres.doubts": "policy.kmeans.centres.inverse_pulls",
    "centres.": "policy.kmeans.centres.",
    "spread.": "policy.kmeans.dispersion.",
    "until_publishing": "policy.kmeans.until_refresh",
    "turn": "policy.kmeans.last_refitted",
    "next_review": "policy.sizing.next_epoch",
    "arm_keys": "policy.sizing.arm_keys",
    "encoded_layout": "policy.sizing.encoded_map",
}


def migrated(sections: Sections, version: int) -> Sections:
    return _from_version_1(sections) if version < 2 else sections


def _from_version_1(old: Sections) -> Sections:
    decode, encode = msgspec.msgpack.decode, msgspec.msgpack.encode
    is_default = msgspec.json.decode(old["settings"])["policy"].startswith("soft-kmeans-ucb")
    moves = _MOVED_SINCE_1 | (_DEFAULT_POLICY_MOVED_SINCE_1 if is_default else {})
    new = {
        f"array:{_name_now(name[6:], moves)}" if name.startswith("array:") else name: section
        for name, section in old.items()
    }
    model = decode(old["model"]) | {"is_migrated": True}
    for fields in ("numbers", "shapes"):
        model[fields] = {_name_now(name, moves): value for name, value in model[fields].items()}
    new["model"] = encode(model)
    if "engine" in old:
        engine = msgspec.json.decode(old["engine"])
        engine["unconfirmed_id"] = engine.pop("doubted_id")
        engine["silence"]["has_seen_zero"] = engine["silence"].pop("has_heard_zero")
        new["engine"] = msgspec.json.encode(engine)
        # A window's last field was a link to another, and is now its rewards and its context.
        new["by-user:windows"] = encode(
            [[*each[:-1], [], None] for each in decode(old["by-user:windows"])]
        )
        new["closed-ids"] = encode([[*each, 0, 0] for each in decode(old["closed-ids"])])
    return new


def _name_now(name: str, moves: dict[str, str]) -> str:
    for old, new in moves.items():
        if name == old or (old.endswith(".") and name.startswith(old)):
            return new + name.removeprefix(old)
    return f"policy.{name}"
