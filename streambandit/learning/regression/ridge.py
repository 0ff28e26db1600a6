"""A ridge regression for each arm, on terms that are the same for all."""

from streambandit.learning.evidence.arm_table import ArmTable
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, array


class Ridge(ArmTable):
    """w = (XᵀX + Λ)⁻¹(Xᵀy + Λw₀), in a row for each arm that has one. NO_ROW holds the prior.

    Its owner fills `terms` for each visit. A term that is 0 costs almost no time. `gram` and
    `moments` add up over partitions. `inverses` and `weights` follow each reward by the
    Sherman-Morrison formula, and `solve` works them out afresh.
    """

    terms: Floats = array("term", scratch=True)
    gram: Floats = array("row", "term", "term", shared=True, decays=True)
    moments: Floats = array("row", "term", shared=True, decays=True)
    penalties: Floats = array("term", fill=1.0)
    prior_weights: Floats = array("row", "term")
    inverses: Floats = array("row", "term", "term")
    weights: Floats = array("row", "term")
    gain: Floats = array("term", scratch=True)

    @kernel
    def predict(self, row: int) -> float:
        return dot(self.weights[row], self.terms)

    @kernel
    def leverage(self, row: int) -> float:
        """xᵀ(XᵀX + Λ)⁻¹x: the prediction's variance, as a share of a reward's."""
        multiply(self.inverses[row], self.terms, self.gain)
        return max(dot(self.gain, self.terms), 0.0)

    @kernel
    def learn(self, row: int, target: float, weight: float) -> None:
        terms, gain, error = self.terms, self.gain, target - self.predict(row)
        step = weight / (1.0 + weight * self.leverage(row))
        add_scaled(self.weights[row], step * error, gain)
        add_scaled(self.moments[row], weight * target, terms)
        add_outer(self.inverses[row], -step, gain)
        add_outer(self.gram[row], weight, terms)

    @kernel
    def solve(self, row: int) -> None:
        gram, moments, inverse = self.gram[row], self.moments[row], self.inverses[row]
        with_prior(gram, moments, self.penalties, self.prior_weights[row], inverse, self.gain)
        multiply(inverse, self.gain, self.weights[row])

    @kernel
    def solve_each(self, rows: Ints) -> None:
        for row in rows:
            self.solve(row)

    @kernel
    def decay(self, factor: float) -> None:
        """`solve` should follow."""
        shrink(self.gram, factor)
        shrink(self.moments, factor)


@kernel
def with_prior(
    gram: Floats, moments: Floats, penalties: Floats, prior: Floats, inverse: Floats, totals: Floats
) -> None:
    """Fill `inverse` with (XᵀX + Λ)⁻¹ and `totals` with Xᵀy + Λw₀. Their product is the weights."""
    for term in range(len(penalties)):
        for other in range(len(penalties)):
            inverse[term, other] = gram[term, other]
        inverse[term, term] += penalties[term]
        totals[term] = moments[term] + penalties[term] * prior[term]
    invert(inverse)


@kernel
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for index in range(len(first)):
        total += first[index] * second[index]
    return total


@kernel
def add_scaled(target: Floats, scale: float, source: Floats) -> None:
    if scale:
        for index in range(len(target)):
            target[index] += scale * source[index]


@kernel
def multiply(symmetric: Floats, vector: Floats, product: Floats) -> None:
    """By rows, since without fast maths a sum of products would run one cell at a time."""
    for index in range(len(product)):
        product[index] = 0.0
    for row in range(len(product)):
        scale = vector[row]
        for index in range(len(product) if scale else 0):
            product[index] += scale * symmetric[row, index]


@kernel
def add_outer(matrix: Floats, weight: float, vector: Floats) -> None:
    for row in range(len(vector)):
        scale = weight * vector[row]
        for index in range(len(vector) if scale else 0):
            matrix[row, index] += scale * vector[index]


@kernel
def invert(matrix: Floats) -> None:
    """Gauss-Jordan elimination in place, for a matrix that is positive definite."""
    for pivot in range(len(matrix)):
        leading, scale = matrix[pivot], 1.0 / max(matrix[pivot, pivot], 1e-9)
        leading[pivot] = 1.0
        for column in range(len(matrix)):
            leading[column] *= scale
        for row in range(len(matrix)):
            if row != pivot:
                factor, matrix[row, pivot] = matrix[row, pivot], 0.0
                for column in range(len(matrix) if factor else 0):
                    matrix[row, column] -= factor * leading[column]
