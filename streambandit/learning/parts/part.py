"""What every part of the default policy can do, and what it may read."""

from collections.abc import Sequence
from functools import reduce

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parts.combiner import Combiner
from streambandit.learning.regression.arm_priors import FeatureEffects
from streambandit.learning.state import Dispatching, Floats, Ints, State, array, linked, scratch


class Estimates(State):
    """What the parts have said so far of the arms on offer. Cell i is `menu.offered()[i]`."""

    with_bounds: bool = scratch()
    """If not, only `means` are wanted."""
    means: Floats = array("arm", scratch=True)
    """Expected rewards."""
    variances: Floats = array("arm", scratch=True)
    """Of those means."""
    waiting: Floats = array("arm", scratch=True)
    """The decisions whose rewards are still to come."""
    horizons: Floats = array("arm", scratch=True)
    least_bonuses: Floats = array("arm", scratch=True)
    """As in `ArmMeans`."""
    own_weights: Floats = array("arm", scratch=True)
    """1/(κ + n), for a user who has pulled the arm n times. 0 for an anonymous visitor."""
    visits: float = scratch()
    bounds: Floats = array("arm", scratch=True)
    """Upper confidence bounds. The highest is chosen."""
    cluster: int = scratch()
    """The user's, to report."""


class Observation(State):
    """The reward that is being learned. The user's counts do not hold it yet."""

    user: int = scratch()
    arm: int = scratch()
    reward: float = scratch()
    weight: float = scratch()
    """The pulls that it counts as: less than 1 in a ranking's lower positions."""
    user_count: int = scratch()
    """No user has a slot at or above this."""
    predicted: float = scratch()
    """What the parts so far expected of it."""
    needs_maintenance: bool = scratch()
    """A part sets this to have its `maintain` called."""


class Part(Dispatching):
    """One source of evidence about rewards. It overrides what it needs.

    Each field that it declares `linked` is given to it by name: any of the policy's `users`,
    `sums`, `menu`, `offers`, `unanswered`, `context`, `decay`, `pending` and `kmeans`. Its other
    fields are saved in its own `section`. They grow, are cleared for a retired arm or a forgotten
    user, and are shared between partitions, as their axes and options say.
    """

    estimates: Estimates = linked()
    observation: Observation = linked()
    combiner: Combiner = linked()
    input: int = scratch()
    """Its number in the `combiner`, if it proposes corrections. No two parts have the same."""
    trial_events: float = scratch()
    """For so many events on each arm it is trusted before it has earned that, which suits a part
    that must explore to learn. With none, it starts with no weight."""
    is_enabled: bool = scratch(True)
    """An option of the policy may switch it off."""
    features: FeatureEffects

    @kernel
    def score(self, user: int) -> None:
        """Refine `estimates`. Change nothing that is saved."""

    @kernel
    def learn(self) -> None:
        """Refine the `observation`'s prediction, and only then learn from its reward."""

    @kernel
    def decay_sums(self, factor: float) -> None:
        """Shrink the arrays that decay."""

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        """Shrink what it keeps of one user."""

    @kernel
    def propose(self, correction: float) -> None:
        """Add this to the `observation`'s prediction, as far as the combiner trusts the part."""
        seen = self.observation
        seen.predicted += self.combiner.propose(
            self.input, seen.user, correction, self.trial_events
        )

    def maintain(self) -> None:
        """Do what a kernel cannot. It may be called needlessly."""

    def refresh(self, arms: Ints) -> None:
        """Work out all that follows from the sums and priors of these arms, which may be new."""

    def recount(self, user_count: int) -> None:
        """Users were moved in or out wholesale, to split or merge a model."""

    def widen_context(self) -> None:
        """As `Policy.widen_context`."""

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        """As `Policy.alignment`."""
        return {}

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats] | None:
        """The `weights` and `totals` of `ArmPriors.fit`. None if arm features are no use to it."""
        return None

    def shift_priors(self, arms: Ints, offsets: Floats | float) -> None:
        """Take what `ArmPriors.fit` made of that evidence. `refresh` follows."""


class Chain(State):
    """Calls the kernels of several parts in turn. numba has no list of mixed types."""

    first: Part
    rest: Part

    @kernel
    def score(self, user: int) -> None:
        self.first.score(user)
        self.rest.score(user)

    @kernel
    def learn(self) -> None:
        self.first.learn()
        self.rest.learn()

    @kernel
    def decay_sums(self, factor: float) -> None:
        self.first.decay_sums(factor)
        self.rest.decay_sums(factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        self.first.decay_user(user, factor)
        self.rest.decay_user(user, factor)


def chain_of(parts: Sequence[type[Part]]) -> type[State]:
    """A class that holds one of each."""

    def link(rest: type[State], first: type[State]) -> type[State]:
        members = {"__annotations__": {"first": first, "rest": rest}, "__module__": __name__}
        return type(f"From{first.__name__}", (Chain,), members)

    last: type[State] = parts[-1]
    return reduce(link, reversed(parts[:-1]), last)
