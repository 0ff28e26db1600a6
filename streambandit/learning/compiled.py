"""`@kernel`, for those who write a policy."""

from streambandit.learning.jit.compiled import kernel

__all__ = ["kernel"]
