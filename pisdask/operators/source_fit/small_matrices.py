"""Linear algebra in place, on the corner of an array, for matrices so small that a call to LAPACK would cost more."""

import math

from pisdask.arrays import Kernel
from pisdask.operators.simd.compiled import part

SIDE = 12  # of the arrays; room for the ten parameters of a source in 3-D, its misfit and a level


@part
def eliminate(system: Kernel, pivots: int, count: int) -> float:
    """Gauss and Jordan's method on the first `pivots` of `count` equations, whose right side is the next column.

    That corner becomes its inverse, and the other equations lose its unknowns. Returns its determinant.
    """
    determinant = 1.0
    for k in range(pivots):
        determinant *= system[k, k]
        inverse, system[k, k] = 1 / system[k, k], 1
        for i in range(count):
            if i != k:
                factor, system[i, k] = system[i, k] * inverse, 0
                for j in range(SIDE):  # a fixed length is unrolled
                    if j > count:
                        break
                    system[i, j] -= factor * system[k, j]
        for j in range(SIDE):
            if j > count:
                break
            system[k, j] *= inverse
    return determinant


@part
def diagonalise(triangle: Kernel, axes: int, matrix: Kernel, vectors: Kernel) -> None:
    """By Jacobi's rotations: the eigenvalues of an upper `triangle` on the diagonal of `matrix`, and their columns."""
    at = 0
    for i in range(axes):
        for j in range(i, axes):
            matrix[i, j] = matrix[j, i] = triangle[at]
            vectors[i, j] = vectors[j, i] = i == j
            at += 1
    for turn in range(1 if axes == 2 else 12):
        p, q = turn % 3 // 2, min(turn % 3 + 1, 2)
        gap, twice = matrix[q, q] - matrix[p, p], 2 * matrix[p, q]
        if abs(twice) > 1e-12:
            tangent = twice / (gap + math.copysign(math.sqrt(gap * gap + twice * twice), gap))
            cosine = 1 / math.sqrt(1 + tangent * tangent)
            for turned in (matrix, vectors):
                for i in range(axes):
                    a, b = turned[i, p], turned[i, q]
                    turned[i, p], turned[i, q] = cosine * (a - tangent * b), cosine * (b + tangent * a)
            for i in range(axes):
                a, b = matrix[p, i], matrix[q, i]
                matrix[p, i], matrix[q, i] = cosine * (a - tangent * b), cosine * (b + tangent * a)


@part
def clip(triangle: Kernel, axes: int, least: float, most: float, matrix: Kernel, vectors: Kernel) -> int:
    """Keep the eigenvalues of an upper `triangle` within bounds. Returns which of them is the largest."""
    diagonalise(triangle, axes, matrix, vectors)
    at = largest = 0
    for k in range(axes):
        largest = k if matrix[k, k] > matrix[largest, largest] else largest
    for k in range(axes):
        matrix[k, k] = min(max(matrix[k, k], least), most)
    for i in range(axes):
        for j in range(i, axes):
            triangle[at] = 0
            for k in range(axes):
                triangle[at] += vectors[i, k] * matrix[k, k] * vectors[j, k]
            at += 1
    return largest
