"""From the sections of an older state to those of this version."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
from msgspec.msgpack import decode, encode

from streambandit.learning.evidence.arm_table import KEY_BITS
from streambandit.learning.parts.combiner import INPUTS, LEVELS
from streambandit.learning.state import Floats, Ints
from streambandit.settings import JoinRules, window_rules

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
_LOADINGS_ROWS = ("sums", "own_sums", "next_sums", "anonymous_sums", "loadings", "noises")
_LOADINGS_FIELDS = (*_LOADINGS_ROWS, "prior_means", "prior_variances", "offsets")
_RIDGE_ROWS = ("gram", "moments", "prior_weights", "inverses", "weights")
_TABLES_SINCE_2 = {
    # Each `ArmTable`, and its arrays that had a row for every arm. The first shows evidence.
    "tastes.arms.": (*_LOADINGS_ROWS, "covariances"),
    "context_effects.ridge.": _RIDGE_ROWS,
    "context_effects.categories.": ("counts", "totals"),
    "policy.ridge.": _RIDGE_ROWS,
    "contexts.profiles.by_arm.": ("totals",),
}
DENSE_IN_VERSION_2 = (
    *("tastes.sums", "context_effects.categories.counts", "context_effects.categories.totals"),
    *(f"{owner}ridge.{name}" for owner in ("", "context_effects.") for name in ("gram", "moments")),
)
"""The same, among the shared sums."""
_ARM_MEANS_FIELDS = ("total_pulls", "pulls_per_arm", "overall_mean", "offsets")
_DEFAULT_POLICY_MOVED_SINCE_2 = {
    "policy.sizing.arm_keys": "kmeans.arm_keys",
    **{f"policy.kmeans.centres.{name}": f"arm_means.{name}" for name in _ARM_MEANS_FIELDS},
    "policy.kmeans.centres.arm_pulls": "arm_means.pulls",
    "policy.kmeans.centres.bonus_successes": "arm_means.bonus_totals",
    "policy.kmeans.dispersion.noise": "arm_means.scale.noise",
    "policy.next_prior_fit": "arm_priors.next_fit",
    "policy.has_tastes": "tastes.is_started",
    **{f"policy.tastes.{name}": f"tastes.arms.{name}" for name in _LOADINGS_FIELDS},
    "policy.tastes.by_term": "tastes.arms.covariances",
    "policy.past_clusters.": "cluster_means.features.",
    "policy.past_tastes.": "tastes.features.",
    "policy.past_effects.": "context_effects.features.",
    "policy.effects.kmeans.": "context_effects.clusters.",
    "policy.effects.": "context_effects.",
    **{f"policy.{name}.": f"{name}." for name in ("kmeans", "sizing", "arm_priors", "tastes")},
}


def migrated(sections: Sections, version: int) -> Sections:
    for step in (_from_version_1, _from_version_2)[max(version, 1) - 1 :]:
        sections = step(sections)
    return sections


def _from_version_2(old: Sections) -> Sections:
    moves = {"contexts.profiles.by_arm": "contexts.profiles.by_arm.totals"}
    old = _renamed(old, moves | (_DEFAULT_POLICY_MOVED_SINCE_2 if _is_default(old) else {}), "")
    model = decode(old["model"])
    old |= _tables_from_version_2(old, model)
    model["numbers"]["policy.menu.offers"] = 0
    if math.isfinite(model["numbers"].get("arm_priors.next_fit", math.inf)):
        model["numbers"]["arm_priors.next_fit"] = 0.0  # The fit itself was not kept.
    numbers, traits = (model.get(name, []) for name in ("number_keys", "traits"))
    # The categories that were named for people to read show which keys hold labels.
    categories = list(dict.fromkeys(key for key, _ in traits))
    not_labels = {*numbers, *(key for key, category in traits if not category.isdecimal())}
    moments = np.frombuffer(old.get("array:policy.context.moments", b""))
    keys = {
        "categories": categories,
        "labels": [key for key in categories if key not in not_labels],
        "uses": moments[::3].tolist(),
    }
    new = old | {"model": encode(model | {"context_keys": keys})}
    return new | (_joiner_from_version_2(old) if "engine" in old else {})


def _tables_from_version_2(old: Sections, model: dict[str, Any]) -> Sections:
    """Only arms with evidence keep their rows. It changes the model's shapes and numbers."""
    shapes, numbers, arrays = model["shapes"], model["numbers"], dict[str, Any]()

    def read(name: str) -> Floats:
        return np.frombuffer(old[f"array:{name}"]).reshape(shapes[name])

    for table, fields in _TABLES_SINCE_2.items():
        names = [table + field for field in fields]
        if names[0] not in shapes:
            continue
        dense = list(map(read, names))
        if table == "tastes.arms.":  # These were by term, behind a copy of the loadings.
            dense[-1] = dense[-1][dense[-3].shape[1] :].T
        owners, rows = sparse_rows(dense, table)
        numbers[f"{table}end"] = 1 + len(owners)
        for name, values in zip([f"{table}owners", *names], [owners, *rows], strict=True):
            arrays[name] = np.concatenate([np.zeros((1, *values.shape[1:]), values.dtype), values])
        if fields == _RIDGE_ROWS:  # The first row is the prior.
            arrays[f"{table}inverses"][0] = np.diag(1.0 / read(f"{table}penalties"))
            arrays[f"{table}weights"][0, :1] = numbers.get("context_effects.typical_mean", 0.0)
            arrays[f"{table}prior_weights"][0] = arrays[f"{table}weights"][0]
    if "tastes.arms.offsets" in shapes:
        numbers["tastes.arms.has_offsets"] = bool(read("tastes.arms.offsets").any())
    if "kmeans.centres.means" in shapes:
        names = ["kmeans.centres.means", "kmeans.centres.inverse_pulls"]
        arrays |= {name: read(name).T for name in names}
        arrays["kmeans.centres.by_cluster"] = np.stack(list(map(read, names)))
    if "context_effects.offsets" in shapes:
        arrays["context_effects.intercepts"] = np.zeros((shapes["context_effects.offsets"][0], 2))
    if "arm_means.total_pulls" in numbers:
        has_scale = numbers["arm_means.total_pulls"] > 0.0
        numbers["arm_means.scale.has_varied"] = numbers["kmeans.has_event"] = has_scale
    if "tastes.share" in numbers:
        arrays |= _learner_from_version_2(read, numbers)
    shapes |= {name: list(values.shape) for name, values in arrays.items()}
    return {f"array:{name}": values.tobytes() for name, values in arrays.items()}


def _learner_from_version_2(
    read: Callable[[str], Floats], numbers: dict[str, Any]
) -> dict[str, Any]:
    """The parts' own weights become the combiner's, and the arms' bonuses start as they were."""
    total, pulls = numbers["arm_means.total_pulls"], read("arm_means.pulls")
    numbers["arm_means.typical_mean"] = numbers["arm_means.overall_mean"]
    numbers["context_effects.categories.rewards"] = numbers["context_effects.rewards"]
    slopes, information = np.ones((2, LEVELS, INPUTS))
    slopes[:, :2] = numbers["tastes.share"] if numbers["tastes.is_started"] else 1.0
    information[:, :2] = read("tastes.blend.information")[0] / LEVELS
    information[:, 2] = read("context_effects.blend.information")
    slopes[:, 2] = (read("context_effects.blend.evidence") + 5.0) / (information[:, 2] + 5.0)
    return {
        "arm_means.precisions": pulls + 1.0,
        "arm_means.horizons": np.full_like(pulls, total),
        "combiner.slopes": slopes.clip(0.0, 2.0),
        "combiner.moments": slopes * information,
        "combiner.gram": information[:, None] * np.eye(INPUTS),
    }


def sparse_rows(dense: list[Floats], name: str) -> tuple[Ints, list[Floats]]:
    """The owners and the rows of an `ArmTable`, wherever the first array is not zero."""
    if "categories." in name:
        arms, keys = np.nonzero(dense[0])
        return arms << KEY_BITS | keys, [values[arms, keys] for values in dense]
    arms = np.flatnonzero(dense[0].any(axis=tuple(range(1, dense[0].ndim))))
    return arms << KEY_BITS, [values[arms] for values in dense]


def _joiner_from_version_2(old: Sections) -> Sections:
    """Rewards gain a key, windows their rules and more marks, and the counts more totals."""
    engine, windows = msgspec.json.decode(old["engine"]), decode(old["by-user:windows"])
    counts, rules = engine["counts"], engine["rules"]
    low, high = rules["reward_range"]
    silences = counts["missing_rewards"] * (rules["missing_reward"] == "0")
    counts["finished"] = counts["rewards"] + silences
    counts["finished_total"] = counts["reward_total"] + silences * min(max(0.0, low), high)
    if not (windows or engine["silence"]["closed"]):
        counts["table_rows"] = counts["rewards"]
        counts["table_rows_agreeing"] = counts["rewards_agreeing"]
    for window in windows:
        is_answered, held, rewards = window[9:12]
        if held is not None:
            earned = low + held * (high - low)
            counts["finished"] -= 1
            counts["finished_total"] -= earned
            rewards = rewards or [None, earned]
        window[11] = [
            each for at in range(0, len(rewards), 2) for each in (*rewards[at : at + 2], 0)
        ]
        # The position, the cluster and three flags were optional.
        window[13:] = [*(window[13:] or [0, 0, True, False, False]), is_answered and held is None]
        window += [window_rules(msgspec.convert(rules, JoinRules)), 0]
    early = [[*each[:5], 0, each[5]] for each in decode(old["by-user:early-rewards"])]
    return {
        "engine": msgspec.json.encode(engine),
        "by-user:windows": encode(sorted(windows, key=itemgetter(2))),
        "by-user:early-rewards": encode(sorted(early, key=itemgetter(2))),
    }


def _from_version_1(old: Sections) -> Sections:
    moves = _MOVED_SINCE_1 | (_DEFAULT_POLICY_MOVED_SINCE_1 if _is_default(old) else {})
    new = _renamed(old, moves, "policy.")
    new["model"] = encode(decode(new["model"]) | {"is_migrated": True})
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


def _is_default(sections: Sections) -> bool:
    return bool(msgspec.json.decode(sections["settings"])["policy"].startswith("soft-kmeans-ucb"))


def _renamed(old: Sections, moves: dict[str, str], prefix: str) -> Sections:
    """`prefix` goes before the name of any field that has not moved."""
    model = decode(old["model"], type=dict[str, Any])
    for fields in ("numbers", "shapes"):
        model[fields] = {
            name_now(name, moves, prefix): value for name, value in model[fields].items()
        }
    return {
        f"array:{name_now(name[6:], moves, prefix)}" if name.startswith("array:") else name: section
        for name, section in old.items()
    } | {"model": encode(model)}


def name_now(name: str, moves: dict[str, str], prefix: str = "") -> str:
    for old, new in moves.items():
        if name == old or (old.endswith(".") and name.startswith(old)):
            return new + name.removeprefix(old)
    return prefix + name
