"""When the parts of the default policy refit what they do not follow reward by reward."""

from streambandit.learning.jit.compiled import kernel

MEMORY_REWARDS = 50_000.0
"""Running estimates of noise and spread reach so far back."""
_GROWTH, _LONGEST_GAP = 0.2, 4096.0


@kernel
def refit_gap(rewards: float, cost: float) -> float:
    """The rewards until the next fit: until the evidence has grown by a share. However much there
    is, a change is still followed, as often as rewards pay for the fit's `cost`."""
    return min(2.0 + _GROWTH * rewards, _LONGEST_GAP + cost)
