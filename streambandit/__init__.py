"""Clustered bandits on event streams."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streambandit.bandit import Bandit, Decision, Decisions
    from streambandit.errors import InputError, StateError, StreambanditError
    from streambandit.settings import JoinRules
    from streambandit.stream.engine import Engine

__version__ = "0.3.0"
__all__ = [
    "Bandit",
    "Decision",
    "Decisions",
    "Engine",
    "InputError",
    "JoinRules",
    "StateError",
    "StreambanditError",
]

# Imported on first use, so that the command line starts without numba.
_MODULES = {
    "Bandit": "bandit",
    "Decision": "bandit",
    "Decisions": "bandit",
    "Engine": "stream.engine",
    "InputError": "errors",
    "JoinRules": "settings",
    "StateError": "errors",
    "StreambanditError": "errors",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list({*globals(), *__all__})
