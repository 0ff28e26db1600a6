"""A bandit's insides as sections of a state file, and back."""

import msgspec
import numpy as np

from streambandit.model.driver import Driver
from streambandit.model.features.checks import Features
from streambandit.model.features.contexts import SavedKeys
from streambandit.model.sharing import Sharing, Source
from streambandit.model.storage.migrations import Sections
from streambandit.settings import Settings


class _Model(msgspec.Struct):
    users: msgspec.Raw
    """A list of names by slot, with nil for a free one. Likewise `arms`."""
    arms: msgspec.Raw
    pinned_arms: list[str]
    numbers: dict[str, int | float | bool]
    shapes: dict[str, list[int]]
    sources: list[tuple[str, Source]]
    retired_arms: list[str] = []
    arm_features: dict[str, Features] = {}
    number_keys: list[str] = []
    context_keys: SavedKeys = msgspec.field(default_factory=SavedKeys)
    traits: list[tuple[str, str]] = []
    is_migrated: bool = False
    """If so, it may lack fields that the policy can work out from the others."""


def take_snapshot(settings: Settings, driver: Driver, sharing: Sharing) -> Sections:
    model = _Model(
        users=driver.users.ids.packed(),
        arms=driver.arms.ids.packed(),
        pinned_arms=sorted(driver.arms.pinned),
        numbers=driver.numbers(),
        shapes={name: list(values.shape) for name, _, values in driver.arrays()},
        sources=list(sharing.sources.items()),
        retired_arms=list(driver.arms.retired),
        arm_features=dict(driver.arms.features),
        number_keys=driver.contexts.names(),
        context_keys=driver.contexts.saved(),
        traits=driver.contexts.profiles.names,
    )
    sections: Sections = {
        "settings": msgspec.json.encode(settings),
        "model": msgspec.msgpack.encode(model),
    }
    for name, spec, values in driver.arrays():
        if not spec.scratch:
            sections[f"array:{name}"] = values.reshape(-1).view(np.uint8).data
    return sections


def settings_in(sections: Sections) -> Settings:
    return msgspec.json.decode(sections["settings"], type=Settings)


def restore_snapshot(sections: Sections, driver: Driver, sharing: Sharing) -> None:
    """Fill a driver that was newly built from `settings_in(sections)`."""
    model = msgspec.msgpack.decode(sections["model"], type=_Model)
    driver.resize("arm", model.shapes["pending.by_arm"][0])
    driver.resize("cluster", model.shapes["policy.sums.sizes"][0])
    driver.pending.resize("user", model.shapes["pending.by_user.first"][0])
    saved = [*driver.numbers(), *(name for name, spec, _ in driver.arrays() if not spec.scratch)]
    optional = (name for name in saved if model.is_migrated or name.startswith("position_bias."))
    absent = set(optional).difference(model.numbers, model.shapes)
    for name in driver.numbers().keys() - absent:
        driver.assign(name, model.numbers[name])
    for name, spec, blank in driver.arrays():
        if spec.scratch:
            driver.assign(
                name, np.full(model.shapes.get(name, blank.shape), spec.fill, blank.dtype)
            )
        elif name not in absent:
            values = np.frombuffer(sections[f"array:{name}"], blank.dtype)
            driver.assign(name, values.reshape(model.shapes[name]).copy())
    driver.users.ids.unpack(model.users)
    driver.arms.ids.unpack(model.arms)
    _check_axes(driver, {"user": driver.users.ids.end, "arm": driver.arms.ids.end})
    driver.users.make_room()
    driver.arms.list_names()
    driver.arms.pinned = set(model.pinned_arms)
    driver.arms.retired.update(dict.fromkeys(model.retired_arms))
    driver.arms.features.update(model.arm_features)
    driver.contexts.restore(model.number_keys, model.context_keys)
    driver.contexts.profiles.names = model.traits
    sharing.sources = dict(model.sources)
    if absent and model.is_migrated:
        driver.policy.refresh()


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
            if any(each[0] == user for each in records):
                kept[name] = msgspec.msgpack.encode([each for each in records if each[0] != user])
    return kept


def _check_axes(driver: Driver, least: dict[str, int]) -> None:
    """Kernels do not check their indices."""
    for name, spec, values in driver.arrays():
        for axis, length in zip(spec.axes, values.shape, strict=True):
            if length < (axis if isinstance(axis, int) else least.get(axis, 0)):
                raise ValueError(f"{name} is too short")
