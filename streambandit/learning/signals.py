"""What a request says of each arm on offer, from its candidates and its vectors."""

from streambandit.learning.state import Flags, Floats, Ints, State, array, scratch

SCORE, SIMILARITY = range(2)
"""The opinions of an arm: the caller's, and the product of the vectors."""
VALUE, STANDING = range(2)
"""An opinion as it is, and against those of the other arms at this visit."""


class Signals(State):
    """The driver fills it from each request. Only the rows of the arms on offer are current."""

    section = "signals"

    is_given: bool = scratch()
    """If not, the other fields are stale."""
    has_candidates: bool = scratch()
    has_opinion: Flags = array(2, scratch=True)
    opinions: Floats = array("signalled arm", 2, 2, scratch=True)
    scores: Floats = array("score", scratch=True)
    products: Floats = array("product", scratch=True)
    """The values of all the candidates, or of a sample of the arms, to learn their scales from."""
    spans: Ints = array("signalled arm", 2, scratch=True)
    """Where the arm's other features start and end in the next two."""
    codes: Ints = array("signal", scratch=True)
    values: Floats = array("signal", scratch=True)
