"""The log-likelihood's gradient for the default method."""

from collections.abc import Sequence

from pisdask.arrays import Floats, Kernel
from pisdask.operators.simd import pointwise, threads
from pisdask.solvers.problem import Problem


class Gradient:
    """`Hᵀ (counts / (H f + b) - M)`, where `H` is the problem's blur widened by `taps`.

    Where the response offers one, a rough R stands in for H. Now and then the counts are rescaled by
    `(R f + b) / (H f + b)`, so the residual is H's own once `f` has settled. Rᵀ needs no such care: it only weighs
    residuals that are then mostly noise.
    """

    def __init__(self, problem: Problem, taps: Sequence[Kernel]) -> None:
        self._problem, self._residual = problem, problem.grid.zeros()
        self._full = problem.blur(taps)
        self._rough = problem.view.response.approximation(problem.grid, taps) or self._full
        self._counts = problem.counts if self._rough is self._full else problem.grid.zeros()
        self._slope = problem.view.noise.slope(problem.grid)

    def blurred(self, image: Floats) -> Floats:
        """`H image` in the data's window, until the next call of either method."""
        return self._full.forward(image, self._residual)

    def replace(self, image: Floats, afresh: bool) -> None:
        """Replace `f` by the gradient there. The first call must rescale the counts `afresh`."""
        problem, rows = self._problem, self._problem.window[0]
        self._rough.forward(image, self._residual)
        if afresh and self._rough is not self._full:
            self._full.forward(image, self._counts)
            arrays = self._counts, self._residual, problem.background, problem.counts
            threads.pixelwise(pointwise.rescale, *(array[rows] for array in arrays))
        self._slope(self._residual, self._counts, problem.background, problem.weight)
        self._rough.adjoint(self._residual, image)
