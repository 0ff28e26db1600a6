"""A bandit's insides as sections of a state file, and back."""

import msgspec
import numpy as np

from streambandit.learning.state import State
from streambandit.model.directory import Directory
from streambandit.model.sharing import Source
from streambandit.model.storage.state_file import Sections
from streambandit.settings import Settings

_NEW_IN_VERSION_2 = {"centres.bonus_successes", "centres.pulls_per_arm"}
"""Fields that `refresh` works out from the others."""


class _Model(msgspec.Struct):
    users: list[str | None]
    arms: list[str | None]
    pinned_arms: list[str]
    numbers: dict[str, int | float | bool]
    shapes: dict[str, list[int]]
    sources: list[tuple[str, Source]]
    retired_arms: list[str] = []


def take_snapshot(directory: Directory) -> Sections:
    policy = directory.policy
    model = _Model(
        users=directory.users.names,
        arms=directory.arms.names,
        pinned_arms=sorted(directory.pinned_arms),
        numbers=policy.numbers(),
        shapes={name: list(values.shape) for name, _, values in policy.arrays()},
        sources=list(directory.sharing.sources.items()),
        retired_arms=list(directory.retired_arms),
    )
    sections: Sections = {
        "settings": msgspec.json.encode(directory.settings),
        "model": msgspec.msgpack.encode(model),
    }
    for name, spec, values in policy.arrays():
        if not spec.scratch:
            sections[f"array:{name}"] = values.reshape(-1).view(np.uint8).data
    return sections


def settings_in(sections: Sections) -> Settings:
    return msgspec.json.decode(sections["settings"], type=Settings)


def restore_snapshot(sections: Sections, directory: Directory) -> None:
    """Fill a directory that was newly built from `settings_in(sections)`."""
    model = msgspec.msgpack.decode(sections["model"], type=_Model)
    policy = directory.policy
    absent = {name for name, _, _ in policy.arrays()}.union(policy.numbers()) & _NEW_IN_VERSION_2
    absent -= {*model.numbers, *model.shapes}
    policy.resize("arm", model.shapes["pending"][0])
    for name in policy.numbers().keys() - absent:
        policy.assign(name, model.numbers[name])
    for name, spec, blank in policy.arrays():
        if name in absent:
            continue
        if spec.scratch:
            values = np.full(model.shapes[name], spec.fill, blank.dtype)
        else:
            values = np.frombuffer(sections[f"array:{name}"], blank.dtype)
        policy.assign(name, values.reshape(model.shapes[name]).copy())
    _check_axes(policy, {"user": len(model.users), "arm": len(model.arms)})
    policy.make_room_for_users()
    directory.retired_arms.update(dict.fromkeys(model.retired_arms))
    directory.users.load(model.users)
    directory.arms.load(model.arms)
    directory.pinned_arms = set(model.pinned_arms)
    directory.sharing.sources = dict(model.sources)
    if absent:
        policy.refresh()


def foreign_sections(sections: Sections) -> Sections:
    """What an engine saved beside the bandit. It is kept, so that saving again loses nothing."""
    return {
        name: bytes(section)
        for name, section in sections.items()
        if name not in ("settings", "model") and not name.startswith("array:")
    }


def without_user(sections: Sections, user: str) -> Sections:
    """A section named "by-user:…" is a list of records that each begin with their user."""
    kept = dict(sections)
    for name, section in sections.items():
        if name.startswith("by-user:"):
            records = msgspec.msgpack.decode(section)
            kept[name] = msgspec.msgpack.encode([each for each in records if each[0] != user])
    return kept


def _check_axes(policy: State, least: dict[str, int]) -> None:
    """Kernels do not check their indices."""
    for name, spec, values in policy.arrays():
        for axis, length in zip(spec.axes, values.shape, strict=True):
            if length < (axis if isinstance(axis, int) else least.get(axis, 0)):
                raise ValueError(f"{name} is too short")
