"""Policies by name. A policy's module is imported only when it is used."""

import inspect
from importlib import import_module
from typing import TYPE_CHECKING, Any

import msgspec

from streambandit.errors import InputError, quoted, suggestion, unknown_option
from streambandit.settings import Settings

if TYPE_CHECKING:
    from streambandit.learning.policy import Policy
    from streambandit.learning.setup import Setup, Truth

POLICIES = {
    "soft-kmeans-ucb": "policies.soft_kmeans_ucb.SoftKMeansUCB",
    "kmeans-ucb": "policies.paper.kmeans_ucb.build_kmeans_ucb",
    "pilot-uniform": "policies.paper.pilot.PilotUniform",
    "pilot-ucb": "policies.paper.pilot.PilotUCB",
    "ucb-per-user": "policies.baselines.UCBPerUser",
    "ucb-pooled": "policies.baselines.UCBPooled",
    "thompson-per-user": "policies.thompson.ThompsonPerUser",
    "thompson-pooled": "policies.thompson.ThompsonPooled",
    "linucb": "policies.linucb.LinUCB",
    "uniform": "policies.baselines.Uniform",
    "fixed": "policies.baselines.Fixed",
    "highest-score": "policies.baselines.HighestScore",
}
"""Those that work in every command."""

INFORMED_POLICIES = {
    "ucb-kt": "policies.paper.ucb_kt.UCBKnownTypes",
    "agrawal": "policies.paper.agrawal.Agrawal",
    "ucb-on-types": "policies.paper.oracles.UCBOnTypes",
    "known-parameters": "policies.paper.oracles.KnownParameters",
}
"""Those that must be told the truth, and so work only in a simulation."""

_SETTINGS_AS_OPTIONS = {"clusters": int, "explore": float, "half_life": float}


def split_policy(text: str) -> tuple[str, dict[str, str]]:
    """Part a policy's name from its options.

    >>> split_policy("kmeans-ucb:clusters=3,threshold=20")
    ('kmeans-ucb', {'clusters': '3', 'threshold': '20'})
    """
    name, _, rest = text.partition(":")
    if name not in POLICIES | INFORMED_POLICIES:
        choices = POLICIES | INFORMED_POLICIES
        raise InputError(f"There is no policy {quoted(name)}.", suggestion(name, choices))
    if name == "fixed":  # An arm's name may hold any character.
        return name, {"arm": rest}
    options = {}
    for pair in filter(None, rest.split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"{name} has the option {quoted(pair)}.", "Write it as KEY=VALUE.")
        options[key.strip().replace("-", "_")] = value.strip()
    return name, options


def build_policy(settings: Settings, truth: "Truth | None" = None, **objects: Any) -> "Policy":
    """The policy that `settings` names. `objects` are options that text cannot express."""
    from streambandit.learning.jit.annotations import evaluated

    name, texts = split_policy(settings.policy)
    if name in INFORMED_POLICIES and truth is None:
        raise InputError(
            f"{name} must be told the true types, so it works only in `simulate`.",
            f"Choose from: {', '.join(POLICIES)}.",
        )
    module, _, attribute = (POLICIES | INFORMED_POLICIES)[name].rpartition(".")
    build = getattr(import_module(f"streambandit.learning.{module}"), attribute)
    _, *parameters = inspect.signature(build).parameters.values()
    named = [each for each in parameters if each.kind != each.VAR_KEYWORD]
    kinds = _SETTINGS_AS_OPTIONS | {
        each.name: evaluated(each.annotation, build.__module__) for each in named
    }
    for key in [*texts, *objects]:
        if key not in kinds and len(named) == len(parameters):
            raise unknown_option(name, key, kinds)
    options = {key: _convert(name, key, text, kinds.get(key, str)) for key, text in texts.items()}
    own = {key: value for key, value in options.items() if key not in _SETTINGS_AS_OPTIONS}
    policy: Policy = build(setup_of(settings, truth), **own | objects)
    return policy


def setup_of(settings: Settings, truth: "Truth | None") -> "Setup":
    """A setting that is an option of the policy has the option's value."""
    from streambandit.learning.setup import Setup

    name, texts = split_policy(settings.policy)
    overrides = {
        key: _convert(name, key, texts[key], kind)
        for key, kind in _SETTINGS_AS_OPTIONS.items()
        if key in texts
    }
    merged = Settings(**msgspec.structs.asdict(settings) | overrides)
    return Setup(merged.clusters, merged.explore, merged.seed, merged.half_life, truth)


def _convert(policy: str, key: str, text: str, kind: Any) -> Any:
    try:
        return msgspec.convert(text, kind, strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"{policy} cannot take {key}={quoted(text)}. {error}.") from None
